//! A request body as it comes off the connection, cut off when it stalls or trickles.

use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use http_body::Body as _;
use s3s::Body;
use tokio::time::{Instant, timeout};

use crate::wire::error::{Result, refusal};
use crate::wire::limits::{BODY_BYTES_PER_SECOND, BODY_DISCARD, BODY_IDLE};

pub struct Wire {
    body: Body,
    /// How much longer we will wait. Waiting spends it and bytes earn it back, so time that the gateway
    /// itself takes is never held against the client.
    patience: Duration,
    /// The client has asked to be told when to send, and has not been.
    awaits_continue: bool,
    broken: bool,
}

impl Wire {
    pub fn new(body: Body, expects_continue: bool) -> Self {
        Self { body, patience: BODY_IDLE, awaits_continue: expects_continue, broken: false }
    }

    /// The number of bytes still to come, if the request stated a length.
    pub fn length(&self) -> Option<u64> {
        self.body.size_hint().exact()
    }

    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        if self.body.is_end_stream() {
            return Ok(None);
        }
        self.awaits_continue = false;
        let start = Instant::now();
        let failure = match timeout(self.patience, self.body.next()).await {
            Ok(Some(Ok(bytes))) => {
                let earned = Duration::from_secs(bytes.len() as u64) / BODY_BYTES_PER_SECOND;
                self.patience = (self.patience.saturating_sub(start.elapsed()) + earned).min(BODY_IDLE);
                return Ok(Some(bytes));
            }
            Ok(None) => {
                self.body = Body::empty();
                return Ok(None);
            }
            Ok(Some(Err(_))) => refusal!(IncompleteBody, "The connection ended before the body did."),
            Err(_) => refusal!(
                RequestTimeout,
                "The body stalled, or came slower than {BODY_BYTES_PER_SECOND} bytes a second."
            ),
        };
        self.broken = true;
        Err(failure)
    }

    /// Lets go of the body once the answer is known. Returns whether the connection may serve another request.
    ///
    /// A client that got a final answer in place of `100 Continue` may or may not send its body, and boto3
    /// misreads the next response; hyper also sends no `100` for an empty body. A client that is still sending
    /// would see a reset, not our answer, if we closed at once.
    pub fn release(mut self) -> bool {
        if self.awaits_continue || self.broken {
            return false;
        }
        if !self.body.is_end_stream() {
            tokio::spawn(timeout(
                BODY_DISCARD,
                async move { while let Some(Ok(_)) = self.body.next().await {} },
            ));
        }
        true
    }
}

#[cfg(test)]
#[path = "wire_tests.rs"]
mod tests;
