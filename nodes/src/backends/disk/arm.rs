//! Learns from real traffic whether the device has a head to move, and has reads take turns if it does.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// No spinning disk reaches a place, or syncs, in less.
const SLOW: Duration = Duration::from_millis(3);
/// A larger sync says more of the device's rate than of its fixed cost.
const SMALL_SYNC: u64 = 256 << 10;
const SAMPLES: usize = 31;
/// The weight of the latest read in the share of those that miss the cache.
const RECENCY: f64 = 1.0 / 16.0;
/// Enough for the drive to sort them, and for an array to use several of its disks.
const SHORT_READS: usize = 8;
/// A read that starts this near the end of the last one needs no seek.
const NEAR: u64 = 1 << 20;

pub(crate) struct Arm {
    seen: Mutex<Seen>,
    short_reads: Arc<Semaphore>,
    long_run: Arc<Semaphore>,
}

#[derive(Default)]
struct Seen {
    seeks: VecDeque<Duration>,
    median_seek: Option<Duration>,
    syncs: VecDeque<Duration>,
    missed: Option<f64>,
    /// When and where the last read from the device ended.
    last: Option<(Instant, Spot)>,
}

/// A number for the file, and an offset.
pub(crate) type Spot = (u64, u64);

impl Arm {
    pub fn new() -> Self {
        let [short_reads, long_run] = [SHORT_READS, 1].map(|permits| Arc::new(Semaphore::new(permits)));
        Self { seen: Mutex::default(), short_reads, long_run }
    }

    /// The time that a read costs the device beyond its bytes, on average over those that the cache serves too.
    pub fn positioning(&self) -> Option<Duration> {
        let seen = self.seen.lock();
        Some(seen.median_seek.unwrap_or_default().mul_f64(seen.missed?))
    }

    pub fn seeks_slowly(&self) -> bool {
        self.seen.lock().median_seek.is_some_and(|seek| seek >= SLOW)
    }

    /// By the quickest, since a fast device that is busy has slow syncs too.
    pub fn syncs_slowly(&self) -> bool {
        self.seen.lock().syncs.iter().min().is_some_and(|quickest| *quickest >= SLOW)
    }

    /// Two long runs at once would seek between each other all the time.
    pub async fn turn(&self, is_long: bool) -> Option<OwnedSemaphorePermit> {
        if is_long { &self.long_run } else { &self.short_reads }.clone().acquire_owned().await.ok()
    }

    /// Counts one request.
    pub fn served(&self, missed_the_cache: bool) {
        let (mut seen, missed) = (self.seen.lock(), f64::from(u8::from(missed_the_cache)));
        seen.missed = Some(seen.missed.map_or(missed, |share| share + RECENCY * (missed - share)));
    }

    /// Notes a read from the device. Its wait for the one before is not its own cost.
    pub fn read(&self, (file, offset): Spot, length: u64, started: Instant) {
        let (mut seen, now) = (self.seen.lock(), Instant::now());
        let last = seen.last.replace((now, (file, offset + length)));
        if last.is_some_and(|(_, (other, end))| other == file && end.abs_diff(offset) < NEAR) {
            return;
        }
        push(&mut seen.seeks, now - last.map_or(started, |(ended, _)| ended.max(started)));
        let mut sorted = Vec::from(seen.seeks.clone());
        sorted.sort_unstable();
        seen.median_seek = Some(sorted[(sorted.len() - 1) / 2]);
    }

    pub fn synced(&self, bytes: u64, started: Instant) {
        if (1..=SMALL_SYNC).contains(&bytes) {
            push(&mut self.seen.lock().syncs, started.elapsed());
        }
    }
}

fn push(samples: &mut VecDeque<Duration>, sample: Duration) {
    if samples.len() == SAMPLES {
        samples.pop_front();
    }
    samples.push_back(sample);
}
