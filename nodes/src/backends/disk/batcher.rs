//! Gathers the puts that wait for a pack, so that they share one sync and one thread.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use super::arm::Arm;
use super::durable::length;
use super::volume::{Put, Volume};
use crate::StoreError;
use crate::format::pack::PAGE;

/// The bytes that may wait, or be written.
const ROOM: usize = 128 << 20;
/// A batch takes no further put once it has this many bytes.
const BATCH: u32 = 32 << 20;
/// On a slow disk a batch starts once no put has come for this long, or after so many such waits.
const LULL: Duration = Duration::from_micros(1_500);
const MOST_LULLS: usize = 6;

pub(crate) struct Batcher {
    queue: Mutex<Queue>,
    room: Arc<Semaphore>,
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Waiting>,
    is_served: bool,
}

struct Waiting {
    put: Put,
    answer: oneshot::Sender<Result<(), StoreError>>,
    room: OwnedSemaphorePermit,
}

impl Batcher {
    pub fn new() -> Self {
        Self { queue: Mutex::default(), room: Arc::new(Semaphore::new(ROOM)) }
    }

    pub async fn put(self: &Arc<Self>, volume: &Arc<Volume>, put: Put) -> Result<(), StoreError> {
        let stopping = || StoreError::Unavailable("the node is stopping".into());
        let room = self.room.clone().acquire_many_owned((length(&put.content) + PAGE) as u32).await;
        let (room, (answer, answered)) = (room.map_err(|_| stopping())?, oneshot::channel());
        let was_served = {
            let mut queue = self.queue.lock();
            queue.waiting.push_back(Waiting { put, answer, room });
            std::mem::replace(&mut queue.is_served, true)
        };
        if !was_served {
            let arm = volume.arm.clone();
            let (batcher, volume) = (self.clone(), Arc::downgrade(volume));
            tokio::task::spawn_blocking(move || batcher.serve(&volume, &arm));
        }
        answered.await.map_err(|_| stopping())?
    }

    /// It does not keep the volume, so that a store that is dropped lets go of its directory at once.
    fn serve(&self, volume: &Weak<Volume>, arm: &Arm) {
        while let Some(batch) = self.take(arm.syncs_slowly()) {
            let (puts, callers): (Vec<_>, Vec<_>) =
                batch.into_iter().map(|Waiting { put, answer, room }| (put, (answer, room))).unzip();
            let outcomes = volume.upgrade().map(|volume| volume.put_in_pack(puts)).unwrap_or_default();
            for (outcome, (answer, _room)) in outcomes.into_iter().zip(callers) {
                let _ = answer.send(outcome);
            }
        }
    }

    /// Clients that were answered together come back together, and the first of them should not have a slow sync to itself.
    fn linger(&self) {
        let mut seen = 0;
        for _ in 0..MOST_LULLS {
            if std::mem::replace(&mut seen, self.queue.lock().waiting.len()) == seen {
                return;
            }
            std::thread::sleep(LULL);
        }
    }

    fn take(&self, is_slow: bool) -> Option<Vec<Waiting>> {
        if is_slow {
            self.linger();
        }
        let (mut queue, mut batch, mut bytes) = (self.queue.lock(), Vec::new(), 0);
        while bytes < BATCH
            && let Some(next) = queue.waiting.pop_front()
        {
            if !next.answer.is_closed() {
                bytes += next.room.num_permits() as u32;
                batch.push(next);
            }
        }
        queue.is_served = !batch.is_empty();
        queue.is_served.then_some(batch)
    }
}
