//! A read's reorder window: the frames that wait for their turn or for the client, and the memory they may take.

use std::collections::BTreeMap;
use std::time::Duration;

use anabranch_nodes::block::FRAME;
use bytes::Bytes;
use tokio::time::Instant;

use crate::Result;
use crate::state::memory::{Budget, Claim, Reservation};

/// Every read gets this much.
pub(crate) const LEAST: u64 = 4 * FRAME;
const FIRST: u64 = 1 << 20;
/// With less, most of a disk's time would go to seeks, so it is not left to the claims that only add speed.
const FIRST_ON_DISKS: u64 = 16 << 20;
const MOST: u64 = 32 << 20;
const LARGEST_BATCH: u64 = 1 << 20;
/// With this much waiting for the client, beyond what would refill the links, more would only take memory.
const BACKLOG: u64 = 2 << 20;
/// The window halves each time the client leaves bytes waiting for this long.
const SLOW_CLIENT: Duration = Duration::from_secs(1);
/// A client that has waited this long is held up by one late piece, which the others could work past.
const HELD_UP: Duration = Duration::from_millis(10);

/// It starts small, grows while the client has to wait for the nodes, and shrinks while they wait for it.
pub(crate) struct Window {
    pub size: u64,
    pub memory: Reservation,
    /// By position: the frame's length there, and the client's part of it.
    frames: BTreeMap<u64, (u64, Vec<Bytes>)>,
    /// The ends of the last three batches, latest first. The later two may still be on their way to the client.
    handed: [u64; 3],
    /// The position up to which all frames have arrived.
    whole_to: u64,
    most_backlog: u64,
    grown_at: u64,
    /// When frames were last handed on, or the window last tried to grow.
    stirred: Instant,
    waiting_since: Option<Instant>,
}

impl Window {
    /// `pipes` is what must be under way to keep the nodes busy, and `run` the piece that is worth a seek to their disks.
    pub async fn new(budget: &Budget, length: u64, pipes: u64, run: u64) -> Result<Self> {
        let mut memory = budget.reserve(length.min(LEAST)).await?;
        let mut wanted = [(2 * run).clamp(FIRST, FIRST_ON_DISKS), FIRST].into_iter();
        let size = wanted
            .find(|size| budget.extend(&mut memory, length.min(*size), Claim::Hopeful))
            .unwrap_or(LEAST);
        let (frames, handed, whole_to, grown_at, waiting_since) = Default::default();
        let (most_backlog, stirred) = (pipes.saturating_mul(2).saturating_add(BACKLOG), Instant::now());
        let mut window =
            Self { size, memory, frames, handed, whole_to, most_backlog, grown_at, stirred, waiting_since };
        window.grow(budget, pipes.saturating_mul(8), length);
        Ok(window)
    }

    pub fn insert(&mut self, position: u64, length: u64, bytes: Vec<Bytes>) {
        self.frames.insert(position, (length, bytes));
        while let Some((length, _)) = self.frames.get(&self.whole_to) {
            self.whole_to += length;
        }
        if position == self.handed[0] {
            self.waiting_since = Some(Instant::now());
        }
    }

    pub fn has_next(&self) -> bool {
        self.waiting_since.is_some()
    }

    /// Whether the client is so far behind that nothing more need be asked for.
    pub fn is_backed_up(&self) -> bool {
        self.whole_to - self.handed[0] >= self.most_backlog
    }

    /// The position up to which frames have been handed on.
    pub fn handed(&self) -> u64 {
        self.handed[0]
    }

    /// The position up to which frames no longer take memory here.
    pub fn taken(&self) -> u64 {
        self.handed[2].max(self.handed[0].saturating_sub(self.size / 2))
    }

    /// The frames that are next, up to a quarter of the window.
    pub fn batch(&mut self) -> Vec<Bytes> {
        let (mut batch, mut position) = (Vec::new(), self.handed[0]);
        while position - self.handed[0] < (self.size / 4).min(LARGEST_BATCH) {
            let Some((length, bytes)) = self.frames.remove(&position) else { break };
            batch.extend(bytes);
            position += length;
        }
        if self.waiting_since.is_some_and(|since| since.elapsed() > SLOW_CLIENT) {
            self.size = (self.size / 2).max(LEAST);
        }
        self.waiting_since = self.frames.contains_key(&position).then(Instant::now);
        self.handed = [position, self.handed[0], self.handed[1]];
        self.stirred = Instant::now();
        batch
    }

    /// Fits the window and its memory to a read that has fetches up to `reach` of its `length`.
    pub fn adapt(&mut self, budget: &Budget, reach: u64, length: u64) {
        let taken = self.taken();
        let has_proved = self.handed[0] >= self.grown_at + self.size / 2;
        if !self.has_next() && reach < length && (has_proved || self.stirred.elapsed() >= HELD_UP) {
            self.grow(budget, 4 * self.size, length - taken);
            (self.grown_at, self.stirred) = (self.handed[0], Instant::now());
        }
        self.memory.shrink_to(self.size.max(reach.saturating_sub(taken)));
    }

    /// Grows to `wanted`, or else to a half or a quarter of it, for a read with `rest` bytes to go.
    fn grow(&mut self, budget: &Budget, wanted: u64, rest: u64) {
        let mut larger =
            [1, 2, 4].map(|part| wanted.min(MOST) / part).into_iter().filter(|size| *size > self.size);
        let granted = larger.find(|size| budget.extend(&mut self.memory, rest.min(*size), Claim::Proven));
        self.size = granted.unwrap_or(self.size);
    }
}
