//! A cluster for tests, and the plain things that they do with it.

pub mod disk;
mod file;
pub mod node;

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use anabranch_catalog::{
    self as catalog, BlockId, BucketId, BucketSettings, Catalog, Clock, Content, Deletion, Found, ListQuery,
    NewObject, ReplicaState, Selection, Stripes, Timestamp,
};
use anabranch_config::{MasterKey, NodeSpec, STANDARD_TIER, Tuning};
use anabranch_engine::{
    BoxError, Engine, ReadOptions, Restore, Result, Setup, Staged, VerifyCursor, WriteOptions, recover,
};
use anabranch_nodes::{BlockStore, Note, ReplicaName};
use bytes::Bytes;
use futures::{Stream, TryStreamExt, stream};
use parking_lot::Mutex;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use tempfile::TempDir;
use tokio::time::{Instant, sleep};

use crate::database;
use node::{Network, Node};

pub const GRACE: Duration = Duration::from_secs(2);
/// Longer than the sweeper's horizon trails.
pub const PAST_THE_HORIZON: Duration = Duration::from_secs(30);
pub const MIB: usize = 1 << 20;
const NODES: usize = 8;

static NOISE: LazyLock<Bytes> = LazyLock::new(|| {
    let mut noise = vec![0u8; MIB + 7];
    Pcg64Mcg::seed_from_u64(1).fill(&mut noise[..]);
    noise.repeat(40).into()
});

pub struct Rig {
    /// The first few are in the pool, and the rest can be added.
    pub nodes: Vec<Arc<Node>>,
    pub specs: Vec<NodeSpec>,
    pub tuning: Tuning,
    pub master_key: MasterKey,
    pub directory: TempDir,
    /// The URL of the catalog, unless it is SQLite.
    pub postgres: Option<String>,
    pub bucket: BucketId,
    /// How many milliseconds the wall clock is ahead.
    pub clock_error: Arc<AtomicI64>,
    /// How often a start has rebuilt the catalog.
    pub recoveries: AtomicI64,
    clock: Clock,
    rng: Mutex<Pcg64Mcg>,
    engine: Mutex<Option<Engine>>,
}

/// The bytes of value number `value`. No two values have the same.
pub fn data(value: u64, size: usize) -> Bytes {
    NOISE.slice(value as usize * 13..).slice(..size)
}

pub fn body(data: &Bytes) -> impl Stream<Item = Result<Bytes, BoxError>> + use<> {
    let chunks: Vec<_> = data.chunks(100_000).map(|chunk| Ok(data.slice_ref(chunk))).collect();
    stream::iter(chunks)
}

pub fn spec(node: usize) -> NodeSpec {
    let (name, location) = (format!("n{node}"), format!("test://node/{node}"));
    NodeSpec {
        name,
        location,
        zone: None,
        tier: STANDARD_TIER.into(),
        capacity: None,
        options: Default::default(),
    }
}

impl Rig {
    pub async fn start(nodes: usize) -> Self {
        Self::start_with(nodes, 0, |_| {}).await
    }

    /// For what only SQLite has.
    pub async fn on_sqlite(nodes: usize) -> Self {
        Self::start_with(nodes, 0, |rig| rig.postgres = None).await
    }

    pub async fn start_with(nodes: usize, seed: u64, prepare: impl FnOnce(&mut Self)) -> Self {
        let (origin, clock_error) = (Instant::now(), Arc::new(AtomicI64::new(0)));
        let mut rig = Self {
            nodes: (0..NODES).map(|_| Node::new()).collect(),
            specs: (0..nodes).map(spec).collect(),
            tuning: Tuning {
                grace_period: GRACE,
                replace_after: Duration::from_secs(20),
                snapshot_interval: Duration::from_secs(10),
                snapshots_by_time: true,
                ..Tuning::default()
            },
            master_key: MasterKey { bytes: [7; 32], supplied: false },
            directory: tempfile::tempdir().unwrap(),
            postgres: database::fresh_postgres().await,
            bucket: 0,
            clock_error: clock_error.clone(),
            clock: Clock::new(move || {
                Timestamp(1_800_000_000_000 + clock_error.load(Ordering::Relaxed)) + origin.elapsed()
            })
            .with_uptime(move || origin.elapsed()),
            rng: Mutex::new(Pcg64Mcg::seed_from_u64(seed)),
            recoveries: 0.into(),
            engine: Mutex::default(),
        };
        prepare(&mut rig);
        rig.boot().await;
        let engine = rig.engine();
        rig.bucket = engine
            .catalog()
            .create_bucket("b".into(), "owner".into(), BucketSettings::default())
            .await
            .unwrap()
            .id;
        rig
    }

    /// The same nodes and clock with an empty data directory, for a gateway that is yet to be started.
    pub fn beside(&self) -> Self {
        Self {
            nodes: self.nodes.clone(),
            specs: self.specs.clone(),
            tuning: self.tuning.clone(),
            master_key: self.master_key.clone(),
            directory: tempfile::tempdir().unwrap(),
            postgres: None,
            bucket: self.bucket,
            clock_error: self.clock_error.clone(),
            clock: self.clock.clone(),
            rng: Mutex::new(Pcg64Mcg::seed_from_u64(self.rng.lock().random())),
            recoveries: 0.into(),
            engine: Mutex::default(),
        }
    }

    pub fn restore_request(&self) -> Restore {
        Restore {
            catalog_file: self.catalog_file(),
            options: self.options(),
            connector: Arc::new(Network(self.nodes.clone())),
            nodes: self.specs.clone(),
            master_key: self.master_key.clone(),
            abandon_encrypted: false,
            accept_lost_writes: false,
            snapshot: None,
            without_log: false,
            progress: Arc::new(|_, _, _| {}),
            seed: self.rng.lock().random(),
        }
    }

    pub fn engine(&self) -> Engine {
        self.engine.lock().clone().unwrap()
    }

    pub fn catalog_file(&self) -> PathBuf {
        self.directory.path().join("catalog.db")
    }

    pub fn options(&self) -> catalog::Options {
        catalog::Options { clock: self.clock.clone(), grace: self.tuning.grace_period }
    }

    pub async fn open_catalog(&self) -> catalog::Result<Catalog> {
        database::open(self.postgres.clone(), self.catalog_file(), self.options()).await
    }

    /// Starts a gateway, which the rig's own operations do not use.
    pub async fn gateway(&self) -> Result<Engine> {
        if self.postgres.is_none() && self.tuning.commit_log && self.catalog_file().exists() {
            let recovered = recover(self.restore_request()).await?;
            self.recoveries.fetch_add(recovered.is_some().into(), Ordering::Relaxed);
        }
        let catalog = self.open_catalog().await?;
        let seed = self.rng.lock().random();
        let (connector, master_key) = (Arc::new(Network(self.nodes.clone())), self.master_key.clone());
        let (tuning, nodes) = (self.tuning.clone(), self.specs.clone());
        Engine::start(Setup { catalog, connector, master_key, seed, tuning, nodes, accounts: Vec::new() })
            .await
    }

    pub async fn boot(&self) {
        self.try_boot().await.unwrap();
    }

    pub async fn try_boot(&self) -> Result<()> {
        let engine = self.gateway().await?;
        *self.engine.lock() = Some(engine);
        Ok(())
    }

    pub async fn crash_and_restart(&self) {
        self.engine().halt().await.unwrap();
        self.boot().await;
    }

    pub async fn stage(&self, data: &Bytes) -> Result<Staged> {
        self.engine()
            .write(body(data), WriteOptions { size: Some(data.len() as u64), ..WriteOptions::default() })
            .await
    }

    pub async fn publish(&self, key: &str, etag: &str, staged: Staged) -> Result<()> {
        let (engine, size) = (self.engine(), staged.size());
        let new = NewObject {
            key: key.into(),
            size,
            etag: etag.into(),
            tier: STANDARD_TIER.into(),
            ..NewObject::default()
        };
        staged.commit(|content| engine.catalog().put_object(self.bucket, new, content)).await.map(drop)
    }

    pub async fn put(&self, key: &str, data: &Bytes) -> Result<()> {
        self.publish(key, "", self.stage(data).await?).await
    }

    pub async fn find(&self, key: &str, selection: Selection) -> Result<Found> {
        Ok(self.engine().catalog().object(self.bucket, key.into(), None, selection, true).await?)
    }

    pub async fn content(&self, key: &str) -> Content {
        self.find(key, Selection::All).await.unwrap().content.unwrap()
    }

    pub async fn read(&self, content: Content, options: ReadOptions) -> Result<Bytes> {
        let chunks: Vec<_> = self.engine().read(content, options).await?.try_collect().await?;
        Ok(chunks.concat().into())
    }

    pub async fn get(&self, key: &str) -> Result<Bytes> {
        self.read(self.find(key, Selection::All).await?.content.unwrap(), ReadOptions::default()).await
    }

    pub async fn assert_holds(&self, key: &str, data: &Bytes) {
        assert!(self.get(key).await.unwrap() == data, "{key} has other bytes");
    }

    pub async fn delete(&self, key: &str) -> Result<()> {
        let deletions = vec![Deletion { key: key.into(), ..Deletion::default() }];
        Ok(self.engine().catalog().delete_objects(self.bucket, deletions).await?.remove(0).map(drop)?)
    }

    /// The nodes that have a file of each of an object's blocks.
    pub fn holders(&self, content: &Content) -> Vec<Vec<usize>> {
        let files: Vec<_> = self.nodes.iter().map(|node| node.disk.lock().replicas()).collect();
        let holds = |node: &usize, block: BlockId| {
            files[*node].iter().any(|name| name.starts_with(&block.to_string()))
        };
        blocks_of(content)
            .into_iter()
            .map(|block| (0..NODES).filter(|node| holds(node, block)).collect())
            .collect()
    }

    /// Waits in virtual time, and fails with the last complaint if that is not enough.
    pub async fn eventually(&self, check: impl AsyncFn() -> Result<(), String>) {
        let deadline = Instant::now() + Duration::from_secs(300);
        while let Err(complaint) = check().await {
            assert!(Instant::now() < deadline, "{complaint}");
            sleep(Duration::from_secs(3)).await;
        }
    }

    /// Waits until every block has its replica count, each replica verifies, and nothing else is left on a node.
    pub async fn settle(&self) {
        self.eventually(async || {
            let outcome = self.audit().await;
            if outcome.is_err() {
                self.engine().run_now("check").await.unwrap();
            }
            outcome
        })
        .await;
    }

    /// Of several, the one that is in the pool and that the disk there says it is.
    pub async fn record_at(&self, location: &str) -> Option<catalog::Node> {
        let index = (0..NODES).find(|index| spec(*index).location == location)?;
        let found = self.nodes[index].identity().await.map(|identity| identity.node);
        let records = self.engine().catalog().nodes().await.unwrap().into_iter();
        let there = records.filter(|record| record.location == location);
        there.max_by_key(|record| (record.state != catalog::NodeState::Removed, Some(record.id) == found))
    }

    async fn audit(&self) -> Result<(), String> {
        let engine = self.engine();
        let (catalog, status) = (engine.catalog(), engine.status().await.unwrap());
        if status.repairs_queued > 0 {
            return Err(format!("repairs are queued: {status:#?}"));
        }
        let blocks =
            catalog.blocks(catalog.block_ids(BlockId::nil(), usize::MAX).await.unwrap()).await.unwrap();
        let (mut needed, mut snapshots) = (BTreeSet::new(), BTreeSet::new());
        for (index, node) in self.nodes.iter().enumerate() {
            let Some(record) = self.record_at(&spec(index).location).await else { continue };
            let copies =
                blocks.iter().flat_map(|block| block.replicas.iter().map(|replica| (block.id, replica)));
            let recorded = copies.filter(|(_, replica)| replica.node == record.id);
            let recorded: Vec<_> = recorded
                .map(|(block, replica)| ReplicaName { block, generation: replica.generation }.to_string())
                .collect();
            // An orphan whose id was made by a clock far ahead is swept only once that time has come.
            let is_due = |name: &String| {
                name.parse::<ReplicaName>()
                    .is_ok_and(|name| name.block.timestamp_ms() <= catalog.block_time().0 as u64)
            };
            let mut held = node.disk.lock().replicas();
            held.retain(|name| recorded.contains(name) || is_due(name));
            if held != recorded || record.usage.items != held.len() as u64 {
                return Err(format!(
                    "node {index} holds {held:?}, but the catalog says {recorded:?} and {:?}",
                    record.usage
                ));
            }
            if let Some(note) = node.store().read_note(Note::Snapshot).await.unwrap() {
                let manifest: serde_json::Value = serde_json::from_slice(&note).unwrap();
                let kept = [&manifest["blocks"], &manifest["previous"]["blocks"]];
                let kept = kept.into_iter().filter_map(|blocks| blocks.as_array()).flatten();
                snapshots.extend(kept.map(|block| block[0].as_str().unwrap().parse::<BlockId>().unwrap()));
            }
        }
        let everything = ListQuery { limit: usize::MAX, ..ListQuery::default() };
        for object in catalog.list_objects(self.bucket, everything).await.unwrap().entries {
            needed.extend(blocks_of(&self.content(&object.key).await));
        }
        for stripe in catalog.stripes(Stripes::All, 0, usize::MAX).await.unwrap() {
            let replicas = stripe.shards.iter().flat_map(|shard| &shard.block.replicas);
            let homes: BTreeSet<_> = replicas.filter(|it| !it.spare).map(|it| it.node).collect();
            let is_safe =
                homes.len() == stripe.shards.len() && stripe.parity + 1 == status.replicas[&stripe.tier];
            if !is_safe || stripe.living().any(|block| !needed.contains(&block.id)) {
                return Err(format!("{stripe:?} is not as it should be: {status:#?}"));
            }
            needed.extend(stripe.shards.iter().map(|shard| shard.block.id));
        }
        for block in &blocks {
            let regular: BTreeSet<_> =
                block.replicas.iter().filter(|replica| !replica.spare).map(|replica| replica.node).collect();
            let is_sound = block.replicas.iter().all(|replica| replica.state == ReplicaState::Present);
            if !needed.contains(&block.id) && !snapshots.contains(&block.id) {
                return Err(format!("nothing needs {block:?}: {status:#?}"));
            }
            // A snapshot has three copies, however few the objects have.
            let wanted = block.copies(status.replicas[&block.tier]);
            let most = if snapshots.contains(&block.id) { wanted.max(3) } else { wanted };
            if !is_sound || !(wanted..=most).contains(&regular.len()) {
                return Err(format!("{block:?} does not have its replica count: {status:#?}"));
            }
        }
        let mut cursor = Some(VerifyCursor::default());
        while let Some(next) = cursor {
            let page = engine.verify(next).await.unwrap();
            if !page.findings.is_empty() {
                return Err(format!("{:?}", page.findings));
            }
            cursor = page.next;
        }
        Ok(())
    }
}

pub fn blocks_of(content: &Content) -> Vec<BlockId> {
    match content {
        Content::Inline { .. } => Vec::new(),
        Content::Extents(extents) => extents.iter().map(|(extent, _)| extent.block).collect(),
    }
}
