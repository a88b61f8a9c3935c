//! The keys of Signature V4, and the chain of signatures over a streamed body.

use std::sync::Arc;
use std::time::SystemTime;

use crate::wire::error::Code;
use ring::digest::{Digest, SHA256, digest};
use ring::hmac;

use super::dates;
use super::error::{Error, Result, refusal};

pub const EMPTY_SHA256: &str = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";
pub const UNSIGNED_PAYLOAD: &str = "UNSIGNED-PAYLOAD";

/// The key for one secret, day and region.
#[derive(Debug)]
pub struct SigningKey {
    key: hmac::Key,
    scope: String,
}

impl SigningKey {
    pub fn derive(secret: &str, scope: &Scope, time: SystemTime) -> Self {
        let key = aws_sigv4::sign::v4::generate_signing_key(secret, time, scope.region, scope.service);
        Self { key: hmac::Key::new(hmac::HMAC_SHA256, key.as_ref()), scope: scope.text().to_owned() }
    }

    /// Compares in constant time.
    pub fn signed(&self, text: &str, signature: &str) -> bool {
        let mut tag = [0; 32];
        hex::decode_to_slice(signature, &mut tag).is_ok()
            && hmac::verify(&self.key, text.as_bytes(), &tag).is_ok()
    }
}

/// The signatures of a streamed body, each of which covers the one before.
#[derive(Clone, Debug)]
pub struct Chain {
    pub(crate) key: Arc<SigningKey>,
    time: String,
    pub(crate) previous: String,
}

impl Chain {
    pub fn new(key: Arc<SigningKey>, time: SystemTime, seed_signature: &str) -> Self {
        Self { key, time: dates::format_compact(time), previous: seed_signature.to_owned() }
    }

    pub fn verify_chunk(&mut self, data: Digest, signature: &str) -> Result<()> {
        self.advance("PAYLOAD", &format!("{EMPTY_SHA256}\n{}", hex::encode(data)), signature)
    }

    pub fn verify_trailer(&mut self, name: &str, value: &str, signature: &str) -> Result<()> {
        let hash = digest(&SHA256, format!("{name}:{value}\n").as_bytes());
        self.advance("TRAILER", &hex::encode(hash), signature)
    }

    fn advance(&mut self, kind: &str, hashes: &str, signature: &str) -> Result<()> {
        let text =
            format!("{V4_ALGORITHM}-{kind}\n{}\n{}\n{}\n{hashes}", self.time, self.key.scope, self.previous);
        if !self.key.signed(&text, signature) {
            return Err(refusal!(
                SignatureDoesNotMatch,
                "The signature of a chunk or trailer does not match."
            )
            .detail("StringToSign", text));
        }
        signature.clone_into(&mut self.previous);
        Ok(())
    }

    pub(crate) fn string_to_sign(&self, canonical_request: &[u8]) -> String {
        let hash = hex::encode(digest(&SHA256, canonical_request));
        [V4_ALGORITHM, &self.time, &self.key.scope, &hash].join("\n")
    }
}

pub const S3: &str = "s3";
pub const STS: &str = "sts";
pub const V4_ALGORITHM: &str = "AWS4-HMAC-SHA256";

/// A V4 credential: `KEY/20130524/us-east-1/s3/aws4_request`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Scope<'a> {
    pub credential: &'a str,
    pub access_key: &'a str,
    pub day: &'a str,
    pub region: &'a str,
    pub service: &'a str,
}

impl<'a> Scope<'a> {
    /// `code` is the error for a malformed credential, which depends on where it was found.
    pub fn parse(credential: &'a str, signed_at: SystemTime, code: Code) -> Result<Self> {
        let mut fields = credential.rsplitn(5, '/');
        let [Some("aws4_request"), Some(service @ (S3 | STS)), Some(region), Some(day), Some(access_key)] =
            std::array::from_fn(|_| fields.next())
        else {
            return Err(Error::new(code, "The credential must read KEY/YYYYMMDD/REGION/s3/aws4_request."));
        };
        if region.len() > 64 {
            return Err(Error::new(code, "The credential's region is too long."));
        }
        if !dates::format_compact(signed_at).split('T').take(1).eq([day]) {
            return Err(Error::new(code, "The credential's date is not the date of the request."));
        }
        Ok(Self { credential, access_key, day, region, service })
    }

    pub fn require(&self, service: &str, code: Code) -> Result<()> {
        match self.service == service {
            true => Ok(()),
            false => Err(Error::new(
                code,
                format!("The credential must read KEY/YYYYMMDD/REGION/{service}/aws4_request."),
            )),
        }
    }

    /// The credential without its access key.
    pub fn text(&self) -> &'a str {
        &self.credential[self.access_key.len() + 1..]
    }
}
