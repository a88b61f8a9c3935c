//! Opening a catalog on either database.

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crate::cache::Cache;
use crate::catalog::{Shared, blocking};
use crate::drivers::lane::Lanes;
use crate::drivers::postgres::server;
use crate::drivers::sql::Tx;
use crate::drivers::sqlite::session::Session;
use crate::drivers::sums::Sums;
use crate::drivers::{format, postgres, sqlite};
use crate::rows::cluster::{nodes, safeguards, settings};
use crate::rows::meta;
use crate::storage::snapshots;
use crate::time::belief::Time;
use crate::{Catalog, Clock, Cluster, CommitLog, Error, LogState, Node, Result, Safeguards};

#[derive(Clone)]
pub struct Options {
    pub clock: Clock,
    /// How long a block is kept after its last reference goes.
    pub grace: Duration,
}

/// What a SQLite catalog says of its cluster.
pub struct Glimpse {
    pub cluster: Cluster,
    /// Empty if the catalog is yet to be migrated.
    pub nodes: Vec<Node>,
    pub safeguards: Safeguards,
    pub log: Option<LogState>,
    /// The note of the last snapshot that was announced, as JSON.
    pub snapshot: Option<String>,
}

impl Catalog {
    /// Opens the file, or creates it, and brings it up to the present format.
    pub async fn sqlite(file: PathBuf, options: Options) -> Result<Self> {
        let log = Arc::new(OnceLock::new());
        let (path, writers_log, clock) = (file.clone(), log.clone(), options.clock.clone());
        let lanes = blocking(move || sqlite::open(&path, writers_log, clock)).await?;
        Self::over(lanes, Some(file), log, options).await
    }

    /// Reads a SQLite catalog that may be in use, and changes nothing. `None` if it has no cluster yet. It blocks.
    pub fn glimpse(file: &Path) -> Result<Option<Glimpse>> {
        if std::fs::metadata(file)?.len() == 0 {
            return Err(Error::Corrupt("its file is empty".into()));
        }
        let (mut session, time) = (Session::read_only(file)?, Time::new(Clock::system()));
        let (format, now) = (format::format(&mut session)?, time.wall());
        let (sql, sums) = (&mut session, &mut Sums::default());
        let mut tx = Tx { sql, sums, now, settled: now, time: &time, grace: Duration::ZERO };
        let nodes = if format == format::FORMAT { nodes::all(&mut tx)? } else { Vec::new() };
        let (safeguards, log) = (safeguards::get(&mut tx)?, tx.sql.log_state()?);
        let snapshot = snapshots::announced(&mut tx)?.map(|(_, note)| note);
        let cluster = meta::get(&mut tx, settings::NAME)?;
        Ok(cluster.map(|cluster| Glimpse { cluster, nodes, safeguards, log, snapshot }))
    }

    /// Refuses a PostgreSQL URL that could never work, without connecting. It blocks.
    pub fn check_url(url: &str) -> Result<()> {
        server::Server::parse(url).map(drop)
    }

    /// Connects, and brings the database up to the present format.
    pub async fn postgres(url: String, options: Options) -> Result<Self> {
        let lanes = blocking(move || postgres::open(&url)).await?;
        Self::over(lanes, None, Arc::default(), options).await
    }

    async fn over(
        lanes: Lanes,
        file: Option<PathBuf>,
        log: Arc<OnceLock<Arc<dyn CommitLog>>>,
        options: Options,
    ) -> Result<Self> {
        // Another gateway's changes are not announced. A stale key is allowed for a second, but a
        // stale bucket could hide an object.
        let lifetime = |if_shared| if file.is_some() { Duration::MAX } else { if_shared };
        let (buckets, keys) =
            (Cache::new(lifetime(Duration::ZERO)), Cache::new(lifetime(Duration::from_secs(1))));
        let (changes, halted, met_damage) = Default::default();
        let (time, grace) = (Time::new(options.clock), options.grace);
        let shared = Shared { lanes, grace, time, changes, halted, met_damage, file, log, buckets, keys };
        let catalog = Self { shared: Arc::new(shared), fence: None, is_background: false };
        let prepare = async {
            catalog.migrate().await?;
            catalog.resume().await
        };
        match prepare.await {
            Ok(()) => Ok(catalog),
            Err(error) => catalog.close().await.and(Err(error)),
        }
    }
}
