//! No request head makes the authorization parsers panic, or verifies without the secret.

#![no_main]

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use anabranch_s3::parsers::{Claim, Head, SigningKey, verify_v2, verify_v4};

/// The input is a list of edits to one of these, so that it starts deep inside the parsers.
const EXAMPLES: [[&str; 4]; 4] = [
    [
        "/bucket/key",
        "AWS4-HMAC-SHA256 \
         Credential=key/20130524/us-east-1/s3/aws4_request,SignedHeaders=host;x-amz-date,Signature=0",
        "20130524T000000Z",
        "bucket.localhost",
    ],
    [
        "/?X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Credential=key/20130524/us-east-1/s3/aws4_request\
         &X-Amz-Date=20130524T000000Z&X-Amz-Expires=60&X-Amz-SignedHeaders=host&X-Amz-Signature=0",
        "",
        "",
        "localhost",
    ],
    ["/bucket?acl", "AWS key:c2ln", "Fri, 24 May 2013 00:00:00 +0000", "localhost:9000"],
    ["/bucket/key?AWSAccessKeyId=key&Expires=1369353600&Signature=c2ln", "", "", "localhost"],
];

/// Which text it changes, where, how many bytes it removes, and what it inserts.
type Edit<'a> = (u8, u8, u8, &'a [u8]);

libfuzzer_sys::fuzz_target!(|input: (u8, Vec<Edit>)| {
    let (example, edits) = input;
    let mut fields = EXAMPLES[usize::from(example) % 4].map(|field| field.as_bytes().to_vec());
    for (field, start, length, text) in edits {
        let field = &mut fields[usize::from(field) % 4];
        let start = usize::from(start).min(field.len());
        field.splice(start..field.len().min(start + usize::from(length)), text.iter().copied());
    }
    let [target, values @ ..] = &fields;
    let headers = ["authorization", "x-amz-date", "host"]
        .into_iter()
        .zip(values)
        .filter(|(_, value)| !value.is_empty());
    let request = headers
        .fold(http::Request::get(&target[..]), |request, (name, value)| request.header(name, &value[..]));
    let Ok(request) = request.body(()) else { return };
    let Ok(head) = Head::parse(request.into_parts().0, &["localhost".into()]) else { return };
    let now = UNIX_EPOCH + Duration::from_secs(1_369_353_600);
    match Claim::parse(&head) {
        Ok(Claim::V4(claim)) => {
            let _ = claim.validity.check(now);
            let key = Arc::new(SigningKey::derive("secret", &claim.scope, claim.validity.start()));
            assert!(verify_v4(&head, &claim, key, "UNSIGNED-PAYLOAD").is_err());
        }
        Ok(Claim::V2(claim)) => {
            let _ = claim.validity.check(now);
            assert!(verify_v2(&head, &claim, "secret").is_err());
        }
        Ok(Claim::Anonymous) | Err(_) => {}
    }
});
