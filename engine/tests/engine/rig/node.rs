//! A node behind a link that can be slow, down or stalled, and that can park calls to force a race.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anabranch_config::NodeSpec;
use anabranch_nodes::log::{LogListing, Segment, SegmentName};
use anabranch_nodes::{
    BlockStore, ByteStream, Connect, DiskStore, Identity, Listed, NodeStatus, Note, ReplicaName, StoreError,
};
use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until};

use super::disk::Disk;

pub struct Node {
    pub disk: Arc<Mutex<Disk>>,
    store: Mutex<DiskStore>,
    link: watch::Sender<Link>,
    /// Counts the calls that have been parked.
    parked: watch::Sender<usize>,
    /// When the link has sent all that it was given.
    free_at: Mutex<Instant>,
    /// Changes that it has taken from a gateway of an earlier epoch than its own.
    pub trespasses: AtomicU64,
}

#[derive(Clone, Copy, Default)]
pub struct Link {
    pub down: bool,
    /// Calls wait, and take effect afterwards even if the caller has given up.
    pub stalled: bool,
    pub parks: Option<Call>,
    /// Bytes a second.
    pub rate: Option<f64>,
    pub latency: Duration,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Call {
    Put,
    Delete,
    WriteNote,
    AppendLog,
    List,
    Other,
}

/// Finds nodes by the number at the end of their location.
pub struct Network(pub Vec<Arc<Node>>);

struct Connection(Arc<Node>, Option<Identity>);

impl Node {
    pub fn new() -> Arc<Self> {
        let disk = Arc::new(Mutex::new(Disk::default()));
        disk.lock().capacity = 1 << 40;
        let store = Mutex::new(DiskStore::new(Arc::new(Disk::mount(&disk))));
        let (link, parked) = (watch::Sender::default(), watch::Sender::default());
        Arc::new(Self {
            disk,
            store,
            link,
            parked,
            free_at: Mutex::new(Instant::now()),
            trespasses: 0.into(),
        })
    }

    pub fn set(&self, change: impl FnOnce(&mut Link)) {
        self.link.send_modify(change);
    }

    /// Does something to the disk that a restart of the node follows.
    pub fn reboot(&self, event: impl FnOnce(&mut Disk)) {
        event(&mut self.disk.lock());
        *self.store.lock() = DiskStore::new(Arc::new(Disk::mount(&self.disk)));
    }

    pub async fn until_parked(&self) {
        self.parked.subscribe().wait_for(|calls| *calls > 0).await.unwrap();
    }

    /// The store itself, whatever the link does.
    pub fn store(&self) -> DiskStore {
        self.store.lock().clone()
    }

    pub async fn identity(&self) -> Option<Identity> {
        let note = self.store().read_note(Note::Identity).await.unwrap_or_default();
        Identity::parse(note.as_deref()).ok().flatten()
    }

    async fn pass(&self, call: Call, bytes: usize) -> Result<(), StoreError> {
        if self.link.borrow().parks == Some(call) {
            self.parked.send_modify(|calls| *calls += 1);
        }
        let link =
            *self.link.subscribe().wait_for(|link| !link.stalled && link.parks != Some(call)).await.unwrap();
        if let Some(rate) = link.rate.filter(|_| bytes > 0) {
            let sent = {
                // Timers tick in milliseconds; the slack keeps their rounding from slowing the link.
                let mut free_at = self.free_at.lock();
                *free_at = (*free_at).max(Instant::now() - Duration::from_millis(1))
                    + Duration::from_secs_f64(bytes as f64 / rate);
                *free_at
            };
            sleep_until(sent).await;
        }
        if link.down { Err(StoreError::Unavailable("the link is down".into())) } else { Ok(()) }
    }
}

impl Connection {
    async fn call<T: Send + 'static, F>(
        &self,
        call: Call,
        bytes: usize,
        run: impl FnOnce(DiskStore) -> F + Send + 'static,
    ) -> Result<T, StoreError>
    where
        F: Future<Output = Result<T, StoreError>> + Send,
    {
        let (node, expected) = (self.0.clone(), self.1.clone());
        let served = tokio::spawn(async move {
            let latency = node.link.borrow().latency;
            if !latency.is_zero() {
                sleep(latency).await;
            }
            node.pass(call, bytes).await?;
            let epoch = expected.as_ref().map_or(0, |identity| identity.epoch);
            let is_fenced = async || node.identity().await.is_some_and(|own| own.epoch > epoch);
            let was_fenced = !matches!(call, Call::List | Call::Other) && is_fenced().await;
            let outcome = run(node.store().as_node(expected, None)).await;
            if was_fenced && outcome.is_ok() && is_fenced().await {
                node.trespasses.fetch_add(1, Ordering::Relaxed);
            }
            outcome
        });
        served.await.unwrap_or_else(|_| Err(StoreError::Unavailable("the test is over".into())))
    }
}

#[async_trait]
impl BlockStore for Connection {
    async fn put(&self, replica: ReplicaName, block: Bytes) -> Result<(), StoreError> {
        self.call(Call::Put, block.len(), move |store| async move { store.put(replica, block).await }).await
    }

    async fn get(&self, replica: ReplicaName, range: Range<u64>) -> Result<ByteStream, StoreError> {
        let stored =
            self.call(Call::Other, 0, move |store| async move { store.get(replica, range).await }).await?;
        let packets = stored.map_ok(|bytes| {
            let packets: Vec<_> = bytes.chunks(50_000).map(|packet| Ok(bytes.slice_ref(packet))).collect();
            stream::iter(packets)
        });
        let node = self.0.clone();
        let send = move |packet: Bytes| {
            let node = node.clone();
            async move { node.pass(Call::Other, packet.len()).await.map(|()| packet) }
        };
        Ok(packets.try_flatten().and_then(send).boxed())
    }

    async fn delete(&self, replicas: &[ReplicaName]) -> Result<(), StoreError> {
        let replicas = replicas.to_vec();
        self.call(Call::Delete, 0, |store| async move { store.delete(&replicas).await }).await
    }

    async fn list(&self, after: Option<ReplicaName>, limit: usize) -> Result<Vec<Listed>, StoreError> {
        self.call(Call::List, 0, move |store| async move { store.list(after, limit).await }).await
    }

    async fn verify(&self, replica: ReplicaName) -> Result<(), StoreError> {
        self.call(Call::Other, 0, move |store| async move { store.verify(replica).await }).await
    }

    async fn read_note(&self, note: Note) -> Result<Option<Bytes>, StoreError> {
        self.call(Call::Other, 0, move |store| async move { store.read_note(note).await }).await
    }

    async fn write_note(&self, note: Note, content: Bytes) -> Result<(), StoreError> {
        self.call(Call::WriteNote, content.len(), move |store| async move {
            store.write_note(note, content).await
        })
        .await
    }

    async fn append_log(
        &self,
        term: u64,
        name: SegmentName,
        offset: u64,
        content: Bytes,
    ) -> Result<(), StoreError> {
        self.call(Call::AppendLog, content.len(), move |store| async move {
            store.append_log(term, name, offset, content).await
        })
        .await
    }

    async fn list_log(&self) -> Result<Option<LogListing>, StoreError> {
        self.call(Call::Other, 0, |store| async move { store.list_log().await }).await
    }

    async fn read_log(&self, name: SegmentName, offset: u64) -> Result<Bytes, StoreError> {
        self.call(Call::Other, 0, move |store| async move { store.read_log(name, offset).await }).await
    }

    async fn trim_log(&self, segments: &[Segment]) -> Result<(), StoreError> {
        let segments = segments.to_vec();
        self.call(Call::WriteNote, 0, |store| async move { store.trim_log(&segments).await }).await
    }

    async fn status(&self) -> Result<NodeStatus, StoreError> {
        self.call(Call::Other, 0, |store| async move { store.status().await }).await
    }
}

#[async_trait]
impl Connect for Network {
    async fn connect(
        &self,
        spec: &NodeSpec,
        expected: Option<&Identity>,
    ) -> Result<Arc<dyn BlockStore>, StoreError> {
        let index: usize = spec.location.rsplit('/').next().unwrap().parse().unwrap();
        Ok(Arc::new(Connection(self.0[index].clone(), expected.cloned())))
    }
}
