//! The calls that change something at another server. None is repeated here, since a second one makes a second version.

use std::sync::Arc;

use anabranch_engine::BoxError;
use anabranch_s3::foreign::{Hasher, parse_xml, root_of};
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use futures::{Stream, TryStreamExt};
use http::{HeaderMap, Method, StatusCode};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout, timeout_at};

use super::failure::Failure;
use super::pool::body_of;
use super::transport::{Call, Client, PATIENCE, Refusal, whole};

/// Whatever has only a [`Client`] cannot write.
#[derive(Clone)]
pub struct Writer(pub Client);

impl Writer {
    /// Sends a small document, which may be empty, and returns the answer.
    pub async fn tell(
        &self,
        method: Method,
        call: Call,
        document: String,
    ) -> Result<(HeaderMap, Bytes), Failure> {
        let mut md5 = Hasher::md5();
        md5.update(document.as_bytes());
        let (call, document) =
            (with_digest(call, document.len() as u64, &md5.finish()), Bytes::from(document));
        let request = self.0.exchange(&method, &call, Some(&document), body_of(document.clone()));
        let (head, body) = timeout(PATIENCE, request).await.map_err(|_| Failure::silence())??.into_parts();
        let answer = whole(body).await?;
        // A server that has said 200 in order to keep the connection alive can only fail this way.
        if root_of(&answer).as_deref() == Some("Error") {
            return Err(parse_xml::<Refusal>("Error", &answer)?.with(StatusCode::INTERNAL_SERVER_ERROR));
        }
        Ok((head.headers, answer))
    }

    /// PUTs `size` bytes, for as long as they keep moving. The signature covers their MD5, and the server checks that.
    pub async fn upload(
        &self,
        call: Call,
        (size, md5): (u64, &[u8]),
        bytes: impl Stream<Item = Result<Bytes, BoxError>> + Send + 'static,
    ) -> Result<HeaderMap, Failure> {
        let (call, moved) = (with_digest(call, size, md5), Arc::new(Mutex::new(Instant::now())));
        let mark = moved.clone();
        let body =
            StreamBody::new(bytes.inspect_ok(move |_| *mark.lock() = Instant::now()).map_ok(Frame::data));
        let method = Method::PUT;
        let request = self.0.exchange(&method, &call, None, body.boxed_unsync());
        let mut request = std::pin::pin!(request);
        loop {
            let last = *moved.lock();
            match timeout_at(last + PATIENCE, &mut request).await {
                Ok(response) => return Ok(response?.into_parts().0.headers),
                Err(_) if *moved.lock() == last => return Err(Failure::silence()),
                Err(_) => {}
            }
        }
    }
}

fn with_digest(call: Call, size: u64, md5: &[u8]) -> Call {
    call.header("content-length", size.to_string()).header("content-md5", BASE64_STANDARD.encode(md5))
}
