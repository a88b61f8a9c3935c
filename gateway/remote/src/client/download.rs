//! An object's bytes, taken up again where a connection has broken.

use bytes::Bytes;
use http::StatusCode;
use http::header::CONTENT_RANGE;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::time::{sleep, timeout};

use super::failure::Failure;
use super::transport::{Call, Client, PATIENCE, PAUSES};

pub struct Download {
    client: Client,
    call: Call,
    body: Incoming,
    offset: u64,
    size: u64,
}

impl Download {
    /// `body` is the answer to `call`, and is that of the object with this ETag and size.
    pub fn new(client: Client, call: Call, body: Incoming, etag: &str, size: u64) -> Self {
        Self { client, call: call.header("if-match", format!("\"{etag}\"")), body, offset: 0, size }
    }

    /// Ends only after exactly the object's size.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Failure> {
        let mut pauses = PAUSES.into_iter();
        loop {
            match (self.piece().await, pauses.next()) {
                (Err(Failure::Unreachable(_)), _) if self.offset == self.size => return Ok(None),
                (Err(Failure::Unreachable(_)), Some(pause)) => sleep(pause).await,
                (outcome, _) => return outcome,
            }
            self.resume().await?;
        }
    }

    async fn piece(&mut self) -> Result<Option<Bytes>, Failure> {
        loop {
            let Some(frame) = timeout(PATIENCE, self.body.frame()).await.map_err(|_| Failure::silence())?
            else {
                let short = || Failure::Unreachable("its answer ends early".into());
                return (self.offset == self.size).then_some(None).ok_or_else(short);
            };
            let Ok(piece) = frame.map_err(Failure::unreachable)?.into_data() else { continue };
            self.offset += piece.len() as u64;
            if self.offset > self.size {
                return Err(Failure::Malformed("it has more bytes than it said".into()));
            }
            return Ok(Some(piece));
        }
    }

    async fn resume(&mut self) -> Result<(), Failure> {
        let rest = self.call.clone().header("range", format!("bytes={}-", self.offset));
        let (head, body) = self.client.get(&rest).await?.into_parts();
        let range = head.headers.get(CONTENT_RANGE).and_then(|range| range.to_str().ok());
        let is_rest = head.status == StatusCode::PARTIAL_CONTENT
            && range.is_some_and(|range| range.starts_with(&format!("bytes {}-", self.offset)));
        if !is_rest && self.offset > 0 {
            return Err(Failure::Unreachable(
                "the connection broke, and it does not go on from there".into(),
            ));
        }
        self.body = body;
        Ok(())
    }
}
