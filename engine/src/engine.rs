//! The handle of the engine, and the state that its parts share.

use std::sync::Arc;

use anabranch_catalog::{Catalog, Timestamp};
use anabranch_config::Tuning;
use anabranch_metrics::Metrics;
use anabranch_nodes::{BlockId, Connect};
use anabranch_placement::Orderings;
use parking_lot::Mutex;
use rand::RngExt;
use rand_pcg::Pcg64Mcg;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::Key;
use crate::pool::view::Pool;
use crate::state::board::Board;
use crate::state::control::Control;
use crate::state::counts::Counts;
use crate::state::journal::Journal;
use crate::state::log::LogBoard;
use crate::state::memory::Budget;
use crate::state::uses::KeyUses;

/// Cheap to clone.
#[derive(Clone)]
pub struct Engine(pub(crate) Arc<Core>);

pub(crate) struct Core {
    pub catalog: Catalog,
    pub connector: Arc<dyn Connect>,
    pub tuning: Tuning,
    pub orderings: Orderings,
    pub master: Key,
    /// Tells this process from other gateways, and from its own earlier runs.
    pub gateway: String,
    pub pool: Pool,
    pub memory: Budget,
    pub control: Control,
    pub journal: Journal,
    pub board: Board,
    pub log: LogBoard,
    pub metrics: Metrics,
    pub counts: Counts,
    pub key_uses: KeyUses,
    pub rng: Mutex<Pcg64Mcg>,
    /// Work that outlives its request, and that a stop waits for.
    pub followups: TaskTracker,
    pub stopping: CancellationToken,
    pub stopped: CancellationToken,
}

impl Engine {
    pub fn catalog(&self) -> &Catalog {
        &self.0.catalog
    }

    pub fn now(&self) -> Timestamp {
        self.0.catalog.now()
    }

    /// Tells this cluster from others, and gives nothing away.
    pub fn cluster_mark(&self) -> String {
        let digest = ring::digest::digest(&ring::digest::SHA256, self.0.pool.view().cluster.id.as_bytes());
        hex::encode(&digest.as_ref()[..16])
    }

    pub fn master_key(&self) -> &Key {
        &self.0.master
    }

    pub fn metrics(&self) -> &Metrics {
        &self.0.metrics
    }

    pub(crate) fn new_block_id(&self) -> BlockId {
        BlockId::from_parts(self.0.catalog.block_time().0.unsigned_abs(), self.0.rng.lock().random())
    }

    /// Runs work in the background until it ends or the engine has stopped.
    pub(crate) fn follow_up(&self, work: impl Future<Output = ()> + Send + 'static) {
        // A value that is dropped while the runtime shuts down has nowhere to send its work.
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            self.0.followups.spawn_on(self.0.stopped.clone().run_until_cancelled_owned(work), &runtime);
        }
    }
}
