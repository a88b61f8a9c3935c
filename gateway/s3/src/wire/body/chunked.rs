//! The aws-chunked decoder: a state machine that is fed bytes as they arrive and holds at most one line of them.
//!
//! Data is passed on before its chunk's signature can be checked, so nothing may be published until
//! [`Decoder::finish`] succeeds.

use bytes::{Buf, Bytes};
use ring::digest::{Context, SHA256};

use crate::wire::error::{Error, Result, refusal};
use crate::wire::limits::CHUNK_LINE_BYTES;
use crate::wire::signing::Chain;

pub struct Decoder {
    state: State,
    line: Vec<u8>,
    /// Decoded bytes that the headers promised and no chunk has announced yet.
    unannounced: u64,
    signed: Option<Signed>,
    trailer_name: Option<String>,
    trailer_value: Option<String>,
    trailer_signature: Option<String>,
}

impl Decoder {
    /// `chain` is present if the chunks are signed, and `trailer_name` if the headers promise a trailer.
    pub fn new(decoded_length: u64, chain: Option<Chain>, trailer_name: Option<String>) -> Self {
        Self {
            state: State::Size,
            line: Vec::new(),
            unannounced: decoded_length,
            signed: chain.map(|chain| Signed {
                chain,
                hash: Context::new(&SHA256),
                signature: String::new(),
            }),
            trailer_name,
            trailer_value: None,
            trailer_signature: None,
        }
    }

    /// Takes bytes from the front of `input` until it has data to return, which is a slice of `input`.
    /// `None` means that `input` is used up.
    pub fn decode(&mut self, input: &mut Bytes) -> Result<Option<Bytes>> {
        while !input.is_empty() {
            if let State::Data { left } = self.state {
                let data = input.split_to(left.min(input.len() as u64) as usize);
                let left = left - data.len() as u64;
                self.state = if left == 0 { State::DataEnd } else { State::Data { left } };
                if let Some(signed) = &mut self.signed {
                    signed.hash.update(&data);
                }
                return Ok(Some(data));
            }
            let room = &input[..input.len().min(CHUNK_LINE_BYTES - self.line.len())];
            let taken = room.iter().position(|byte| *byte == b'\n').map_or(room.len(), |end| end + 1);
            self.line.extend_from_slice(&room[..taken]);
            input.advance(taken);
            if self.line.ends_with(b"\n") {
                let mut line = std::mem::take(&mut self.line);
                self.state =
                    self.on_line(str::from_utf8(&line).map_err(|_| malformed("a line is not text"))?)?;
                line.clear();
                self.line = line;
            } else if self.line.len() == CHUNK_LINE_BYTES {
                return Err(malformed("a line is too long"));
            }
        }
        Ok(None)
    }

    /// Call at the end of the input. Returns the trailer's value, if one was promised.
    pub fn finish(mut self) -> Result<Option<String>> {
        if !matches!(self.state, State::Trailer { .. }) || !self.line.is_empty() {
            return Err(refusal!(IncompleteBody, "The aws-chunked body ends before its last chunk does."));
        }
        let Some(name) = self.trailer_name else { return Ok(None) };
        let value = self.trailer_value.ok_or_else(|| bad_trailer(&format!("{name} is missing")))?;
        if let Some(signed) = &mut self.signed {
            let signature = self.trailer_signature.ok_or_else(|| bad_trailer("its signature is missing"))?;
            signed.chain.verify_trailer(&name, &value, &signature)?;
        }
        Ok(Some(value))
    }

    fn on_line(&mut self, line: &str) -> Result<State> {
        match (self.state, line.strip_suffix("\r\n")) {
            (State::Trailer { seen }, _) => self.on_trailer(line, seen),
            (State::Size, Some(line)) => self.on_size(line),
            (State::DataEnd, Some("")) => self.end_chunk().map(|()| State::Size),
            _ => Err(malformed("CRLF is missing after a chunk's size or data")),
        }
    }

    fn on_size(&mut self, line: &str) -> Result<State> {
        let (digits, extension) = line.split_once(';').unwrap_or((line, ""));
        let size = u64::from_str_radix(digits, 16).ok().filter(|_| !digits.starts_with('+'));
        let size = size.ok_or_else(|| malformed("a chunk's size is not hexadecimal"))?;
        if let Some(signed) = &mut self.signed {
            let signature = extension.strip_prefix("chunk-signature=");
            signature.ok_or_else(|| malformed("a chunk has no signature"))?.clone_into(&mut signed.signature);
        }
        if size > self.unannounced || (size == 0 && self.unannounced > 0) {
            return Err(refusal!(
                IncompleteBody,
                "The chunks do not add up to x-amz-decoded-content-length."
            ));
        }
        self.unannounced -= size;
        if size > 0 {
            return Ok(State::Data { left: size });
        }
        self.end_chunk().map(|()| State::Trailer { seen: 0 })
    }

    fn end_chunk(&mut self) -> Result<()> {
        let Some(Signed { chain, hash, signature }) = &mut self.signed else { return Ok(()) };
        chain.verify_chunk(std::mem::replace(hash, Context::new(&SHA256)).finish(), signature)
    }

    /// Clients differ in their line ends and blank lines here, so only the fields count.
    fn on_trailer(&mut self, line: &str, seen: usize) -> Result<State> {
        let seen = seen + line.len();
        if seen > CHUNK_LINE_BYTES {
            return Err(bad_trailer("it is too long"));
        }
        if !line.trim().is_empty() {
            let (name, value) = line.split_once(':').ok_or_else(|| bad_trailer("a line has no colon"))?;
            let slot = match &self.trailer_name {
                Some(promised) if name.eq_ignore_ascii_case(promised) => &mut self.trailer_value,
                Some(_) if name == "x-amz-trailer-signature" => &mut self.trailer_signature,
                _ => return Err(bad_trailer("x-amz-trailer did not announce it")),
            };
            if slot.replace(value.trim().to_owned()).is_some() {
                return Err(bad_trailer("a field is repeated"));
            }
        }
        Ok(State::Trailer { seen })
    }
}

#[derive(Clone, Copy)]
enum State {
    Size,
    Data { left: u64 },
    DataEnd,
    Trailer { seen: usize },
}

struct Signed {
    chain: Chain,
    hash: Context,
    /// What the current chunk's size line claimed.
    signature: String,
}

fn malformed(reason: &str) -> Error {
    refusal!(IncompleteBody, "The aws-chunked body is malformed: {reason}.")
}

fn bad_trailer(reason: &str) -> Error {
    Error::custom(
        "MalformedTrailerError",
        http::StatusCode::BAD_REQUEST,
        format!("The trailer is malformed: {reason}."),
    )
}

#[cfg(test)]
#[path = "chunked_tests.rs"]
mod tests;
