//! Signature V4 between gateway and node, so that the node secret never crosses the wire.

use std::time::{Duration, SystemTime};

use anabranch_config::Secret;
use aws_sigv4::sign::v4::generate_signing_key;
use http::header::{AUTHORIZATION, HOST};
use http::request::Parts;
use http::{HeaderName, HeaderValue};
use parking_lot::Mutex;
use ring::digest::{SHA256, digest};
use ring::hmac;
use subtle::ConstantTimeEq;
use time::format_description::BorrowedFormatItem;
use time::macros::format_description;
use time::{PrimitiveDateTime, UtcDateTime};

use super::protocol::{CAPACITY, NODE};

const REGION: &str = "anabranch";
const SERVICE: &str = "node";
const MAX_SKEW: Duration = Duration::from_secs(15 * 60);
const DATE: HeaderName = HeaderName::from_static("x-amz-date");
const BODY_HASH: HeaderName = HeaderName::from_static("x-amz-content-sha256");
const TIMESTAMP: &[BorrowedFormatItem] = format_description!("[year][month][day]T[hour][minute][second]Z");
const EMPTY_HASH: &str = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";

/// Every header that a node acts on, sorted.
static SIGNED: [HeaderName; 5] = [HOST, BODY_HASH, DATE, CAPACITY, NODE];

pub(crate) struct Signer {
    secret: Secret,
    /// The key of the latest day, which costs four HMACs to derive.
    key: Mutex<Option<(time::Date, hmac::Key)>>,
}

impl Signer {
    pub(crate) fn new(secret: Secret) -> Self {
        Self { secret, key: Mutex::default() }
    }

    /// With `None` for the body, the signature covers the head alone.
    pub(crate) fn sign(&self, head: &mut Parts, body: Option<&[u8]>, now: SystemTime) -> Option<()> {
        let now = UtcDateTime::from(now);
        head.headers.insert(DATE, now.format(TIMESTAMP).ok()?.try_into().ok()?);
        head.headers.insert(BODY_HASH, body.map_or_else(|| "UNSIGNED-PAYLOAD".into(), hash).try_into().ok()?);
        head.headers.insert(AUTHORIZATION, self.authorization(head, now)?.try_into().ok()?);
        Some(())
    }

    /// Checks the head. The body is for [`covers`] to check.
    pub(crate) fn verify(&self, head: &Parts, now: SystemTime) -> Result<(), String> {
        let text = |name| head.headers.get(name).and_then(|value: &HeaderValue| value.to_str().ok());
        let signed_at = text(DATE).and_then(|date| PrimitiveDateTime::parse(date, TIMESTAMP).ok());
        let (Some(given), Some(signed_at)) = (text(AUTHORIZATION), signed_at.map(PrimitiveDateTime::as_utc))
        else {
            return Err(
                "the request is not signed; this is a storage node, which serves only gateways".into()
            );
        };
        let skew = (UtcDateTime::from(now) - signed_at).unsigned_abs();
        if skew > MAX_SKEW {
            let seconds = skew.as_secs();
            return Err(format!("the request is stale by {seconds} s; set the clocks of gateway and node"));
        }
        match self.authorization(head, signed_at) {
            Some(right) if right.as_bytes().ct_eq(given.as_bytes()).into() => Ok(()),
            _ => Err("the signature is wrong; give gateway and node the same ANABRANCH_NODE_SECRET".into()),
        }
    }

    /// Our targets are canonical as they stand, which spares the general signer's parsing.
    fn authorization(&self, head: &Parts, at: UtcDateTime) -> Option<String> {
        let (mut headers, mut names) = (String::with_capacity(320), Vec::with_capacity(SIGNED.len()));
        for name in &SIGNED {
            if let Some(value) = head.headers.get(name) {
                headers.extend([name.as_str(), ":", value.to_str().ok()?, "\n"]);
                names.push(name.as_str());
            }
        }
        let (names, query) = (names.join(";"), head.uri.query().unwrap_or_default());
        let body_hash = head.headers.get(BODY_HASH)?.to_str().ok()?;
        let request = [head.method.as_str(), head.uri.path(), query, &headers, &names, body_hash].join("\n");
        let timestamp = head.headers.get(DATE)?.to_str().ok()?;
        let scope = [timestamp.get(..8)?, REGION, SERVICE, "aws4_request"].join("/");
        let text = ["AWS4-HMAC-SHA256", timestamp, &scope, &hash(request.as_bytes())].join("\n");
        let signature = hex::encode(hmac::sign(&self.key(at), text.as_bytes()));
        Some(format!(
            "AWS4-HMAC-SHA256 Credential=gateway/{scope}, SignedHeaders={names}, Signature={signature}"
        ))
    }

    fn key(&self, at: UtcDateTime) -> hmac::Key {
        let mut cached = self.key.lock();
        cached.take_if(|(day, _)| *day != at.date());
        let derive = || {
            hmac::Key::new(
                hmac::HMAC_SHA256,
                generate_signing_key(self.secret.expose(), at.into(), REGION, SERVICE).as_ref(),
            )
        };
        cached.get_or_insert_with(|| (at.date(), derive())).1.clone()
    }
}

/// Whether a verified head was signed together with this body.
pub(crate) fn covers(head: &Parts, body: &[u8]) -> bool {
    head.headers.get(BODY_HASH).is_some_and(|signed| *signed == hash(body))
}

fn hash(bytes: &[u8]) -> String {
    if bytes.is_empty() { EMPTY_HASH.into() } else { hex::encode(digest(&SHA256, bytes)) }
}

#[cfg(test)]
#[path = "signature_tests.rs"]
mod tests;
