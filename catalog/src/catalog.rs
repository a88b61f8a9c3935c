//! The handle through which operations reach a database.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use tokio::sync::oneshot;

use crate::cache::Cache;
use crate::lane::{Lane, Operation, contained};
use crate::sql::{Sql, Tx};
use crate::{Bucket, Clock, Error, KeyHolder, Lease, Result, Timestamp, postgres, schema, sqlite};

/// Cheap to clone. An operation whose future is dropped may still take effect.
#[derive(Clone)]
pub struct Catalog {
    pub(crate) shared: Arc<Shared>,
    /// If set, writes fail once this lease has passed to another holder.
    pub(crate) fence: Option<Lease>,
}

#[derive(Clone)]
pub struct Options {
    pub clock: Clock,
    /// How long a block is kept after its last reference goes.
    pub grace: Duration,
}

pub(crate) struct Shared {
    reads: Arc<Lane>,
    writes: Arc<Lane>,
    options: Options,
    changes: AtomicU64,
    /// The SQLite file; `None` for a database that other gateways may share.
    pub file: Option<PathBuf>,
    pub buckets: Cache<Bucket>,
    pub keys: Cache<KeyHolder>,
}

/// What a write means beyond its own rows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Effect {
    /// Stores more of the users' data.
    Growth,
    /// Changes or deletes the users' data.
    Change,
    /// Changes buckets, keys or nodes, which are cached.
    Settings,
    /// Changes nothing that a restore would miss.
    Upkeep,
    /// Changes nothing, but is refused whenever `Growth` is.
    Trial,
}

struct Call<T, F> {
    run: F,
    effect: Effect,
    catalog: Catalog,
    value: Option<T>,
    reply: oneshot::Sender<Result<T>>,
}

impl Catalog {
    /// Opens the file, or creates it, and brings it up to the present format.
    pub async fn sqlite(file: PathBuf, options: Options) -> Result<Self> {
        let path = file.clone();
        let (reads, writes) = blocking(move || sqlite::open(&path)).await?;
        Self::over(reads, writes, Some(file), options).await
    }

    /// Connects, and brings the database up to the present format.
    pub async fn postgres(url: String, options: Options) -> Result<Self> {
        let (reads, writes) = blocking(move || postgres::open(&url)).await?;
        Self::over(reads, writes, None, options).await
    }

    pub fn now(&self) -> Timestamp {
        self.shared.options.clock.now()
    }

    pub fn grace(&self) -> Duration {
        self.shared.options.grace
    }

    /// Whether other gateways may be using the same catalog.
    pub fn is_shared(&self) -> bool {
        self.shared.file.is_none()
    }

    /// Counts this process's writes that a restore from an earlier snapshot would miss.
    pub fn changes(&self) -> u64 {
        self.shared.changes.load(Ordering::Acquire)
    }

    /// Fails if a write of new data would.
    pub async fn check_writable(&self) -> Result<()> {
        self.write(Effect::Trial, |_| Ok(())).await
    }

    /// Finishes what is queued, and closes the database for every clone.
    pub async fn close(&self) -> Result<()> {
        let shared = self.shared.clone();
        blocking(move || {
            shared.reads.close();
            shared.writes.close();
            Ok(())
        })
        .await
    }

    async fn over(
        reads: Arc<Lane>,
        writes: Arc<Lane>,
        file: Option<PathBuf>,
        options: Options,
    ) -> Result<Self> {
        // Another gateway's changes are not announced. A stale key is allowed for a second, but a
        // stale bucket could hide an object.
        let lifetime = |if_shared| if file.is_some() { Duration::MAX } else { if_shared };
        let (buckets, keys) =
            (Cache::new(lifetime(Duration::ZERO)), Cache::new(lifetime(Duration::from_secs(1))));
        let shared = Shared { reads, writes, options, changes: AtomicU64::new(0), file, buckets, keys };
        let catalog = Self { shared: Arc::new(shared), fence: None };
        catalog.write(Effect::Upkeep, schema::migrate).await?;
        Ok(catalog)
    }

    /// Runs on one snapshot, which holds every write acknowledged before the call.
    pub(crate) async fn read<T: Send + 'static>(
        &self,
        run: impl Fn(&mut Tx<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.submit(&self.shared.reads, Effect::Upkeep, run).await
    }

    /// Runs as if alone, and is durable on return. An error rolls it back. It may be run again.
    pub(crate) async fn write<T: Send + 'static>(
        &self,
        effect: Effect,
        run: impl Fn(&mut Tx<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let fence = self.fence.clone();
        let fenced = move |tx: &mut Tx<'_>| {
            fence.as_ref().map_or(Ok(()), |lease| lease.check(tx))?;
            run(tx)
        };
        self.submit(&self.shared.writes, effect, fenced).await
    }

    async fn submit<T: Send + 'static>(
        &self,
        lane: &Arc<Lane>,
        effect: Effect,
        run: impl Fn(&mut Tx<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        lane.submit(Box::new(Call { run, effect, catalog: self.clone(), value: None, reply }))?;
        answer.await.map_err(|_| vanished())?
    }
}

impl<T: Send, F: Fn(&mut Tx<'_>) -> Result<T> + Send> Operation for Call<T, F> {
    fn attempt(&mut self, sql: &mut dyn Sql) -> Result<()> {
        let mut tx = Tx { sql, now: self.catalog.now(), grace: self.catalog.grace() };
        self.value = Some(contained(|| (self.run)(&mut tx))?);
        Ok(())
    }

    fn grows(&self) -> bool {
        matches!(self.effect, Effect::Growth | Effect::Trial)
    }

    fn finish(self: Box<Self>, outcome: Result<()>) {
        let shared = &self.catalog.shared;
        if self.effect == Effect::Settings {
            shared.buckets.clear();
            shared.keys.clear();
        }
        if !matches!(self.effect, Effect::Upkeep | Effect::Trial) && self.value.is_some() {
            shared.changes.fetch_add(1, Ordering::Release);
        }
        // The caller may have gone away.
        let _ = self.reply.send(outcome.and(self.value.ok_or_else(vanished)));
    }
}

pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(|_| vanished())?
}

fn vanished() -> Error {
    Error::Unavailable("it is shutting down".into())
}
