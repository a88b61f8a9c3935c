//! The node server: a disk store behind signed HTTP.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anabranch_config::Secret;
use bytes::Bytes;
use futures::TryStreamExt;
use http::header::CONTENT_LENGTH;
use http::request::Parts;
use http::{HeaderValue, Request, Response, StatusCode};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::{Body, Frame, Incoming};
use serde::Serialize;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::block::{BlockCheck, MAX_STORED};
use crate::net::sendfile::FileRange;
use crate::wire::protocol::{CAPACITY, Call, MAX_MESSAGE, NODE, OUTCOME, PACKS, SUCCESS, encode_error};
use crate::wire::signature::{Signer, covers};
use crate::{BlockStore, ConnectionLimits, DiskStore, Listener, Peer, ReplicaName, StoreError};

/// Bytes of request bodies held at once. A block is whole and verified before it is written.
const MEMORY: usize = 128 << 20;
/// How long a request may wait for memory, or for the next bytes of its body.
const PATIENCE: Duration = Duration::from_secs(30);

const LIMITS: ConnectionLimits = ConnectionLimits {
    connections: 2048,
    head_timeout: Duration::from_secs(60),
    buffer: 256 << 10,
    busy: ("text/plain", "the node has too many connections"),
};

pub struct NodeServer {
    store: DiskStore,
    signer: Signer,
    memory: Semaphore,
}

type Answer = Response<UnsyncBoxBody<Bytes, StoreError>>;

enum Refusal {
    Request(StatusCode, String),
    Store(StoreError),
}

impl NodeServer {
    pub fn new(store: DiskStore, node_secret: Secret) -> Self {
        Self { store, signer: Signer::new(node_secret), memory: Semaphore::new(MEMORY) }
    }

    /// Serves until `stop`, and then until the requests in flight are answered.
    pub async fn serve(self, listener: Listener, stop: CancellationToken) {
        let server = Arc::new(self);
        listener.serve(LIMITS, stop, move |request, peer| server.clone().handle(request, peer)).await;
    }

    async fn handle(self: Arc<Self>, request: Request<Incoming>, peer: Peer) -> Answer {
        let (status, outcome, mut answer) = match self.answer(request, peer).await {
            Ok(answer) => (StatusCode::OK, SUCCESS, answer),
            Err(Refusal::Request(status, why)) => (status, "refused", whole(why)),
            Err(Refusal::Store(error)) => {
                if matches!(error, StoreError::Damaged(_) | StoreError::Unavailable(_)) {
                    tracing::warn!(%error, "a request failed");
                }
                let (status, outcome, why) = encode_error(error);
                (status, outcome, whole(why))
            }
        };
        *answer.status_mut() = status;
        answer.headers_mut().insert(OUTCOME, HeaderValue::from_static(outcome));
        answer
    }

    async fn answer(&self, request: Request<Incoming>, peer: Peer) -> Result<Answer, Refusal> {
        let (head, body) = request.into_parts();
        self.signer
            .verify(&head, SystemTime::now())
            .map_err(|why| Refusal::Request(StatusCode::FORBIDDEN, why))?;
        let call = Call::decode(&head.method, &head.uri).ok_or_else(|| malformed("method or target"))?;
        let store = self.store.as_node(json_header(&head, NODE)?, json_header(&head, CAPACITY)?);
        let store = store.packing(head.headers.contains_key(PACKS));
        let done = || whole(Bytes::new());
        Ok(match call {
            Call::Get(replica, range) => {
                let cached = if peer.tls { None } else { store.cached(replica, range.clone()) };
                if let Some((range, body)) = cached.and_then(|(file, range)| FileRange::new(file, range)) {
                    let mut answer = whole(body);
                    answer.extensions_mut().insert(range);
                    return Ok(answer);
                }
                let (length, bytes) = store.read(replica, range).await?;
                let mut answer = Response::new(StreamBody::new(bytes.map_ok(Frame::data)).boxed_unsync());
                answer.headers_mut().insert(CONTENT_LENGTH, length.into());
                answer
            }
            Call::Put(replica) => self.put(&store, replica, body).await.map(|()| done())?,
            Call::Verify(replica) => store.verify(replica).await.map(|()| done())?,
            Call::Delete => {
                let (names, _memory) = self.message(&call, &head, body).await?;
                let replicas: Vec<_> = serde_json::from_slice(&names).map_err(|_| malformed("body"))?;
                store.delete(&replicas).await.map(|()| done())?
            }
            Call::List { after, limit } => json(&store.list(after, limit).await?)?,
            Call::ReadNote(note) => whole(store.read_note(note).await?.ok_or(StoreError::Missing)?),
            Call::WriteNote(note) => {
                let (content, _memory) = self.message(&call, &head, body).await?;
                store.write_note(note, content).await.map(|()| done())?
            }
            Call::AppendLog { term, segment, offset } => {
                let (content, _memory) = self.message(&call, &head, body).await?;
                store.append_log(term, segment, offset, content).await.map(|()| done())?
            }
            Call::ListLog => json(&store.list_log().await?)?,
            Call::ReadLog(segment, offset) => whole(store.read_log(segment, offset).await?),
            Call::TrimLog => {
                let (listed, _memory) = self.message(&call, &head, body).await?;
                let segments: Vec<_> = serde_json::from_slice(&listed).map_err(|_| malformed("body"))?;
                store.trim_log(&segments).await.map(|()| done())?
            }
            Call::Status => json(&store.status().await?)?,
        })
    }

    async fn put(&self, store: &DiskStore, replica: ReplicaName, body: Incoming) -> Result<(), Refusal> {
        let (mut check, mut verdict) = (BlockCheck::new(replica.block), Ok(()));
        let inspect = |piece: &Bytes| {
            if verdict.is_ok() {
                verdict = check.push(piece.clone());
            }
        };
        let (pieces, _memory) = self.receive(body, MAX_STORED, inspect).await?;
        verdict.and_then(|()| check.finish()).map_err(StoreError::from)?;
        Ok(store.put_pieces(replica, pieces).await?)
    }

    async fn message(
        &self,
        call: &Call,
        head: &Parts,
        body: Incoming,
    ) -> Result<(Bytes, SemaphorePermit<'_>), Refusal> {
        let (pieces, memory) = self.receive(body, MAX_MESSAGE, |_| ()).await?;
        let message = pieces.concat();
        if call.signs_body() && !covers(head, &message) {
            return Err(Refusal::Request(
                StatusCode::FORBIDDEN,
                "the body is not the one that was signed".into(),
            ));
        }
        Ok((message.into(), memory))
    }

    /// `inspect` sees each piece as it arrives, while it is still in the processor's cache.
    async fn receive(
        &self,
        mut body: Incoming,
        limit: u64,
        mut inspect: impl FnMut(&Bytes),
    ) -> Result<(Vec<Bytes>, SemaphorePermit<'_>), Refusal> {
        let length = body.size_hint().exact().filter(|&length| length <= limit);
        let booking = self.memory.acquire_many(length.ok_or_else(|| malformed("length"))? as u32);
        let Ok(Ok(memory)) = timeout(PATIENCE, booking).await else {
            return Err(StoreError::Unavailable("the node's disk is too far behind".into()).into());
        };
        let mut pieces = Vec::new();
        while let Some(frame) = timeout(PATIENCE, body.frame()).await.map_err(|_| malformed("body"))? {
            pieces.extend(frame.map_err(|_| malformed("body"))?.into_data().inspect(&mut inspect));
        }
        Ok((pieces, memory))
    }
}

impl From<StoreError> for Refusal {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}

fn malformed(part: &str) -> Refusal {
    Refusal::Request(StatusCode::BAD_REQUEST, format!("the node cannot use the request's {part}"))
}

fn json_header<T: serde::de::DeserializeOwned>(
    head: &Parts,
    name: http::HeaderName,
) -> Result<Option<T>, Refusal> {
    let value = head.headers.get(&name).map(|value| serde_json::from_slice(value.as_bytes()));
    value.transpose().map_err(|_| malformed(name.as_str()))
}

fn whole(content: impl Into<Bytes>) -> Answer {
    Response::new(Full::new(content.into()).map_err(|never| match never {}).boxed_unsync())
}

fn json(value: &impl Serialize) -> Result<Answer, StoreError> {
    serde_json::to_vec(value).map(whole).map_err(|error| StoreError::Unavailable(error.to_string()))
}
