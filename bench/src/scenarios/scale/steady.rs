//! Avoids the machine's own stalls, which a measure of the longest time would lay at the door of one store.
//!
//! For a while after gigabytes of files or memory have been freed, a virtual machine may pause every few seconds, as it
//! hands them back to its host.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use memmap2::{MmapOptions, MmapRaw};
use tokio::task::block_in_place;
use tokio::time::sleep;

const PAUSE: Duration = Duration::from_millis(5);
const STALL: Duration = Duration::from_millis(15);
const QUIET: Duration = Duration::from_secs(10);
const PATIENCE: Duration = Duration::from_mins(2);

/// Keeps a file in memory while the result lives, if the system allows that. A machine that drops unused pages from its
/// cache would otherwise free gigabytes of the larger catalog, and of that alone, in the middle of a measurement.
pub fn hold_in_memory(path: &Path) -> Result<Option<MmapRaw>> {
    let map = MmapOptions::new().map_raw_read_only(&File::open(path)?)?;
    let locked = block_in_place(|| map.lock()).inspect_err(|error| {
        println!("\nThe catalog cannot be locked in memory; raise `ulimit -l`: {error}")
    });
    Ok(locked.is_ok().then_some(map))
}

/// Waits until plain writes with a sync, and the pauses between them, have met no stall for some time.
pub async fn await_steady_machine() -> Result<()> {
    let (file, began) = (tempfile::tempfile()?, Instant::now());
    let (mut stalled, mut stalls, mut longest) = (began, 0, Duration::ZERO);
    while stalled.elapsed() < QUIET && began.elapsed() < PATIENCE {
        let asked = Instant::now();
        block_in_place(|| file.write_all_at(&[1; 4096], 0).and_then(|()| file.sync_data()))?;
        sleep(PAUSE).await;
        let took = asked.elapsed().saturating_sub(PAUSE);
        if took > STALL {
            (stalled, stalls, longest) = (Instant::now(), stalls + 1, longest.max(took));
        }
    }
    println!(
        "\nIn {:.0?} without clients, the machine stalled {stalls} times, for up to {longest:.0?}",
        began.elapsed()
    );
    Ok(())
}
