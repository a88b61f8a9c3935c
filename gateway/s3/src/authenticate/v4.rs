//! Signature V4: the canonical request, and the keys in recent use.

use std::collections::HashMap;
use std::io::Write;
use std::sync::Arc;

use parking_lot::Mutex;
use percent_encoding::{percent_decode_str, percent_encode, utf8_percent_encode};

use super::claim::V4Claim;
use crate::QUERY_ESCAPES;
use crate::wire::error::{Result, refusal};
use crate::wire::head::{Head, PATH_ESCAPES};
use crate::wire::signing::{Chain, Scope, SigningKey, UNSIGNED_PAYLOAD};

/// Checks the signature of a request's head, and returns the start of the chain that a signed body continues.
pub fn verify(head: &Head, claim: &V4Claim, key: Arc<SigningKey>, payload_hash: &str) -> Result<Chain> {
    let signed = |name: &str| claim.signed_headers.split(';').any(|signed| signed == name);
    // The payload hash is part of the canonical request whether or not it is listed.
    let must_sign =
        |name: &&str| *name == "host" || name.starts_with("x-amz-") && *name != "x-amz-content-sha256";
    if let Some(name) =
        head.headers.keys().map(|name| name.as_str()).filter(must_sign).find(|name| !signed(name))
    {
        return Err(refusal!(AccessDenied, "The request has headers that were not signed.")
            .detail("HeadersNotSigned", name));
    }
    let mut chain = Chain::new(key, claim.validity.start(), "");
    let canonical = canonical_request(head, claim, payload_hash, Spelling::Canonical);
    let text = chain.string_to_sign(&canonical);
    let as_sent = || chain.string_to_sign(&canonical_request(head, claim, payload_hash, Spelling::AsSent));
    if !chain.key.signed(&text, claim.signature) && !chain.key.signed(&as_sent(), claim.signature) {
        let shown = without_secrets(&String::from_utf8_lossy(&canonical));
        return Err(super::claim::mismatch(claim.scope.access_key, text).detail("CanonicalRequest", shown));
    }
    chain.previous.push_str(claim.signature);
    Ok(chain)
}

/// What the signature says of the body, unless the request leaves that out.
pub fn payload_hash<'a>(head: &'a Head, claim: &V4Claim) -> Option<&'a str> {
    let header = head.header("x-amz-content-sha256");
    if !claim.validity.is_presigned() {
        return header;
    }
    let header =
        header.filter(|_| claim.signed_headers.split(';').any(|name| name == "x-amz-content-sha256"));
    head.parameter("X-Amz-Content-Sha256").or(header).or(Some(UNSIGNED_PAYLOAD))
}

/// Signing keys in recent use, since deriving one costs more than the rest of the check.
#[derive(Default)]
pub struct SigningKeys(Mutex<HashMap<String, Derived>>);

struct Derived {
    /// Stands for the secret, so that a changed one is noticed without unwrapping it.
    wrapped_secret: Vec<u8>,
    key: Arc<SigningKey>,
}

impl SigningKeys {
    const CAPACITY: usize = 1024;

    pub fn get(
        &self,
        scope: &Scope,
        wrapped_secret: &[u8],
        derive: impl FnOnce() -> Result<SigningKey>,
    ) -> Result<Arc<SigningKey>> {
        if let Some(known) =
            self.0.lock().get(scope.credential).filter(|known| known.wrapped_secret == wrapped_secret)
        {
            return Ok(known.key.clone());
        }
        let key = Arc::new(derive()?);
        let mut keys = self.0.lock();
        if keys.len() >= Self::CAPACITY {
            keys.clear();
        }
        keys.insert(
            scope.credential.to_owned(),
            Derived { wrapped_secret: wrapped_secret.to_vec(), key: key.clone() },
        );
        Ok(key)
    }
}

/// Some signers, curl before 8.3 among them, sign the path and query just as they send them.
#[derive(Clone, Copy, PartialEq)]
enum Spelling {
    Canonical,
    AsSent,
}

fn canonical_request(head: &Head, claim: &V4Claim, payload_hash: &str, spelling: Spelling) -> Vec<u8> {
    let mut text = Vec::with_capacity(512);
    text.extend(head.method.as_str().bytes().chain(*b"\n"));
    if spelling == Spelling::AsSent {
        let _ = write!(text, "{}\n{}", head.uri.path(), head.uri.query().unwrap_or(""));
    } else {
        let path: std::borrow::Cow<[u8]> = percent_decode_str(head.uri.path()).into();
        let _ = write!(text, "{}\n{}", percent_encode(&path, PATH_ESCAPES), canonical_query(head));
    }
    text.push(b'\n');
    for name in claim.signed_headers.split(';') {
        text.extend(name.bytes().chain(*b":"));
        for (index, value) in head.headers.get_all(name).iter().enumerate() {
            text.extend((index > 0).then_some(b','));
            let words = value.as_bytes().split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
            for (index, word) in words.enumerate() {
                text.extend((index > 0).then_some(b' '));
                text.extend_from_slice(word);
            }
        }
        text.push(b'\n');
    }
    let _ = write!(text, "\n{}\n{payload_hash}", claim.signed_headers);
    text
}

fn canonical_query(head: &Head) -> String {
    let escape = |text| utf8_percent_encode(text, QUERY_ESCAPES).to_string();
    let signed = head.query.iter().filter(|(name, _)| name != "X-Amz-Signature");
    let mut pairs: Vec<_> = signed.map(|(name, value)| (escape(name), escape(value))).collect();
    pairs.sort_unstable();
    pairs.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join("&")
}

/// Error bodies end up in clients' logs, and a page's script can read them. So they show no encryption key, and
/// nothing that a browser or a proxy has added, such as a cookie.
fn without_secrets(canonical: &str) -> String {
    let is_shown = |name: &str| match name.strip_prefix("x-amz-") {
        Some(rest) => !rest.ends_with("-customer-key") && rest != "security-token",
        None => {
            name.starts_with("content-")
                || name.starts_with("if-")
                || matches!(
                    name,
                    "host" | "date" | "range" | "accept" | "accept-encoding" | "expect" | "user-agent"
                )
        }
    };
    // The method, the path and the query come first.
    let lines = canonical.split('\n').enumerate().map(|(index, line)| match line.split_once(':') {
        Some((name, _)) if index > 2 && !is_shown(&name.to_ascii_lowercase()) => format!("{name}:(withheld)"),
        _ if index == 2 => line.split('&').map(without_token).collect::<Vec<_>>().join("&"),
        _ => line.to_owned(),
    });
    lines.collect::<Vec<_>>().join("\n")
}

fn without_token(parameter: &str) -> String {
    match parameter.split_once('=') {
        Some((name, _)) if name.to_ascii_lowercase().ends_with("token") && name != "continuation-token" => {
            format!("{name}=(withheld)")
        }
        _ => parameter.to_owned(),
    }
}
