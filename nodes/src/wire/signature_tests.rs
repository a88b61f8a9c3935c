use aws_credential_types::Credentials;
use aws_sigv4::http_request::{SignableBody, SignableRequest, SigningSettings, sign};
use aws_sigv4::sign::v4::SigningParams;

use super::*;

const URL: &str = "http://attic.example:9100/v1/blocks?after=A.1&limit=5";

fn noon() -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_014_400)
}

fn signer(secret: &str) -> Signer {
    Signer::new(Secret::new(secret))
}

fn signed(signer: &Signer, at: SystemTime) -> Parts {
    let request = http::Request::post(URL).header(HOST, "attic.example:9100").header(NODE, r#"{"node":1}"#);
    let mut head = request.body(()).unwrap().into_parts().0;
    signer.sign(&mut head, Some(b"body"), at).unwrap();
    head
}

#[test]
fn the_signature_is_the_one_that_the_general_signer_gives() {
    let signer = signer("secret");
    for at in [noon(), noon() + Duration::from_secs(86_400)] {
        let head = signed(&signer, at);
        let identity = Credentials::new("gateway", "secret", None, None, "test").into();
        let parameters = SigningParams::builder().identity(&identity).region(REGION).name(SERVICE).time(at);
        let parameters = parameters.settings(SigningSettings::default()).build().unwrap().into();
        let headers = head.headers.iter().map(|(name, value)| (name.as_str(), value.to_str().unwrap()));
        let request = SignableRequest::new("POST", URL, headers, SignableBody::Bytes(b"body")).unwrap();
        let theirs = sign(request, &parameters).unwrap();
        assert!(head.headers[AUTHORIZATION].to_str().unwrap().ends_with(theirs.signature()));
    }
}

#[test]
fn only_a_fresh_and_unchanged_request_verifies() {
    let node = signer("secret");
    let head = signed(&node, noon());
    assert_eq!(node.verify(&head, noon() + MAX_SKEW), Ok(()));
    assert!(covers(&head, b"body") && !covers(&head, b"other"));
    assert!(node.verify(&head, noon() + 2 * MAX_SKEW).unwrap_err().contains("stale"));
    assert!(node.verify(&head, noon() - 2 * MAX_SKEW).unwrap_err().contains("stale"));
    assert!(node.verify(&signed(&signer("guess"), noon()), noon()).unwrap_err().contains("wrong"));

    let changes: [fn(&mut Parts); 5] = [
        |head| head.method = http::Method::PUT,
        |head| head.uri = URL.replace("limit=5", "limit=6").parse().unwrap(),
        |head| drop(head.headers.remove(NODE)),
        |head| drop(head.headers.insert(CAPACITY, 1.into())),
        |head| drop(head.headers.remove(AUTHORIZATION)),
    ];
    for change in changes {
        let mut changed = head.clone();
        change(&mut changed);
        assert!(node.verify(&changed, noon()).is_err());
    }
}
