//! The SQLite driver: one writer that commits all waiting operations together, and a few readers.

pub mod capture;
pub mod logging;
pub mod record;
pub mod replay;
pub mod session;
pub mod tally;
pub mod writer;

use std::fs;
use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use self::logging::Logging;
use self::session::{LAST_ID, Session};
use self::writer::{RESERVE, Writer};
use super::format;
use super::lane::{Batch, Connection, Lane, Lanes, Turn};
use super::log::CommitLog;
use super::sql::{Sql, values};
use super::sums::Sums;
use crate::{Clock, Error, Result};

const READERS: usize = 4;

struct Reader(Session);

pub(crate) fn open(path: &Path, log: Arc<OnceLock<Arc<dyn CommitLog>>>, clock: Clock) -> Result<Lanes> {
    // SQLite gives its log the mode of the main file. Closing a second handle on a file that it
    // has open would drop its locks, so an existing file is left alone.
    if !path.exists() {
        File::options().write(true).create_new(true).mode(0o600).open(path)?;
    }
    let mut session = Session::open(path)?;
    if !session.query("SELECT 1 FROM sqlite_master WHERE name = 'migrations'", &[])?.is_empty() {
        format::format(&mut session)?;
    }
    session.connection.execute_batch(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;
         PRAGMA cache_size = -8192; PRAGMA wal_autocheckpoint = 0; PRAGMA journal_size_limit = 16777216;
         PRAGMA temp_store = MEMORY; CREATE TABLE IF NOT EXISTS last_id (id INTEGER NOT NULL);
         INSERT INTO last_id (id) SELECT 0 WHERE NOT EXISTS (SELECT 1 FROM last_id);
         CREATE TABLE IF NOT EXISTS migrations (number INTEGER PRIMARY KEY)",
    )?;
    session.last_id = session.connection.query_row(LAST_ID, [], |row| row.get(0))?;
    let writer = Writer::new(session, Logging::new(log, clock), path.with_extension("reserve"));
    let readers = (0..READERS).map(|_| {
        let session = Session::open(path)?;
        session.connection.execute_batch("PRAGMA query_only = ON")?;
        Ok(Box::new(Reader(session)) as Box<dyn Connection>)
    });
    let reads = Lane::new(readers.collect::<Result<_>>()?, 32, Duration::from_millis(2));
    let writes = Lane::new(vec![Box::new(writer)], 256, Duration::MAX);
    let (small_writes, background_writes) = (writes.clone(), writes.clone());
    Ok(Lanes { long_reads: reads.clone(), reads, small_writes, background_writes, writes })
}

/// Writes a compact, consistent copy of the database to a file that is absent or empty.
pub(crate) fn copy(path: &Path, target: &Path) -> Result<()> {
    File::options().write(true).create(true).truncate(true).mode(0o600).open(target)?;
    let mut session = Session::open(path)?;
    let used = "SELECT (page_count - freelist_count) * page_size FROM pragma_page_count, pragma_freelist_count, \
         pragma_page_size";
    let used = session.connection.query_row(used, [], |row| row.get::<_, i64>(0))?.unsigned_abs();
    // Running into the end of the disk would have the writes of that moment refused too.
    if lacks_room(target, used + used.min(RESERVE))? {
        return Err(Error::Full);
    }
    session.connection.execute_batch("PRAGMA synchronous = OFF")?;
    session.execute("VACUUM INTO ?1", values![*target.to_string_lossy()]).map(drop)
}

/// Leaves a durable copy of a catalog of an earlier format beside it.
pub(crate) fn keep_copy(path: &Path, format: i64) -> Result<()> {
    let (kept, draft) =
        (path.with_added_extension(format!("format-{format}")), path.with_extension("snapshot"));
    let keep = || {
        copy(path, &draft)?;
        File::open(&draft)?.sync_all()?;
        fs::rename(&draft, &kept)?;
        let directory = path.parent().filter(|parent| !parent.as_os_str().is_empty());
        Ok(File::open(directory.unwrap_or(Path::new(".")))?.sync_all()?)
    };
    keep().map_err(|error: Error| {
        let _ = fs::remove_file(&draft);
        let kept = kept.display();
        Error::Refused(format!("it is left as it was, since no copy could be kept as {kept}: {error}"))
    })
}

impl Connection for Reader {
    fn run(&mut self, batch: &mut Batch) -> Turn {
        let begun = self.0.execute("BEGIN", &[]);
        let outcomes = batch
            .operations
            .iter_mut()
            .map(|read| begun.clone().and_then(|_| read.attempt(&mut self.0, &mut Sums::default())))
            .collect();
        self.0.roll_back();
        Turn::Done(outcomes)
    }
}

/// A file system that reports no size is given the benefit of the doubt.
fn lacks_room(path: &Path, bytes: u64) -> std::io::Result<bool> {
    let disk = rustix::fs::statvfs(path)?;
    Ok(disk.f_blocks > 0 && disk.f_bavail.saturating_mul(disk.f_frsize) < bytes)
}

#[cfg(test)]
#[path = "sqlite_tests.rs"]
mod tests;
