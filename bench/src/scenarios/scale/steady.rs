//! Waits out the machine's own stalls, which a measure of the longest time would lay at the door of one store.
//!
//! For a while after gigabytes of files or memory have been freed, a virtual machine's disk may pause every few seconds.

use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::task::block_in_place;
use tokio::time::sleep;

const STALL: Duration = Duration::from_millis(20);
const QUIET: Duration = Duration::from_secs(10);
const PATIENCE: Duration = Duration::from_mins(2);

/// Waits until plain writes with a sync have met no stall for some time.
pub async fn await_steady_disk() -> Result<()> {
    let (file, began) = (tempfile::tempfile()?, Instant::now());
    let (mut stalled, mut stalls, mut longest) = (began, 0, Duration::ZERO);
    while stalled.elapsed() < QUIET && began.elapsed() < PATIENCE {
        let asked = Instant::now();
        block_in_place(|| file.write_all_at(&[1; 4096], 0).and_then(|()| file.sync_data()))?;
        if asked.elapsed() > STALL {
            (stalled, stalls, longest) = (Instant::now(), stalls + 1, longest.max(asked.elapsed()));
        }
        sleep(STALL / 2).await;
    }
    println!(
        "\nIn {:.0?} without clients, the disk stalled {stalls} times, for up to {longest:.0?}",
        began.elapsed()
    );
    Ok(())
}
