//! Runs the compaction of packs in the background, at a pace that leaves the disk to clients.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::volume::Volume;

/// Deletes come in bursts, and a pack that the next one empties need not be copied.
const DELAY: Duration = Duration::from_secs(3);
/// After each step the disk is left alone for so many times as long as the step took.
const REST: u32 = 4;
const AFTER_FAILURE: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(crate) struct Upkeep {
    is_running: AtomicBool,
}

impl Upkeep {
    /// Has the packs looked at soon. The task ends when there is nothing to do, or with the volume.
    pub fn wake(self: &Arc<Self>, volume: &Arc<Volume>) {
        if !self.is_running.swap(true, Ordering::SeqCst) {
            let (upkeep, volume) = (self.clone(), Arc::downgrade(volume));
            tokio::spawn(async move {
                run(volume).await;
                upkeep.is_running.store(false, Ordering::SeqCst);
            });
        }
    }
}

async fn run(volume: Weak<Volume>) {
    let (mut under_way, mut pause) = (None, DELAY);
    loop {
        sleep(pause).await;
        let (Some(volume), started) = (volume.upgrade(), Instant::now()) else { return };
        let threads = volume.threads.clone();
        match threads.run(move || Ok((volume.tidy(&mut under_way)?, under_way))).await {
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
