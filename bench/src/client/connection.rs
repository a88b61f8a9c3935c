//! The S3 operations that the benchmarks use, on one kept-alive connection, with no retries.

use std::convert::Infallible;
use std::fmt::Write;
use std::ops::Range;
use std::pin::pin;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use http::request::Builder;
use http::{HeaderMap, Method};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Empty, Full, StreamBody};
use hyper::body::Frame;
use hyper::client::conn::http1;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::{Endpoint, Object};

/// A server may have closed a connection that was idle for longer.
const MOST_IDLE: Duration = Duration::from_secs(4);
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

type Body = UnsyncBoxBody<Bytes, Infallible>;

pub struct Connection {
    endpoint: Endpoint,
    open: Option<Open>,
}

struct Open {
    sender: http1::SendRequest<Body>,
    /// Polled by the caller's own task, which saves a wake-up for each chunk.
    driver: BoxFuture<'static, ()>,
    used: Instant,
}

impl Endpoint {
    /// A connection that opens on its first request.
    pub fn connection(&self) -> Connection {
        Connection::new(self.clone())
    }
}

impl Connection {
    pub(super) fn new(endpoint: Endpoint) -> Self {
        Self { endpoint, open: None }
    }

    /// Creates the bucket unless it exists.
    pub async fn create_bucket(&mut self) -> Result<()> {
        if self.text(self.endpoint.signed(Method::HEAD, "", "", false), String::new()).await.is_err() {
            self.text(self.endpoint.signed(Method::PUT, "", "", false), String::new()).await?;
        }
        Ok(())
    }

    pub async fn enable_versioning(&mut self) -> Result<()> {
        let document = "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>";
        self.configure("versioning=", document.into()).await
    }

    /// Replaces one of the bucket's settings.
    pub async fn configure(&mut self, query: &str, document: String) -> Result<()> {
        self.text(self.endpoint.signed(Method::PUT, "", query, false), document).await.map(drop)
    }

    pub async fn put(&mut self, object: &Object) -> Result<()> {
        self.upload(self.endpoint.signed(Method::PUT, &object.key, "", true), object, 0..object.size)
            .await
            .map(drop)
    }

    /// Reads and checks the whole object, and gives the time to its first byte.
    pub async fn get(&mut self, object: &Object) -> Result<Duration> {
        let (started, mut first_byte, mut offset) = (Instant::now(), None, 0);
        let request = self.endpoint.signed(Method::GET, &object.key, "", false);
        self.exchange(request, Empty::new().boxed_unsync(), |chunk| {
            first_byte.get_or_insert_with(|| started.elapsed());
            ensure!(object.holds(offset, chunk), "{} has wrong bytes after {offset}", object.key);
            offset += chunk.len() as u64;
            Ok(())
        })
        .await?;
        ensure!(offset == object.size, "{} ended after {offset} of {} bytes", object.key, object.size);
        Ok(first_byte.unwrap_or_default())
    }

    pub async fn delete(&mut self, object: &Object) -> Result<()> {
        self.text(self.endpoint.signed(Method::DELETE, &object.key, "", false), String::new()).await.map(drop)
    }

    /// Counts the keys on the first page under `prefix`.
    pub async fn list(&mut self, prefix: &str) -> Result<usize> {
        let query = format!("list-type=2&prefix={}", utf8_percent_encode(prefix, RESERVED));
        let page = self.text(self.endpoint.signed(Method::GET, "", &query, false), String::new()).await?;
        Ok(page.matches("<Key>").count())
    }

    pub async fn put_in_parts(&mut self, object: &Object, part_size: u64) -> Result<()> {
        let (key, mut etags) = (&object.key, Vec::new());
        let upload = self.begin_upload(key).await?;
        for (start, number) in (0..object.size).step_by(part_size as usize).zip(1..) {
            let request =
                self.endpoint.signed(Method::PUT, key, &format!("partNumber={number}&{upload}"), false);
            let headers = self.upload(request, object, start..object.size.min(start + part_size)).await?;
            etags.push(headers.get("etag").context("a part has no ETag")?.to_str()?.into());
        }
        self.complete(key, &upload, &etags).await
    }

    /// Gives the parameter that names the upload.
    pub async fn begin_upload(&mut self, key: &str) -> Result<String> {
        let created =
            self.text(self.endpoint.signed(Method::POST, key, "uploads=", true), String::new()).await?;
        Ok(format!("uploadId={}", utf8_percent_encode(element(&created, "UploadId")?, RESERVED)))
    }

    /// On a connection to an endpoint that is [`copying`](Endpoint::copying). Gives the part's ETag.
    pub async fn copy_part(&mut self, key: &str, upload: &str, number: u32) -> Result<String> {
        let request = self.endpoint.signed(Method::PUT, key, &format!("partNumber={number}&{upload}"), true);
        element(&self.text(request, String::new()).await?, "ETag").map(String::from)
    }

    pub async fn complete(&mut self, key: &str, upload: &str, etags: &[String]) -> Result<()> {
        let mut parts = String::new();
        for (etag, number) in etags.iter().zip(1..) {
            write!(parts, "<Part><PartNumber>{number}</PartNumber><ETag>{etag}</ETag></Part>")?;
        }
        let parts = format!("<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>");
        let completed = self.text(self.endpoint.signed(Method::POST, key, upload, false), parts).await?;
        ensure!(!completed.contains("<Error>"), "{completed}");
        Ok(())
    }

    async fn upload(&mut self, request: Builder, object: &Object, range: Range<u64>) -> Result<HeaderMap> {
        let request = request.header("content-length", range.end - range.start);
        let frames = object.content(range).map(|chunk| Ok(Frame::data(chunk)));
        self.exchange(request, StreamBody::new(futures::stream::iter(frames)).boxed_unsync(), |_| Ok(()))
            .await
    }

    async fn text(&mut self, request: Builder, body: String) -> Result<String> {
        let mut answer = Vec::new();
        let request = request.header("content-length", body.len());
        self.exchange(request, Full::from(body).boxed_unsync(), |chunk| {
            answer.extend_from_slice(chunk);
            Ok(())
        })
        .await?;
        Ok(String::from_utf8(answer)?)
    }

    /// Sends a request that must succeed, and hands its answer to `receive`. A failure closes the connection.
    async fn exchange(
        &mut self,
        request: Builder,
        body: Body,
        mut receive: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<HeaderMap> {
        let (mut sender, mut driver) = match self.open.take() {
            Some(open) if open.used.elapsed() < MOST_IDLE => (open.sender, open.driver),
            _ => {
                let (sender, driver) = http1::handshake(self.endpoint.connect().await?).await?;
                (sender, driver.map(drop).boxed())
            }
        };
        let headers = {
            let mut answer = pin!(async {
                sender.ready().await?;
                let (head, mut body) = sender.send_request(request.body(body)?).await?.into_parts();
                if !head.status.is_success() {
                    bail!("{}: {}", head.status, String::from_utf8_lossy(&body.collect().await?.to_bytes()));
                }
                while let Some(frame) = body.frame().await {
                    frame?.data_ref().map_or(Ok(()), |chunk| receive(chunk))?;
                }
                Ok(head.headers)
            });
            tokio::select! {
                biased;
                headers = &mut answer => headers?,
                () = &mut driver => return answer.await,
            }
        };
        self.open = Some(Open { sender, driver, used: Instant::now() });
        Ok(headers)
    }
}

fn element<'a>(document: &'a str, name: &str) -> Result<&'a str> {
    let text = document.split_once(&format!("<{name}>")).and_then(|(_, rest)| rest.split('<').next());
    text.with_context(|| format!("there is no {name} in {document}"))
}
