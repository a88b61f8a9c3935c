//! The limit that the disk sets on writes: three copies made durable, with no server in between.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};

use crate::client::Object;

const COPIES: usize = 3;

/// Objects a second. Each of the `writers` of each copy writes a file, syncs it, and syncs its directory.
pub fn durable_writes(dir: &Path, size: u64, writers: usize, duration: Duration) -> Result<f64> {
    let (object, started) = (Object::new("disk", size), Instant::now());
    let write = |writer: usize| -> Result<u32> {
        let dir = dir.join(format!("{size}/{}", writer % COPIES));
        fs::create_dir_all(&dir)?;
        let mut files = 0;
        while started.elapsed() < duration {
            let mut file = File::create_new(dir.join(format!("{writer}.{files}")))?;
            object.content(0..size).try_for_each(|bytes| file.write_all(&bytes))?;
            file.sync_data()?;
            File::open(&dir)?.sync_all()?;
            files += 1;
        }
        Ok(files)
    };
    let files: Result<u32> = thread::scope(|scope| {
        let threads: Vec<_> =
            (0..COPIES * writers).map(|writer| scope.spawn(move || write(writer))).collect();
        threads.into_iter().map(|thread| thread.join().map_err(|_| anyhow!("a writer panicked"))?).sum()
    });
    Ok(f64::from(files?) / COPIES as f64 / started.elapsed().as_secs_f64())
}
