//! Starting and stopping the engine.

use std::sync::Arc;
use std::time::Duration;

use anabranch_catalog::{Catalog, Cluster, Error as CatalogError};
use anabranch_config::{AccountSpec, LOST_MASTER_KEY, MasterKey, NodeSpec, Tuning};
use anabranch_metrics::Metrics;
use anabranch_nodes::{Connect, Filesystem, LocalFilesystem};
use anabranch_placement::Orderings;
use parking_lot::Mutex;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::engine::Core;
use crate::jobs::runner;
use crate::jobs::snapshot::SNAPSHOT;
use crate::membership::epoch::{SUPERSEDED, SUPERSEDED_REMEDY};
use crate::pool::view::Pool;
use crate::state::board::Board;
use crate::state::control::Control;
use crate::state::counts::Counts;
use crate::state::journal::Journal;
use crate::state::log::LogBoard;
use crate::state::memory::Budget;
use crate::state::uses::KeyUses;
use crate::{Engine, Error, Key, Result};

/// How long a stop waits for copies that are still on their way to slow nodes.
const STOP_PATIENCE: Duration = Duration::from_secs(5);
/// How long a start waits for a snapshot. A larger catalog is served meanwhile.
const ANCHOR_PATIENCE: Duration = Duration::from_secs(10);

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

impl Engine {
    /// Brings the catalog up to date with the settings, meets the nodes, and starts the jobs.
    pub async fn start(setup: Setup) -> Result<Self> {
        let catalog = setup.catalog.clone();
        match Self::open(setup).await {
            Ok(engine) => {
                if !catalog.is_shared() {
                    engine.start_log().await;
                }
                runner::start(&engine);
                Ok(engine)
            }
            Err(error) => catalog.close().await.map_err(Error::from).and(Err(error)),
        }
    }

    /// Stops the jobs, saves what was learnt, sees to it that the nodes have all of the catalog, and closes it.
    pub async fn shutdown(&self) -> Result<()> {
        self.0.stopping.cancel();
        self.0.followups.close();
        // What does not finish is recorded as intended, and repair takes it up.
        let _ = tokio::time::timeout(STOP_PATIENCE, self.0.followups.wait()).await;
        if self.0.catalog.halted().is_none() {
            runner::finish(self).await;
        }
        self.halt().await
    }

    /// Stops at once and saves nothing, which leaves the cluster as a crash would.
    pub async fn halt(&self) -> Result<()> {
        self.0.stopping.cancel();
        self.0.stopped.cancel();
        Ok(self.0.catalog.close().await?)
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
            log: LogBoard::default(),
            metrics: Metrics::default(),
            counts: Counts::default(),
            key_uses: KeyUses::default(),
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
        engine.introduce_nodes().await?;
        Ok(engine)
    }

    /// Logs what the start has changed, and takes the snapshot that the log continues, if there is none.
    async fn start_log(&self) {
        let file = self.0.catalog.file().map(LocalFilesystem::new);
        if let Ok(Some(device)) = tokio::task::spawn_blocking(move || file?.device()).await {
            self.0.log.home_device.get_or_init(|| device);
        }
        self.attach_log();
        let (engine, (done, finished)) = (self.clone(), oneshot::channel());
        let work = self.0.stopping.clone().run_until_cancelled_owned(async move {
            // Status tells of a failure.
            let _ = engine.0.catalog.flush_log().await;
            if !engine.is_paused(SNAPSHOT) && engine.lacks_anchor().await.unwrap_or(false) {
                let _ = engine.snapshot().await;
            }
            let _ = done.send(());
        });
        self.0.followups.spawn(work);
        let _ = tokio::time::timeout(ANCHOR_PATIENCE, finished).await;
    }

    fn refuse_if_superseded(&self) -> Result<()> {
        match self.0.catalog.halted() {
            Some(SUPERSEDED) => Err(superseded()),
            _ => Ok(()),
        }
    }
}

/// Gives a new catalog its cluster, and holds the master key against an existing one's.
async fn found(catalog: &Catalog, master_key: &MasterKey, id: String) -> Result<Cluster> {
    let (master, supplied) = (Key::from(master_key.bytes), master_key.supplied);
    let update = Cluster::update(catalog, move |cluster| {
        if cluster.id.is_empty() {
            cluster.id.clone_from(&id);
            cluster.erasure = true;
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
            "the master key is not the one that this catalog was made with; set ANABRANCH_MASTER_KEY to \
             that one. {LOST_MASTER_KEY}"
        ))
    })
}

fn superseded() -> Error {
    Error::Refused(format!("{SUPERSEDED}. {SUPERSEDED_REMEDY}"))
}
