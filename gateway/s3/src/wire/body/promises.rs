//! What a request's headers promise about its body, held against what arrived.

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::StatusCode;

use super::hashing::{Digests, Hashing};
use super::payload::Payload;
use crate::wire::checksum::Algorithm;
use crate::wire::error::{Error, Result, refusal};
use crate::wire::head::Head;

impl Payload {
    /// The whole of a small body, checked.
    pub async fn whole(&mut self, promises: Promises, limit: usize) -> Result<Bytes> {
        let body = self.peek(limit).await?;
        let mut hashing = promises.hashing(Some(body.len() as u64));
        hashing.update(&body).await?;
        promises.check(&hashing.finish().await?, self.trailer())?;
        Ok(body)
    }
}

#[derive(Default)]
pub struct Promises {
    md5: Option<Vec<u8>>,
    sha256: Option<[u8; 32]>,
    /// The checksum to compute. It may be set for a request that names none.
    pub algorithm: Option<Algorithm>,
    /// Absent if it comes in a trailer, or if only the algorithm is named.
    checksum: Option<String>,
}

impl Promises {
    pub fn of(head: &Head, payload: &Payload) -> Result<Self> {
        let stated = Algorithm::stated(head)?;
        if stated.is_some() && payload.trailing.is_some() {
            return Err(refusal!(
                InvalidRequest,
                "A checksum may come in a header or a trailer, not in both."
            ));
        }
        let carried = stated.map(|(algorithm, _)| algorithm).or(payload.trailing);
        let named = head.header("x-amz-sdk-checksum-algorithm").map(Algorithm::parse).transpose()?;
        let named = named.or(Algorithm::requested(head)?);
        if carried.zip(named).is_some_and(|(carried, named)| carried != named) {
            return Err(refusal!(
                InvalidRequest,
                "The checksum is not in the algorithm that the request names."
            ));
        }
        let checksum = stated.map(|(_, value)| value.to_owned());
        Ok(Self { algorithm: carried.or(named), checksum, ..Self::without_checksum(head, payload)? })
    }

    /// For a request whose `x-amz-checksum-*` header describes something other than its body.
    pub fn without_checksum(head: &Head, payload: &Payload) -> Result<Self> {
        let md5 = head.header("content-md5").map(|text| {
            let digest = BASE64_STANDARD.decode(text).ok().filter(|digest| digest.len() == 16);
            digest.ok_or_else(|| refusal!(InvalidDigest, "Content-MD5 must be 16 bytes in base64."))
        });
        Ok(Self {
            md5: md5.transpose()?,
            sha256: payload.sha256,
            algorithm: payload.trailing,
            checksum: None,
        })
    }

    pub fn hashing(&self, size: Option<u64>) -> Hashing {
        Hashing::new(size, self.sha256.is_some(), self.algorithm)
    }

    /// `trailer` is the checksum that followed the body, if one did.
    pub fn check(&self, digests: &Digests, trailer: Option<&str>) -> Result<()> {
        if self.sha256.is_some_and(|promised| digests.sha256.as_deref() != Some(&promised)) {
            let message = "The body does not match x-amz-content-sha256.";
            return Err(Error::custom("XAmzContentSHA256Mismatch", StatusCode::BAD_REQUEST, message));
        }
        if self.md5.as_ref().is_some_and(|promised| *promised != digests.md5) {
            return Err(refusal!(BadDigest, "The body does not match Content-MD5."));
        }
        match (self.checksum.as_deref().or(trailer), &digests.checksum) {
            (Some(promised), Some(found)) if promised != found.value => {
                Err(refusal!(BadDigest, "The body does not match its {} checksum.", found.algorithm))
            }
            _ => Ok(()),
        }
    }
}
