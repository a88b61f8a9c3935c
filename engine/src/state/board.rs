//! What the jobs share with each other and with requests.

use std::collections::{BTreeMap, HashSet};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use anabranch_catalog::{BlockId, Catalog, NodeId, Replica};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use utoipa::ToSchema;

use super::progress::{Progress, Reading};
use super::setbacks::Setbacks;

/// Damaged replicas that wait to be looked at. Any more are left for the scrub that those set off.
const SUSPECT_LIMIT: usize = 1024;

#[derive(Default)]
pub(crate) struct Board {
    pub(crate) reports: Mutex<BTreeMap<&'static str, JobReport>>,
    pub(crate) progress: Mutex<Reading>,
    /// The catalog as fenced by the lease, while this gateway runs the cluster's jobs.
    pub(crate) lead: Mutex<Option<Catalog>>,
    pub setbacks: Setbacks,
    /// Cuts every job's wait short.
    pub(crate) wake: Notify,
    pub(crate) nodes_changed: Mutex<bool>,
    pub(crate) suspects: Mutex<Vec<(BlockId, Replica)>>,
    /// Blocks whose replicas a job is changing.
    working: Mutex<HashSet<BlockId>>,
    /// How many copies that make up for missing ones are on their way to each node.
    arriving: Mutex<BTreeMap<NodeId, u32>>,
    /// Held by a step of repair that has work. In a shared catalog, what it has claimed is no longer due.
    pub(crate) repairing: tokio::sync::Mutex<()>,
    pub(crate) audit_requested: AtomicBool,
    /// Held while a snapshot is taken or read. It has the catalog's count of changes when the last one began.
    pub snapshot: tokio::sync::Mutex<Option<u64>>,
    /// How often its spare copies have been looked at.
    pub spreadings: AtomicUsize,
    /// Why the last snapshot failed, if it did.
    pub snapshot_failure: Mutex<Option<SnapshotFailure>>,
}

#[derive(Clone)]
pub(crate) struct SnapshotFailure {
    pub reason: String,
    pub lacks_room: bool,
}

/// The sole right among this gateway's jobs to change a block's replicas.
pub(crate) struct Working<'a>(&'a Board, BlockId);

/// Counts a copy as on its way to a node for as long as it lives.
pub(crate) struct Arriving<'a>(&'a Board, pub NodeId);

impl Board {
    /// Has `choose` pick a node, knowing how many copies are on their way to each.
    pub fn send_copy(
        &self,
        choose: impl FnOnce(BTreeMap<NodeId, u32>) -> Option<NodeId>,
    ) -> Option<Arriving<'_>> {
        let mut arriving = self.arriving.lock();
        let node = choose(arriving.clone())?;
        *arriving.entry(node).or_default() += 1;
        Some(Arriving(self, node))
    }

    /// A node has come, gone or changed, so repairs that were put off may now be possible.
    pub fn nodes_changed(&self) {
        *self.nodes_changed.lock() = true;
        self.wake.notify_waiters();
    }

    pub fn request_audit(&self) {
        self.audit_requested.store(true, Ordering::Relaxed);
    }

    /// A replica that is recorded as present has failed a read.
    pub fn suspect(&self, block: BlockId, replica: Replica) {
        let mut suspects = self.suspects.lock();
        if suspects.len() < SUSPECT_LIMIT && !suspects.contains(&(block, replica)) {
            suspects.push((block, replica));
        }
    }

    pub fn work_on_all(&self, blocks: impl IntoIterator<Item = BlockId>) -> Option<Vec<Working<'_>>> {
        blocks.into_iter().map(|block| self.work_on(block)).collect()
    }

    pub fn work_on(&self, block: BlockId) -> Option<Working<'_>> {
        let is_free = self.working.lock().insert(block);
        is_free.then(|| Working(self, block))
    }
}

impl Drop for Arriving<'_> {
    fn drop(&mut self) {
        self.0.arriving.lock().entry(self.1).and_modify(|count| *count -= 1);
    }
}

impl Drop for Working<'_> {
    fn drop(&mut self) {
        self.0.working.lock().remove(&self.1);
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct JobReport {
    pub name: String,
    pub description: String,
    pub paused: bool,
    pub pausable: bool,
    /// Whether it runs on another gateway.
    pub elsewhere: bool,
    /// What it is working on, if anything.
    pub doing: Option<String>,
    /// How far its long work has come, if it has any. That of `census` is that of all drains.
    pub progress: Option<Progress>,
    /// Milliseconds since the epoch.
    pub last_run_ms: Option<i64>,
    /// Why its last step failed, if it did.
    pub error: Option<String>,
}
