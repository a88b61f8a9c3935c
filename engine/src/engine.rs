//! Starting and stopping the engine, and the state that its parts share.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anabranch_catalog::{Catalog, Cluster, Error as CatalogError, Timestamp};
use anabranch_config::{AccountSpec, LOST_MASTER_KEY, MasterKey, NodeSpec, Tuning};
use anabranch_metrics::Metrics;
use anabranch_nodes::{BlockId, Connect};
use anabranch_placement::Orderings;
use parking_lot::Mutex;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::control::Control;
use crate::decisions::Journal;
use crate::jobs::{self, Board};
use crate::memory::Budget;
use crate::pool::{Pool, SUPERSEDED, SUPERSEDED_REMEDY};
use crate::{Error, Key, Result};

/// How long a stop waits for copies that are still on their way to slow nodes.
const STOP_PATIENCE: Duration = Duration::from_secs(5);

/// Cheap to clone.
#[derive(Clone)]
pub struct Engine(pub(crate) Arc<Core>);

pub struct Setup {
    /// It also supplies the clock and the grace period.
    pub catalog: Catalog,
    pub connector: Arc<dyn Connect>,
    pub master_key: MasterKey,
    /// Of block ids and placement. It must differ between any two runs on one cluster.
    pub seed: u128,
    pub tuning: Tuning,
    /// Added to those that the catalog has.
    pub nodes: Vec<NodeSpec>,
    pub accounts: Vec<AccountSpec>,
}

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
    pub metrics: Metrics,
    pub counts: Counts,
    pub rng: Mutex<Pcg64Mcg>,
    /// Work that outlives its request, and that a stop waits for.
    pub followups: TaskTracker,
    pub stopping: CancellationToken,
    pub stopped: CancellationToken,
}

/// What this process has done since it started.
#[derive(Default)]
pub(crate) struct Counts {
    pub read_bytes: Count,
    pub written_bytes: Count,
    pub duplicate_bytes: Count,
    pub hedges: Count,
    pub rescues: Count,
    pub damaged_replicas: Count,
    pub repaired_bytes: Count,
    pub rebalanced_bytes: Count,
    pub scrubbed_bytes: Count,
    pub deleted_replicas: Count,
}

#[derive(Default)]
pub(crate) struct Count(AtomicU64);

impl Engine {
    /// Brings the catalog up to date with the settings, meets the nodes, and starts the jobs.
    pub async fn start(setup: Setup) -> Result<Self> {
        let catalog = setup.catalog.clone();
        match Self::open(setup).await {
            Ok(engine) => {
                jobs::start(&engine);
                Ok(engine)
            }
            Err(error) => catalog.close().await.map_err(Error::from).and(Err(error)),
        }
    }

    /// Stops the jobs, saves what was learnt, snapshots the catalog and closes it.
    pub async fn shutdown(&self) -> Result<()> {
        self.0.stopping.cancel();
        self.0.followups.close();
        // What does not finish is recorded as intended, and repair takes it up.
        let _ = tokio::time::timeout(STOP_PATIENCE, self.0.followups.wait()).await;
        if self.0.catalog.halted().is_none() {
            jobs::finish(self).await;
        }
        self.halt().await
    }

    /// Stops at once and saves nothing, which leaves the cluster as a crash would.
    pub async fn halt(&self) -> Result<()> {
        self.0.stopping.cancel();
        self.0.stopped.cancel();
        Ok(self.0.catalog.close().await?)
    }

    pub fn catalog(&self) -> &Catalog {
        &self.0.catalog
    }

    pub fn now(&self) -> Timestamp {
        self.0.catalog.now()
    }

    pub fn master_key(&self) -> &Key {
        &self.0.master
    }

    pub fn metrics(&self) -> &Metrics {
        &self.0.metrics
    }

    /// Everything but the jobs.
    async fn open(setup: Setup) -> Result<Self> {
        let Setup { catalog, connector, master_key, seed, tuning, nodes, accounts } = setup;
        let orderings =
            Orderings::parse(&tuning.weight_orderings).map_err(|error| Error::Refused(error.to_string()))?;
        let mut rng = Pcg64Mcg::from_seed(seed.rotate_left(1).to_le_bytes());
        rng.advance(8);
        let cluster = found(&catalog, &master_key, format!("{:032x}", rng.random::<u128>())).await?;
        let engine = Self(Arc::new(Core {
            master: Key::from(master_key.bytes),
            gateway: format!("{:016x}", rng.random::<u64>()),
            pool: Pool::new(cluster),
            memory: Budget::new(tuning.memory_budget),
            control: Control::new(&tuning),
            journal: Journal::default(),
            board: Board::default(),
            metrics: Metrics::default(),
            counts: Counts::default(),
            rng: Mutex::new(rng),
            followups: TaskTracker::new(),
            stopping: CancellationToken::new(),
            stopped: CancellationToken::new(),
            catalog,
            connector,
            tuning,
            orderings,
        }));
        let takes_over = engine.refresh().await?.cluster.take_over;
        engine.refuse_if_superseded()?;
        let new = engine.configure_nodes(nodes).await?;
        if takes_over {
            engine.take_over().await?;
        }
        engine.configure_accounts(accounts).await?;
        engine.recall().await?;
        engine.meet_nodes().await;
        engine.refuse_if_superseded()?;
        engine.settle_pool(new).await?;
        Ok(engine)
    }

    fn refuse_if_superseded(&self) -> Result<()> {
        match self.0.catalog.halted() {
            Some(SUPERSEDED) => Err(superseded()),
            _ => Ok(()),
        }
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

impl Count {
    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Ordering::Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

/// Gives a new catalog its cluster, and holds the master key against an existing one's.
async fn found(catalog: &Catalog, master_key: &MasterKey, id: String) -> Result<Cluster> {
    let (master, supplied) = (Key::from(master_key.bytes), master_key.supplied);
    let update = Cluster::update(catalog, move |cluster| {
        if cluster.id.is_empty() {
            cluster.id.clone_from(&id);
            cluster.key_check = master.wrap(&Key::generate());
        }
        cluster.key_held |= supplied;
        check_key(cluster, &master)
    });
    Ok(update.await?)
}

/// Refuses a catalog on which [`Engine::start`] would fail, whatever the nodes say.
pub fn refuse_unusable_catalog(cluster: &Cluster, master_key: &MasterKey) -> Result<()> {
    check_key(cluster, &Key::from(master_key.bytes))?;
    if cluster.superseded.is_some() && !cluster.take_over { Err(superseded()) } else { Ok(()) }
}

fn check_key(cluster: &Cluster, master: &Key) -> Result<(), CatalogError> {
    master.unwrap(&cluster.key_check).map(drop).map_err(|_| {
        CatalogError::Refused(format!(
            "the master key is not the one that this catalog was made with; set ANABRANCH_MASTER_KEY to that one. \
             {LOST_MASTER_KEY}"
        ))
    })
}

fn superseded() -> Error {
    Error::Refused(format!("{SUPERSEDED}. {SUPERSEDED_REMEDY}"))
}
