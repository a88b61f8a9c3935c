//! The handle through which operations reach a database.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::sync::oneshot;

use crate::cache::Cache;
use crate::drivers::lane::{Lane, Lanes, Operation, contained};
use crate::drivers::log::{CommitLog, Need};
use crate::drivers::sql::{Question, Sql, Tx};
use crate::drivers::sums::Sums;
use crate::time::belief::Time;
use crate::{Bucket, Error, KeyHolder, Lease, Result, Timestamp};

const FEW_ITEMS: usize = 16;

/// Cheap to clone. An operation whose future is dropped may still take effect.
#[derive(Clone)]
pub struct Catalog {
    pub(crate) shared: Arc<Shared>,
    /// If set, writes fail once this lease has passed to another holder.
    pub(crate) fence: Option<Lease>,
    /// Whether no client waits for its writes.
    pub(crate) is_background: bool,
}

pub(crate) struct Shared {
    pub(crate) lanes: Lanes,
    pub(crate) grace: Duration,
    pub time: Time,
    pub(crate) changes: AtomicU64,
    /// Why this process writes no more.
    pub(crate) halted: OnceLock<String>,
    /// Whether an operation has met something that cannot be read.
    pub met_damage: AtomicBool,
    /// The SQLite file; `None` for a database that other gateways may share.
    pub file: Option<PathBuf>,
    pub log: Arc<OnceLock<Arc<dyn CommitLog>>>,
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
    /// Changes buckets or keys, which are cached.
    Settings,
    /// Changes the nodes, or how they are used. An operator must be able to do that while they are away.
    Pool,
    /// Changes nothing, but waits until the commit log has all that came before.
    Flush,
    /// Changes nothing that a restore would miss.
    Upkeep,
    /// Changes nothing, but is refused whenever `Growth` is.
    Trial,
    /// Changes the format.
    Migration,
}

struct Call<T, F> {
    run: F,
    questions: Vec<Question<'static>>,
    effect: Effect,
    catalog: Catalog,
    value: Option<T>,
    reply: oneshot::Sender<Result<T>>,
}

impl Catalog {
    pub fn now(&self) -> Timestamp {
        self.shared.time.wall()
    }

    /// The time by which locks end and objects expire. It lags for some minutes after the clock has jumped ahead.
    pub fn settled_now(&self) -> Timestamp {
        self.shared.time.read().settled
    }

    /// The time for a new block's id, and for the horizon.
    pub fn block_time(&self) -> Timestamp {
        self.shared.time.read().block
    }

    /// Whether the clock has jumped, and is not believed yet.
    pub fn doubts_clock(&self) -> bool {
        self.shared.time.read().is_in_doubt
    }

    /// Why this process may change nothing any more, if that is so.
    pub fn halted(&self) -> Option<&str> {
        self.shared.halted.get().map(String::as_str)
    }

    /// Refuses every write that has not begun. Returns whether it was the first call.
    pub fn halt(&self, reason: String) -> bool {
        self.shared.halted.set(reason).is_ok()
    }

    pub fn grace(&self) -> Duration {
        self.shared.grace
    }

    /// Whether other gateways may be using the same catalog.
    pub fn is_shared(&self) -> bool {
        self.shared.file.is_none()
    }

    /// A handle for work that makes many small writes at once. Where the database can run two transactions side by side,
    /// those of clients do not wait for them.
    pub fn in_background(&self) -> Self {
        Self { is_background: true, ..self.clone() }
    }

    /// The SQLite file.
    pub fn file(&self) -> Option<&Path> {
        self.shared.file.as_deref()
    }

    /// Counts this process's writes that a restore from an earlier snapshot would miss.
    pub fn changes(&self) -> u64 {
        self.shared.changes.load(Ordering::Acquire)
    }

    /// Of this process's transactions that have ended in the last ten seconds.
    pub fn longest_transaction(&self) -> Duration {
        self.shared.lanes.all().iter().map(|lane| lane.longest()).max().unwrap_or_default()
    }

    /// Fails if a write of new data would.
    pub async fn check_writable(&self) -> Result<()> {
        self.write(Effect::Trial, |tx| tx.execute("DELETE FROM meta WHERE 1 = 0", &[]).map(drop)).await
    }

    /// Finishes what is queued, and closes the database for every clone.
    pub async fn close(&self) -> Result<()> {
        let shared = self.shared.clone();
        blocking(move || {
            shared.lanes.all().into_iter().for_each(|lane| lane.close());
            Ok(())
        })
        .await
    }

    /// Runs on one snapshot, which holds every write acknowledged before the call.
    pub(crate) async fn read<T: Send + 'static>(
        &self,
        run: impl Fn(&mut Tx<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.submit(&self.shared.lanes.reads, Effect::Upkeep, Vec::new(), run).await
    }

    /// Runs as if alone, and is durable on return. An error rolls it back. It may be run again.
    pub(crate) async fn write<T: Send + 'static>(
        &self,
        effect: Effect,
        run: impl Fn(&mut Tx<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.write_items(effect, usize::MAX, run).await
    }

    /// As [`Self::write`], for one that deals with so many keys, blocks or parts. If they are few, it may share its
    /// transaction with others.
    pub(crate) async fn write_items<T: Send + 'static>(
        &self,
        effect: Effect,
        items: usize,
        run: impl Fn(&mut Tx<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.write_asking(effect, items, Vec::new(), run).await
    }

    /// As [`Self::write_items`], for one that is going to ask these questions. That only saves it the waits.
    pub(crate) async fn write_asking<T: Send + 'static>(
        &self,
        effect: Effect,
        items: usize,
        questions: Vec<Question<'static>>,
        run: impl Fn(&mut Tx<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (catalog, lanes) = (self.clone(), &self.shared.lanes);
        let fenced = move |tx: &mut Tx<'_>| {
            if let Some(reason) = catalog.halted() {
                return Err(Error::Halted(reason.into()));
            }
            catalog.fence.as_ref().map_or(Ok(()), |lease| lease.check(tx))?;
            run(tx)
        };
        let small = if self.is_background { &lanes.background_writes } else { &lanes.small_writes };
        let lane = if items <= FEW_ITEMS { small } else { &lanes.writes };
        self.submit(lane, effect, questions, fenced).await
    }

    /// As [`Self::write`], even after a halt.
    pub(crate) async fn write_unfenced<T: Send + 'static>(
        &self,
        effect: Effect,
        run: impl Fn(&mut Tx<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.submit(&self.shared.lanes.writes, effect, Vec::new(), run).await
    }

    async fn submit<T: Send + 'static>(
        &self,
        lane: &Arc<Lane>,
        effect: Effect,
        questions: Vec<Question<'static>>,
        run: impl Fn(&mut Tx<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        lane.submit(Box::new(Call { run, questions, effect, catalog: self.clone(), value: None, reply }))?;
        answer.await.map_err(|_| vanished())?
    }
}

impl<T: Send, F: Fn(&mut Tx<'_>) -> Result<T> + Send> Operation for Call<T, F> {
    fn attempt(&mut self, sql: &mut dyn Sql, sums: &mut Sums) -> Result<()> {
        let (time, grace) = (&self.catalog.shared.time, self.catalog.grace());
        let reading = time.read();
        let mut tx = Tx { sql, sums, now: reading.wall, settled: reading.settled, time, grace };
        self.value = Some(contained(|| (self.run)(&mut tx))?);
        Ok(())
    }

    fn questions(&self) -> &[Question<'static>] {
        &self.questions
    }

    fn grows(&self) -> bool {
        matches!(self.effect, Effect::Growth | Effect::Trial)
    }

    fn need(&self) -> Need {
        match self.effect {
            Effect::Growth | Effect::Change | Effect::Settings | Effect::Trial => Need::First,
            Effect::Pool => Need::Soon,
            Effect::Flush => Need::Flush,
            Effect::Upkeep | Effect::Migration => Need::Later,
        }
    }

    fn migrates(&self) -> bool {
        self.effect == Effect::Migration
    }

    fn finish(self: Box<Self>, mut outcome: Result<()>) {
        let shared = &self.catalog.shared;
        match &outcome {
            Err(Error::NewerFormat { found, .. }) if !self.migrates() => {
                let reason = format!("a newer release has migrated the catalog to format {found}");
                if self.catalog.halt(reason.clone()) {
                    tracing::error!("{reason}; this gateway stops serving until it is upgraded");
                }
                outcome = Err(Error::Halted(reason));
            }
            Err(Error::Corrupt(_)) => shared.met_damage.store(true, Ordering::Relaxed),
            _ => {}
        }
        if self.effect == Effect::Settings {
            shared.buckets.clear();
            shared.keys.clear();
        }
        if !matches!(self.effect, Effect::Upkeep | Effect::Trial | Effect::Flush) && self.value.is_some() {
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
