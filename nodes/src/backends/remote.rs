//! The store of a node that is reached through its node server.

use std::error::Error;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, SystemTime};

use anabranch_config::NodeSpec;
use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use http::header::HOST;
use http::uri::{Authority, Scheme};
use http::{HeaderMap, Request, Uri};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper_util::client::legacy::Client;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use rustls::ClientConfig;
use serde::de::DeserializeOwned;

use crate::format::identity::{FIRST_FORMAT, admit_change, succeed};
use crate::log::{LOG, LogListing, Segment, SegmentName};
use crate::wire::protocol::{
    CAPACITY, Call, MAX_BATCH, MAX_MESSAGE, NODE, OUTCOME, PACKS, SUCCESS, decode_error,
};
use crate::wire::signature::Signer;
use crate::{BlockStore, ByteStream, FENCE, Identity, Listed, NodeStatus, Note, ReplicaName, StoreError};

/// Well under the time after which a node closes an idle connection.
const IDLE: Duration = Duration::from_secs(20);
const IDLE_CONNECTIONS: usize = 32;
/// Each read from the socket pins a buffer of this size, however little it brings.
const READ_BUFFER: usize = 192 << 10;

pub(crate) struct RemoteStore {
    client: Client<anabranch_tls::Connector, Full<Bytes>>,
    scheme: Scheme,
    authority: Authority,
    /// Those that every request carries.
    headers: HeaderMap,
    signer: Arc<Signer>,
    expected: Option<Identity>,
    /// Whether its last status said that the server enforces its epoch.
    is_fenced: AtomicBool,
}

impl RemoteStore {
    pub(crate) fn new(
        spec: &NodeSpec,
        expected: Option<&Identity>,
        signer: Arc<Signer>,
        tls: ClientConfig,
        may_pack: bool,
    ) -> Result<Self, StoreError> {
        let url: Uri = spec.location.parse().map_err(unavailable)?;
        let authority = url.authority().ok_or_else(|| unavailable("the node's URL has no host"))?.clone();
        let mut headers = HeaderMap::new();
        headers.insert(HOST, authority.as_str().parse().map_err(unavailable)?);
        if let Some(identity) = expected {
            let json = serde_json::to_string(identity).map_err(unavailable)?;
            headers.insert(NODE, json.parse().map_err(unavailable)?);
        }
        headers.extend(spec.capacity.map(|bytes| (CAPACITY, bytes.into())));
        headers.extend(may_pack.then(|| (PACKS, 1.into())));

        let connector = anabranch_tls::connector(tls, |tcp| tcp.set_keepalive(Some(IDLE)));
        let client = Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(IDLE)
            .pool_max_idle_per_host(IDLE_CONNECTIONS)
            .http1_max_buf_size(READ_BUFFER)
            .build(connector);
        let (scheme, expected) = (url.scheme().cloned().unwrap_or(Scheme::HTTP), expected.cloned());
        Ok(Self { client, scheme, authority, headers, signer, expected, is_fenced: AtomicBool::new(false) })
    }

    /// As the node's disk has it. A server of the first release leaves the epoch out of its status.
    async fn stored_identity(&self) -> Result<Option<Identity>, StoreError> {
        Identity::parse(self.read_note(Note::Identity).await?.as_deref())
    }

    /// Stands in for the fence of a server that has none.
    async fn check_epoch(&self) -> Result<(), StoreError> {
        if self.is_fenced.load(Ordering::Relaxed) {
            return Ok(());
        }
        admit_change(self.stored_identity().await?.as_ref(), self.expected.as_ref())
    }

    async fn send(&self, call: Call, body: Bytes) -> Result<Incoming, StoreError> {
        let response = match self.client.request(self.request(&call, &body)?).await {
            // The node may have closed a pooled connection just now. Every call can be repeated.
            Err(error) if !error.is_connect() => self.client.request(self.request(&call, &body)?).await,
            first => first,
        };
        let (head, body) = response.map_err(unavailable)?.into_parts();
        match head.headers.get(OUTCOME) {
            Some(outcome) if outcome == SUCCESS => Ok(body),
            Some(outcome) => {
                Err(decode_error(outcome.as_bytes(), String::from_utf8_lossy(&collect(body).await?).into()))
            }
            None => Err(unavailable(format!(
                "it is overloaded, or is no node server: it answered {}",
                head.status
            ))),
        }
    }

    async fn fetch<T: DeserializeOwned>(&self, call: Call) -> Result<T, StoreError> {
        serde_json::from_slice(&collect(self.send(call, Bytes::new()).await?).await?).map_err(unavailable)
    }

    fn request(&self, call: &Call, body: &Bytes) -> Result<Request<Full<Bytes>>, StoreError> {
        let (method, target) = call.encode();
        let uri = Uri::builder()
            .scheme(self.scheme.clone())
            .authority(self.authority.clone())
            .path_and_query(target);
        let (mut head, ()) = Request::new(()).into_parts();
        (head.method, head.uri, head.headers) =
            (method, uri.build().map_err(unavailable)?, self.headers.clone());
        self.signer
            .sign(&mut head, call.signs_body().then_some(body), SystemTime::now())
            .ok_or_else(|| unavailable("the request cannot be signed"))?;
        Ok(Request::from_parts(head, Full::new(body.clone())))
    }
}

#[async_trait]
impl BlockStore for RemoteStore {
    async fn put(&self, replica: ReplicaName, block: Bytes) -> Result<(), StoreError> {
        self.send(Call::Put(replica), block).await.map(drop)
    }

    async fn get(&self, replica: ReplicaName, range: Range<u64>) -> Result<ByteStream, StoreError> {
        let body = self.send(Call::Get(replica, range), Bytes::new()).await?;
        Ok(body.into_data_stream().map_err(unavailable).boxed())
    }

    async fn delete(&self, replicas: &[ReplicaName]) -> Result<(), StoreError> {
        for batch in replicas.chunks(MAX_BATCH) {
            self.check_epoch().await?;
            self.send(Call::Delete, serde_json::to_vec(batch).map_err(unavailable)?.into())
                .await
                .map(drop)?;
        }
        Ok(())
    }

    async fn list(&self, after: Option<ReplicaName>, limit: usize) -> Result<Vec<Listed>, StoreError> {
        let mut all = Vec::<Listed>::new();
        loop {
            let after = all.last().map(|last| last.replica).or(after);
            let wanted = limit.saturating_sub(all.len()).min(MAX_BATCH);
            let page: Vec<_> = self.fetch(Call::List { after, limit: wanted }).await?;
            all.extend_from_slice(&page);
            if page.len() < wanted || all.len() >= limit {
                return Ok(all);
            }
        }
    }

    async fn verify(&self, replica: ReplicaName) -> Result<(), StoreError> {
        self.send(Call::Verify(replica), Bytes::new()).await.map(drop)
    }

    async fn read_note(&self, note: Note) -> Result<Option<Bytes>, StoreError> {
        match self.send(Call::ReadNote(note), Bytes::new()).await {
            Err(StoreError::Missing) => Ok(None),
            answer => collect(answer?).await.map(Some),
        }
    }

    async fn write_note(&self, note: Note, mut content: Bytes) -> Result<(), StoreError> {
        match note {
            Note::Identity if !self.is_fenced.load(Ordering::Relaxed) => {
                let known = self.status().await.map_or(FIRST_FORMAT, |status| status.format);
                let found = Identity::parse(self.read_note(note).await?.as_deref()).ok().flatten();
                content = succeed(found.as_ref(), &content, known)?;
            }
            Note::Progress | Note::Snapshot => self.check_epoch().await?,
            Note::Identity | Note::Probe => {}
        }
        self.send(Call::WriteNote(note), content).await.map(drop)
    }

    async fn append_log(
        &self,
        term: u64,
        segment: SegmentName,
        offset: u64,
        content: Bytes,
    ) -> Result<(), StoreError> {
        self.send(Call::AppendLog { term, segment, offset }, content).await.map(drop)
    }

    async fn list_log(&self) -> Result<Option<LogListing>, StoreError> {
        match self.fetch(Call::ListLog).await {
            // A server of an earlier release does not know the call.
            Err(_) if !self.status().await?.capabilities.contains(LOG) => Ok(None),
            listing => listing,
        }
    }

    async fn read_log(&self, segment: SegmentName, offset: u64) -> Result<Bytes, StoreError> {
        collect(self.send(Call::ReadLog(segment, offset), Bytes::new()).await?).await
    }

    async fn trim_log(&self, segments: &[Segment]) -> Result<(), StoreError> {
        self.send(Call::TrimLog, serde_json::to_vec(segments).map_err(unavailable)?.into()).await.map(drop)
    }

    async fn status(&self) -> Result<NodeStatus, StoreError> {
        let mut status: NodeStatus = self.fetch(Call::Status).await?;
        let is_fenced = status.capabilities.contains(FENCE);
        self.is_fenced.store(is_fenced, Ordering::Relaxed);
        if !is_fenced && status.identity.is_some() {
            status.identity = self.stored_identity().await?;
        }
        Ok(status)
    }
}

async fn collect(body: Incoming) -> Result<Bytes, StoreError> {
    Ok(Limited::new(body, MAX_MESSAGE as usize).collect().await.map_err(unavailable)?.to_bytes())
}

/// Gives the innermost cause, such as "Connection refused"; the outer ones say only where it struck.
fn unavailable(error: impl Into<Box<dyn Error + Send + Sync>>) -> StoreError {
    let error = error.into();
    let causes = std::iter::successors(error.source(), |&cause| cause.source());
    StoreError::Unavailable(causes.last().map_or_else(|| error.to_string(), ToString::to_string))
}
