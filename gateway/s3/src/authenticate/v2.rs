//! Signature V2, which older clients and boto3's default presigner still use.

use base64::prelude::{BASE64_STANDARD, Engine};
use http::header::{CONTENT_TYPE, DATE};
use ring::hmac;

use super::claim::V2Claim;
use crate::wire::error::Result;
use crate::wire::head::Head;

/// Headers that the presigner moved into the query must have been moved back first.
pub fn verify(head: &Head, claim: &V2Claim, secret: &str) -> Result<()> {
    let start = signed_headers(head, claim);
    let (path, query) = (head.uri.path(), signed_query(head));
    let bucket = if head.virtual_host { format!("/{}", head.bucket) } else { String::new() };
    let text = format!("{start}{bucket}{path}{query}");
    // For a bucket, botocore signs a final slash that it does not send.
    let with_slash = || {
        head.key.is_empty() && signed(secret, &format!("{start}/{}/{query}", head.bucket), claim.signature)
    };
    if signed(secret, &text, claim.signature) || with_slash() {
        return Ok(());
    }
    let has_key = head.headers.keys().any(|name| name.as_str().ends_with("-customer-key"));
    Err(super::claim::mismatch(claim.access_key, if has_key { "(withheld)".into() } else { text }))
}

/// Compares in constant time.
pub fn signed(secret: &str, text: &str, signature: &str) -> bool {
    let key = hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, secret.as_bytes());
    BASE64_STANDARD.decode(signature).is_ok_and(|tag| hmac::verify(&key, text.as_bytes(), &tag).is_ok())
}

fn signed_headers(head: &Head, claim: &V2Claim) -> String {
    let date = if claim.validity.is_presigned() {
        head.parameter("Expires")
    } else {
        head.header(DATE).filter(|_| !head.headers.contains_key("x-amz-date"))
    };
    let fields = [Some(head.method.as_str()), head.header("content-md5"), head.header(CONTENT_TYPE), date];
    let mut text = fields.map(|field| field.unwrap_or("").trim()).join("\n") + "\n";
    let mut names: Vec<_> = head.headers.keys().map(|name| name.as_str()).collect();
    names.sort_unstable();
    for name in names.into_iter().filter(|name| name.starts_with("x-amz-")) {
        let values = head.headers.get_all(name).iter().map(|value| String::from_utf8_lossy(value.as_bytes()));
        text += &format!("{name}:{}\n", values.collect::<Vec<_>>().join(","));
    }
    text
}

fn signed_query(head: &Head) -> String {
    let is_signed =
        |name: &str| SUB_RESOURCES.split(' ').any(|known| known == name) || name.starts_with("response-");
    let mut pairs: Vec<_> = head.query.iter().filter(|(name, _)| is_signed(name)).collect();
    pairs.sort_by_key(|(name, _)| name);
    let mut text = String::new();
    for (name, value) in pairs {
        text.push(if text.is_empty() { '?' } else { '&' });
        text.push_str(name);
        if !value.is_empty() {
            text.extend(["=", value]);
        }
    }
    text
}

/// Whether a signature covers the query parameter that selects an operation. Sub-resources newer than V2 are
/// not covered, so a URL signed for one operation could be turned into another by appending one.
pub fn covers(selector: &str) -> bool {
    selector.is_empty() || SUB_RESOURCES.split(' ').any(|known| known == selector)
}

const SUB_RESOURCES: &str = "accelerate acl analytics cors delete inventory lifecycle location logging metrics notification \
     object-lock partNumber policy replication requestPayment restore select select-type tagging torrent \
     uploadId uploads versionId versioning versions website";
