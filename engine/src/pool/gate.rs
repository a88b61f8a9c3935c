//! A node's budget of bytes in flight, shared by priority.
//!
//! Each priority has a first-come queue in each direction. While a higher priority is using the node, a lower
//! one is held to a few milliseconds of the node's time, but never to less than one request, so none starves.
//! On a slow node, background work also lets the transfers that are under way end first, if they do so soon.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anabranch_placement::sla::Direction;
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout};

use super::class::Class;

/// A queue's budget, whatever that is in bytes at the time. It also bounds the requests in flight.
const PERMITS: u32 = 256;
const FULL_BUDGET: f64 = (64 << 20) as f64;
/// Seconds of the node's time.
const YIELDING_BUDGET: f64 = 0.005;
/// How long after its last request a priority is still yielded to.
const LINGER: Duration = Duration::from_millis(500);
/// Background work waits for others to end for at most its own time, and within these seconds. A timer cannot tell less.
const COURTESY: RangeInclusive<f64> = 0.002..=0.1;

#[derive(Default)]
pub(crate) struct Gate(Mutex<BTreeMap<i64, Lane>>);

struct Lane {
    queues: [Arc<Queue>; 2],
    last_used: Instant,
}

struct Queue {
    /// A request is priced only when it is next, so that a backlog follows higher priorities as they come and go.
    head: tokio::sync::Mutex<()>,
    budget: Arc<Semaphore>,
    waiting_bytes: AtomicU64,
    /// Told when a request ends.
    ended: Notify,
}

/// A request counts as in flight for as long as this lives.
pub(crate) struct Admission {
    permit: Option<OwnedSemaphorePermit>,
    queue: Arc<Queue>,
}

/// Counts bytes as waiting for as long as it lives.
struct Waiting<'a>(&'a Queue, u64);

impl Gate {
    /// Waits until a request of `bytes` may go to a node of this `rate`.
    pub async fn enter(&self, priority: i64, direction: Direction, bytes: u64, rate: f64) -> Admission {
        let admission = self.admit(priority, direction, bytes, rate).await;
        let patience = (bytes as f64 / rate).min(*COURTESY.end());
        if priority == Class::BACKGROUND.priority && COURTESY.contains(&patience) {
            let _ = timeout(Duration::from_secs_f64(patience), self.lull(priority, direction)).await;
        }
        admission
    }

    /// Waits until each higher priority has had nothing in flight.
    async fn lull(&self, priority: i64, direction: Direction) {
        let of_lane = |(_, lane): (_, &Lane)| lane.queues[direction as usize].clone();
        let higher: Vec<_> = self.0.lock().range(priority + 1..).map(of_lane).collect();
        for queue in higher {
            while let (ended, true) = (queue.ended.notified(), queue.is_in_use()) {
                ended.await;
            }
        }
    }

    async fn admit(&self, priority: i64, direction: Direction, bytes: u64, rate: f64) -> Admission {
        let queue = {
            let mut lanes = self.0.lock();
            let lane = lanes.entry(priority).or_insert_with(Lane::new);
            lane.last_used = Instant::now();
            lane.queues[direction as usize].clone()
        };
        let price = || {
            let budget = if self.yields(priority) { rate * YIELDING_BUDGET } else { FULL_BUDGET };
            ((bytes as f64 / budget * f64::from(PERMITS)) as u32).clamp(1, PERMITS)
        };
        if queue.waiting_bytes.load(Ordering::Relaxed) == 0
            && let Ok(permit) = queue.budget.clone().try_acquire_many_owned(price())
        {
            return Admission { permit: Some(permit), queue };
        }
        queue.waiting_bytes.fetch_add(bytes, Ordering::Relaxed);
        let _waiting = Waiting(&queue, bytes);
        let _head = queue.head.lock().await;
        Admission {
            permit: queue.budget.clone().acquire_many_owned(price()).await.ok(),
            queue: queue.clone(),
        }
    }

    /// Whether a higher priority is using the node, or has just been.
    pub fn yields(&self, priority: i64) -> bool {
        self.0.lock().iter().any(|(other, lane)| *other > priority && lane.is_active())
    }

    /// The bytes that a new request would wait behind, beyond those in flight.
    pub fn waiting(&self, priority: i64, direction: Direction) -> u64 {
        let lanes = self.0.lock();
        lanes
            .get(&priority)
            .map_or(0, |lane| lane.queues[direction as usize].waiting_bytes.load(Ordering::Relaxed))
    }
}

impl Lane {
    fn new() -> Self {
        let queue = |_| {
            let budget = Arc::new(Semaphore::new(PERMITS as usize));
            Arc::new(Queue { head: ().into(), budget, waiting_bytes: 0.into(), ended: Notify::new() })
        };
        Self { queues: std::array::from_fn(queue), last_used: Instant::now() }
    }

    fn is_active(&self) -> bool {
        self.last_used.elapsed() < LINGER || self.queues.iter().any(|queue| queue.is_in_use())
    }
}

impl Queue {
    fn is_in_use(&self) -> bool {
        self.budget.available_permits() < PERMITS as usize
    }
}

impl Admission {
    /// Lets the next request in already.
    pub fn make_way(&mut self) {
        if let Some(permit) = self.permit.take() {
            drop(permit);
            self.queue.ended.notify_waiters();
        }
    }
}

impl Drop for Admission {
    fn drop(&mut self) {
        self.make_way();
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.waiting_bytes.fetch_sub(self.1, Ordering::Relaxed);
    }
}

#[cfg(test)]
#[path = "gate_tests.rs"]
mod tests;
