//! A bounded queue of operations, drained in batches by connections on the blocking pool.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use tokio::sync::oneshot;

use super::log::{Need, Shortfall};
use super::longest::Longest;
use super::sql::{Question, Sql};
use super::sums::Sums;
use crate::{Error, Result};

const QUEUE_LIMIT: usize = 8192;
/// An operation that has waited this long is refused. Else a queue would outlast a stall by minutes.
const WAIT_LIMIT: Duration = Duration::from_secs(10);
/// The longest that a batch waits for the operations that it expects.
const LONGEST_GATHERING: Duration = Duration::from_millis(32);

/// One transaction's worth of work.
pub(crate) trait Operation: Send {
    /// May be called again after a rollback.
    fn attempt(&mut self, sql: &mut dyn Sql, sums: &mut Sums) -> Result<()>;
    fn questions(&self) -> &[Question<'static>] {
        &[]
    }
    /// Whether it stores more, and so is refused on a full disk.
    fn grows(&self) -> bool;
    fn need(&self) -> Need {
        Need::Later
    }
    /// Whether it may take any time, on a catalog of any format.
    fn migrates(&self) -> bool {
        false
    }
    /// Answers the caller. `Ok` means that the last attempt was committed.
    fn finish(self: Box<Self>, outcome: Result<()>);
}

pub(crate) trait Connection: Send {
    fn run(&mut self, batch: &mut Batch) -> Turn;
    /// Goes on with a batch that has waited.
    fn resume(&mut self, batch: &mut Batch, _verdict: Result<(), Shortfall>) -> Turn {
        self.run(batch)
    }
    /// Does what the callers of the last batch need not have waited for.
    fn tidy(&mut self) {}
}

/// Whether the commit log has taken a record.
pub(crate) type Verdict = oneshot::Receiver<Result<(), Shortfall>>;

pub(crate) enum Turn {
    /// With each operation's outcome.
    Done(Vec<Result<()>>),
    /// The connection keeps its batch, and gives up its thread meanwhile.
    Waits(Verdict),
}

pub(crate) struct Batch {
    pub operations: Vec<Box<dyn Operation>>,
    lane: Arc<Lane>,
    began: Instant,
}

pub(crate) struct Lanes {
    pub reads: Arc<Lane>,
    /// Where a driver puts the reads that would hold up others.
    pub long_reads: Arc<Lane>,
    /// For writes of a few rows, which must not wait behind long ones where the database can run both at once.
    pub small_writes: Arc<Lane>,
    /// For small writes that no client waits for.
    pub background_writes: Arc<Lane>,
    pub writes: Arc<Lane>,
}

pub(crate) struct Lane {
    state: Mutex<State>,
    arrived: Condvar,
    batch_limit: usize,
    /// A further connection is put to work once the busy ones have taken nothing for this long.
    patience: Duration,
    longest: Mutex<Longest>,
}

struct State {
    queue: VecDeque<(Instant, Box<dyn Operation>)>,
    idle: Vec<Box<dyn Connection>>,
    busy: usize,
    last_taken: Instant,
    closed: bool,
    /// Whether the queue is going to be looked at when the patience has run out.
    is_watched: bool,
    /// How many callers the last batch that waited has answered or held up, and how long it waited.
    callers: usize,
    waited: Duration,
}

impl Lanes {
    pub fn all(&self) -> [&Arc<Lane>; 5] {
        [&self.reads, &self.long_reads, &self.small_writes, &self.background_writes, &self.writes]
    }
}

impl Batch {
    /// Whether its operations may still be queued anew.
    pub fn is_recent(&self) -> bool {
        self.began.elapsed() < WAIT_LIMIT
    }

    /// Adds operations to a batch that is going to wait for the commit log, and returns whether there were any.
    ///
    /// Clients that were just answered come back one by one. Without this, the first of them would be committed alone,
    /// and keep all the others waiting for its record. It waits no longer than the last record took, and a single client
    /// is never held up.
    pub fn gather(&mut self) -> bool {
        let (lane, mut state) = (&self.lane, self.lane.state.lock());
        let until = self.began + state.waited.min(LONGEST_GATHERING);
        if state.queue.is_empty() && self.operations.len() < state.callers.min(lane.batch_limit) {
            lane.arrived.wait_until(&mut state, until);
        }
        let count = state.queue.len().min(lane.batch_limit.saturating_sub(self.operations.len()));
        self.operations.extend(state.queue.drain(..count).map(|(_, operation)| operation));
        count > 0
    }
}

impl Lane {
    pub fn new(idle: Vec<Box<dyn Connection>>, batch_limit: usize, patience: Duration) -> Arc<Self> {
        let (queue, busy, closed, is_watched, callers, waited) = Default::default();
        let state =
            State { queue, idle, busy, last_taken: Instant::now(), closed, is_watched, callers, waited };
        let longest = Mutex::new(Longest::new(Instant::now()));
        Arc::new(Self { state: Mutex::new(state), arrived: Condvar::new(), batch_limit, patience, longest })
    }

    /// The longest that one batch has kept a connection lately.
    pub fn longest(&self) -> Duration {
        self.longest.lock().get(Instant::now())
    }

    pub fn submit(self: &Arc<Self>, operation: Box<dyn Operation>) -> Result<()> {
        let mut state = self.state.lock();
        if state.closed {
            return Err(Error::Unavailable("it is closed".into()));
        }
        if state.queue.len() >= QUEUE_LIMIT {
            return Err(Error::Busy);
        }
        state.queue.push_back((Instant::now(), operation));
        self.arrived.notify_one();
        self.staff(state);
        Ok(())
    }

    /// Puts a connection to work if one is due, and else looks again later, since nothing more may arrive.
    fn staff(self: &Arc<Self>, mut state: MutexGuard<'_, State>) {
        if state.queue.is_empty() || state.idle.is_empty() {
            return;
        }
        let (rest, lane) = (self.patience.saturating_sub(state.last_taken.elapsed()), self.clone());
        if let Some(connection) = (state.busy == 0 || rest.is_zero()).then(|| state.idle.pop()).flatten() {
            state.busy += 1;
            state.last_taken = Instant::now();
            drop(state);
            tokio::task::spawn_blocking(move || lane.drain(connection));
        } else if !std::mem::replace(&mut state.is_watched, true) {
            drop(state);
            let lane = Arc::downgrade(&lane);
            tokio::spawn(async move {
                tokio::time::sleep(rest).await;
                let Some(lane) = lane.upgrade() else { return };
                let mut state = lane.state.lock();
                state.is_watched = false;
                lane.staff(state);
            });
        }
    }

    /// Refuses new work, waits for the queued, and closes the connections. Blocks.
    pub fn close(&self) {
        loop {
            let mut state = self.state.lock();
            state.closed = true;
            if state.busy == 0 {
                return state.idle.clear();
            }
            drop(state);
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    fn drain(self: Arc<Self>, mut connection: Box<dyn Connection>) {
        loop {
            let mut state = self.state.lock();
            if state.queue.is_empty() {
                state.busy -= 1;
                return state.idle.push(connection);
            }
            let now = Instant::now();
            let stale = state.queue.partition_point(|(queued, _)| now - *queued > WAIT_LIMIT);
            let count = state.queue.len().min(stale + self.batch_limit);
            let mut operations: Vec<_> = state.queue.drain(..count).map(|(_, operation)| operation).collect();
            state.last_taken = now;
            drop(state);
            operations.drain(..stale).for_each(|operation| operation.finish(Err(Error::Busy)));
            let mut batch = Batch { operations, lane: self.clone(), began: now };
            let turn = connection.run(&mut batch);
            match self.conclude(connection, batch, turn) {
                Some(free) => connection = free,
                None => return,
            }
        }
    }

    /// Gives the connection back, unless it has to wait.
    fn conclude(
        self: &Arc<Self>,
        mut connection: Box<dyn Connection>,
        mut batch: Batch,
        turn: Turn,
    ) -> Option<Box<dyn Connection>> {
        let verdict = match turn {
            Turn::Waits(verdict) => verdict,
            Turn::Done(outcomes) => {
                let answers = batch.operations.into_iter().zip(outcomes);
                answers.for_each(|(operation, outcome)| operation.finish(outcome));
                connection.tidy();
                self.longest.lock().note(batch.began.elapsed(), Instant::now());
                return Some(connection);
            }
        };
        let (lane, sent) = (self.clone(), Instant::now());
        tokio::spawn(async move {
            let verdict =
                verdict.await.unwrap_or_else(|_| Err(Shortfall::Blocked("it is shutting down".into())));
            tokio::task::spawn_blocking(move || {
                let turn = connection.resume(&mut batch, verdict);
                let mut state = lane.state.lock();
                (state.callers, state.waited) = (batch.operations.len() + state.queue.len(), sent.elapsed());
                drop(state);
                if let Some(connection) = lane.conclude(connection, batch, turn) {
                    lane.drain(connection);
                }
            });
        });
        None
    }
}

/// Turns a panic into a failure of that one operation, so that the lane keeps its connection.
pub(crate) fn contained<T>(attempt: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(attempt))
        .unwrap_or_else(|_| Err(Error::Corrupt("an operation panicked".into())))
}

#[cfg(test)]
#[path = "lane_tests.rs"]
mod tests;
