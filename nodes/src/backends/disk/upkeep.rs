//! Runs the compaction of packs in the background, at a pace that leaves the disk to clients.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::volume::Volume;

/// Deletes come in bursts, and a pack that the next one empties need not be copied.
const DELAY: Duration = Duration::from_secs(3);
/// After each step the disk is left alone for so many times as long as the step took.
const REST: u32 = 4;
const AFTER_FAILURE: Duration = Duration::from_secs(30);
/// Packs that could not be read are tried again after waits that double from the first of these to the second.
const FIRST_RETRY: Duration = Duration::from_secs(5);
const LAST_RETRY: Duration = Duration::from_hours(24);

#[derive(Default)]
pub(crate) struct Upkeep {
    is_running: AtomicBool,
    /// When the wait began, and its length.
    retry: Mutex<Option<(Instant, Duration)>>,
}

impl Upkeep {
    /// Has the packs looked at soon. The task ends when there is nothing to do, or with the volume.
    pub fn wake(self: &Arc<Self>, volume: &Arc<Volume>) {
        if !self.is_running.swap(true, Ordering::SeqCst) {
            let retries = self.is_retry_due(volume.packs.has_trouble());
            let (upkeep, volume) = (self.clone(), Arc::downgrade(volume));
            tokio::spawn(async move {
                run(volume, retries).await;
                upkeep.is_running.store(false, Ordering::SeqCst);
            });
        }
    }

    fn is_retry_due(&self, has_trouble: bool) -> bool {
        let (mut retry, now) = (self.retry.lock(), Instant::now());
        let due = retry.filter(|(since, wait)| has_trouble && now - *since >= *wait);
        let next = due.map(|(_, wait)| (now, LAST_RETRY.min(2 * wait)));
        *retry = has_trouble.then(|| next.or(*retry).unwrap_or((now, FIRST_RETRY)));
        due.is_some()
    }
}

async fn run(volume: Weak<Volume>, mut retries: bool) {
    let (mut under_way, mut pause) = (None, DELAY);
    loop {
        sleep(pause).await;
        let (Some(volume), started) = (volume.upgrade(), Instant::now()) else { return };
        let (threads, retries) = (volume.threads.clone(), std::mem::take(&mut retries));
        let step = move || {
            if retries {
                volume.packs.reconsider();
            }
            Ok((volume.tidy(&mut under_way)?, under_way))
        };
        match threads.run(step).await {
            Ok((true, next)) => {
                (under_way, pause) = (next, started.elapsed() * REST + Duration::from_millis(1))
            }
            Ok((false, _)) => return,
            Err(error) => {
                tracing::warn!(%error, "packs could not be compacted");
                return sleep(AFTER_FAILURE).await;
            }
        }
    }
}
