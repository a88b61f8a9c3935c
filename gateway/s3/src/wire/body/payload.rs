//! Reading a request's body, in pieces or whole.

use std::net::IpAddr;

use bytes::Bytes;
use futures::Stream;
use http::header::{CONTENT_ENCODING, EXPECT};
use s3s::Body;

use super::chunked::Decoder;
use super::memory::{Holder, Share};
use super::wire::Wire;
use crate::wire::checksum::Algorithm;
use crate::wire::error::{Result, refusal};
use crate::wire::head::Head;
use crate::wire::signing::{Chain, UNSIGNED_PAYLOAD};

pub struct Payload {
    wire: Wire,
    decoder: Option<Box<Decoder>>,
    /// Taken off the wire, and not yet decoded or passed on.
    pending: Bytes,
    length: Option<u64>,
    pub(super) sha256: Option<[u8; 32]>,
    /// The algorithm of the checksum that is to follow the body.
    pub(super) trailing: Option<Algorithm>,
    trailer: Option<String>,
    received: u64,
    memory: Share,
}

impl Payload {
    pub fn new(body: Body, headers: &http::HeaderMap, from: IpAddr) -> Self {
        let expects =
            headers.get(EXPECT).is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"100-continue"));
        let wire = Wire::new(body, expects);
        Self {
            length: wire.length(),
            wire,
            decoder: None,
            pending: Bytes::new(),
            sha256: None,
            trailing: None,
            trailer: None,
            received: 0,
            memory: Share::new(Holder::Stranger(from)),
        }
    }

    /// Reads how the body is encoded. `chain` continues the request's V4 signature, if it has one.
    pub fn prepare(&mut self, head: &Head, signer: Option<&str>, chain: Option<Chain>) -> Result<()> {
        if let Some(signer) = signer.filter(|_| self.memory.is_empty() && self.length != Some(0)) {
            self.memory = Share::new(Holder::Signer(signer.to_owned()));
        }
        let trailer = head.header("x-amz-trailer").map(|name| name.trim().to_ascii_lowercase());
        let needs_v4 = || refusal!(InvalidRequest, "Signed chunks need a request signed with Signature V4.");
        let (chain, has_trailer) = match head.header("x-amz-content-sha256").unwrap_or(UNSIGNED_PAYLOAD) {
            "STREAMING-UNSIGNED-PAYLOAD-TRAILER" => (None, trailer.is_some()),
            "STREAMING-AWS4-HMAC-SHA256-PAYLOAD" => (Some(chain.ok_or_else(needs_v4)?), false),
            "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER" => (Some(chain.ok_or_else(needs_v4)?), true),
            hash => return self.prepare_plain(head, hash),
        };
        if has_trailer != trailer.is_some() {
            return Err(refusal!(InvalidRequest, "x-amz-trailer does not agree with x-amz-content-sha256."));
        }
        let algorithm = |name: &str| Algorithm::parse(name.strip_prefix("x-amz-checksum-").unwrap_or(name));
        self.trailing = trailer.as_deref().map(algorithm).transpose()?;
        let length = head.parsed_header("x-amz-decoded-content-length")?;
        let length = length
            .ok_or_else(|| refusal!(MissingContentLength, "x-amz-decoded-content-length is missing."))?;
        self.length = Some(length);
        self.decoder = Some(Box::new(Decoder::new(length, chain, trailer)));
        Ok(())
    }

    /// The size once decoded, if the request states it.
    pub fn length(&self) -> Option<u64> {
        self.length
    }

    /// The bytes taken off the wire so far.
    pub fn received(&self) -> u64 {
        self.received
    }

    /// The checksum that followed the body, once that has been read to its end.
    pub fn trailer(&self) -> Option<&str> {
        self.trailer.as_deref()
    }

    /// The decoded bytes. They have yet to be held against the request's [`Promises`].
    pub fn pieces(&mut self) -> impl Stream<Item = Result<Bytes>> + Send {
        futures::stream::try_unfold(self, |payload| async {
            Ok(payload.next().await?.map(|piece| (piece, payload)))
        })
    }

    /// The whole of a small body, unchecked, and left in place to be read again.
    pub async fn peek(&mut self, limit: usize) -> Result<Bytes> {
        let too_long =
            || refusal!(MaxMessageLengthExceeded, "The body of this request may have at most {limit} bytes.");
        if self.length.is_some_and(|length| length > limit as u64) {
            return Err(too_long());
        }
        let mut body = Vec::new();
        while let Some(piece) = self.next().await? {
            if body.len() + piece.len() > limit {
                return Err(too_long());
            }
            self.memory.grow(piece.len())?;
            body.extend_from_slice(&piece);
        }
        self.pending = body.into();
        Ok(self.pending.clone())
    }

    /// Call once the answer is known. Returns whether the connection may serve another request.
    pub fn release(self) -> bool {
        self.wire.release()
    }

    fn prepare_plain(&mut self, head: &Head, hash: &str) -> Result<()> {
        if hash != UNSIGNED_PAYLOAD {
            let invalid = |_| refusal!(InvalidArgument, "{hash:?} is not a supported x-amz-content-sha256.");
            hex::decode_to_slice(hash, self.sha256.insert([0; 32])).map_err(invalid)?;
        }
        // Storing the framing as if it were data would corrupt the object without a word.
        let says_chunked =
            head.header(CONTENT_ENCODING).is_some_and(|codings| codings.contains("aws-chunked"));
        let has = |name| head.headers.contains_key(name);
        if has("x-amz-trailer") || (says_chunked && has("x-amz-decoded-content-length")) {
            return Err(refusal!(
                InvalidRequest,
                "An aws-chunked body needs a STREAMING- x-amz-content-sha256."
            ));
        }
        Ok(())
    }

    pub(super) async fn next(&mut self) -> Result<Option<Bytes>> {
        loop {
            let piece = match &mut self.decoder {
                Some(decoder) => decoder.decode(&mut self.pending)?,
                None => Some(std::mem::take(&mut self.pending)).filter(|piece| !piece.is_empty()),
            };
            if piece.is_some() {
                return Ok(piece);
            }
            let Some(piece) = self.wire.next().await? else {
                if let Some(decoder) = self.decoder.take() {
                    self.trailer = decoder.finish()?;
                }
                return Ok(None);
            };
            self.received += piece.len() as u64;
            self.pending = piece;
        }
    }
}
