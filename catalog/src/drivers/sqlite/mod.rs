//! The SQLite driver: one writer that commits all waiting operations together, and a few readers.

pub mod tally;

use std::fs;
use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rusqlite::config::DbConfig;
use rusqlite::types::{Assign, ValueRef};
use rusqlite::{ErrorCode, OpenFlags, ToSql, ffi, params_from_iter};
use rustix::fs::{FallocateFlags, fallocate};

use self::tally::Tally;
use super::format;
use super::lane::{Connection, Lane, Operation};
use super::sql::{Row, Sql, Value, values};
use crate::{Error, Result, Timestamp};

const LAST_ID: &str = "SELECT id FROM last_id";
const READERS: usize = 4;
/// Disk space held back for the day when the disk fills: deleting needs room in the log too.
const RESERVE: u64 = 32 << 20;
/// Pages in the log at which it is copied into the file, and at which readers are waited for so that it can be reused.
const LONG_LOG: i64 = 2000;
const OVERLONG_LOG: i64 = 8000;
const READER_PATIENCE: Duration = Duration::from_millis(250);
const LOCK_PATIENCE: Duration = Duration::from_secs(5);

/// Returns the lanes for reads and for writes.
pub(crate) fn open(path: &Path) -> Result<(Arc<Lane>, Arc<Lane>)> {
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
    let reserve = path.with_extension("reserve");
    let full_since = hold(&reserve, RESERVE).is_err().then(Instant::now);
    let writer = Writer { session, reserve, full_since, broken: None, held_at: None };
    let readers = (0..READERS).map(|_| {
        let session = Session::open(path)?;
        session.connection.execute_batch("PRAGMA query_only = ON")?;
        Ok(Box::new(Reader(session)) as Box<dyn Connection>)
    });
    let reads = Lane::new(readers.collect::<Result<_>>()?, 32, Duration::from_millis(2));
    Ok((reads, Lane::new(vec![Box::new(writer)], 256, Duration::MAX)))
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

pub(crate) struct Session {
    connection: rusqlite::Connection,
    tally: Tally,
    last_id: i64,
}

struct Reader(Session);

struct Writer {
    session: Session,
    reserve: PathBuf,
    /// Set while the reserve is given up: when that was, or when it was last asked for again.
    full_since: Option<Instant>,
    /// After a failed fsync nobody knows what the file holds, so nothing more is written to it.
    broken: Option<Error>,
    /// The page of the log at which a reader was waited for in vain, as happens during a snapshot.
    held_at: Option<i64>,
}

impl Session {
    /// Sees the file as it is now for as long as it lives.
    pub fn read_only(path: &Path) -> Result<Self> {
        let connection = rusqlite::Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
        connection.execute_batch("BEGIN")?;
        let last_id = connection.query_row(LAST_ID, [], |row| row.get(0))?;
        Ok(Self { tally: Tally::new(&connection)?, connection, last_id })
    }

    /// Reads the whole file, and says what is wrong with it, other than with the bytes of small objects.
    pub fn damage(&self) -> Result<Option<String>> {
        let verdict: String = self.connection.query_row("PRAGMA integrity_check(1)", [], |row| row.get(0))?;
        if verdict != "ok" {
            return Ok(Some(verdict.replace('\n', " ")));
        }
        Ok((!self.tally.holds(&self.connection)?).then(|| "its rows fail their checksum".into()))
    }

    /// Streams a result that may not fit in memory.
    pub fn each_row(&self, statement: &str, mut each: impl FnMut(Row) -> Result<()>) -> Result<()> {
        self.connection.prepare(statement)?.query_map([], read)?.try_for_each(|row| each(row?))
    }

    fn open(path: &Path) -> Result<Self> {
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let connection = rusqlite::Connection::open_with_flags(path, flags)?;
        connection.set_prepared_statement_cache_capacity(256);
        connection.busy_timeout(LOCK_PATIENCE)?;
        // Else a statement with a parameter for its limit is planned anew each time it runs.
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
        Ok(Self { tally: Tally::new(&connection)?, connection, last_id: 0 })
    }

    fn roll_back(&mut self) {
        if !self.connection.is_autocommit()
            && let Err(error) = self.execute("ROLLBACK", &[])
        {
            tracing::warn!(%error, "a catalog transaction could not be rolled back");
        }
    }
}

impl Connection for Reader {
    fn run(&mut self, batch: &mut [Box<dyn Operation>]) -> Vec<Result<()>> {
        let begun = self.0.execute("BEGIN", &[]);
        let outcomes =
            batch.iter_mut().map(|read| begun.clone().and_then(|_| read.attempt(&mut self.0))).collect();
        self.0.roll_back();
        outcomes
    }
}

impl Connection for Writer {
    fn run(&mut self, batch: &mut [Box<dyn Operation>]) -> Vec<Result<()>> {
        let mut outcomes = self.commit(batch, false);
        if outcomes == Err(Error::Full) {
            self.session.roll_back();
            if self.full_since.replace(Instant::now()).is_none() {
                tracing::error!("the catalog's disk is full: new data is refused until there is room");
                let _ = fs::remove_file(&self.reserve);
            }
            outcomes = self.commit(batch, true);
        }
        self.session.roll_back();
        // A checkpoint that fails leaves all in the log, so the batch stands.
        if self.broken.is_none()
            && let Err(error) = self.checkpoint()
        {
            self.note_failure(&error);
        }
        outcomes.unwrap_or_else(|error| vec![Err(error); batch.len()])
    }
}

impl Writer {
    fn commit(&mut self, batch: &mut [Box<dyn Operation>], just_filled: bool) -> Result<Vec<Result<()>>> {
        if let Some(error) = &self.broken {
            return Err(error.clone());
        }
        let may_grow = !just_filled && self.has_room()?;
        let session = &mut self.session;
        let first_id = session.last_id;
        session.execute("BEGIN IMMEDIATE", &[])?;
        session.tally.set(0);
        let mut outcomes = Vec::with_capacity(batch.len());
        for operation in batch {
            if operation.grows() && !may_grow {
                outcomes.push(Err(Error::Full));
                continue;
            }
            session.execute("SAVEPOINT operation", &[])?;
            let tally = session.tally.get();
            let outcome = operation.attempt(session);
            if let Err(error) = &outcome {
                // Some errors make SQLite roll the whole transaction back.
                if *error == Error::Full || session.connection.is_autocommit() {
                    return Err(error.clone());
                }
                session.execute("ROLLBACK TO operation", &[])?;
                session.tally.set(tally);
            }
            session.execute("RELEASE operation", &[])?;
            outcomes.push(outcome);
        }
        if session.last_id != first_id {
            let last_id = session.last_id;
            session.execute("UPDATE last_id SET id = ?1", values![last_id])?;
        }
        session.tally.store(&session.connection)?;
        let committed = session.connection.prepare_cached("COMMIT")?.execute([]);
        committed.inspect_err(|error| self.note_failure(error))?;
        Ok(outcomes)
    }

    /// SQLite's own checkpoints hide a failed fsync, and let the log grow for as long as readers overlap.
    fn checkpoint(&mut self) -> rusqlite::Result<()> {
        let connection = &self.session.connection;
        // Whether readers were in the way, the pages in the log, and how many of them are in the file too.
        let run = |pragma| -> rusqlite::Result<(bool, i64, i64)> {
            connection.prepare_cached(pragma)?.query_row([], |row| row.try_into())
        };
        if run("PRAGMA wal_checkpoint(NOOP)")?.1 < LONG_LOG {
            self.held_at = None;
            return Ok(());
        }
        let (_, pages, copied) = run("PRAGMA wal_checkpoint(PASSIVE)")?;
        if pages >= OVERLONG_LOG && self.held_at != Some(copied) {
            connection.busy_timeout(READER_PATIENCE)?;
            let restarted = run("PRAGMA wal_checkpoint(RESTART)");
            connection.busy_timeout(LOCK_PATIENCE)?;
            let (is_held, _, copied) = restarted?;
            self.held_at = is_held.then_some(copied);
        }
        Ok(())
    }

    fn note_failure(&mut self, error: &rusqlite::Error) {
        if matches!(
            error.sqlite_extended_error_code(),
            Some(ffi::SQLITE_IOERR_FSYNC | ffi::SQLITE_IOERR_DIR_FSYNC)
        ) {
            tracing::error!("the catalog's disk failed an fsync: nothing more is written until a restart");
            self.broken =
                Some(Error::Unavailable("its disk failed an fsync; check the disk, then restart".into()));
            // The log may hold the only sound copy of some pages, and the next start copies all of it again.
            let _ = self.session.connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true);
        }
    }

    /// There is room again once the reserve fits twice, or deletes have freed pages in the file.
    fn has_room(&mut self) -> Result<bool> {
        let Some(since) = self.full_since else { return Ok(true) };
        if since.elapsed() > Duration::from_secs(1) {
            self.full_since = hold(&self.reserve, 2 * RESERVE).is_err().then(Instant::now);
        }
        let free = "SELECT freelist_count * page_size FROM pragma_freelist_count, pragma_page_size";
        let free: i64 = self.session.connection.query_row(free, [], |row| row.get(0))?;
        Ok(self.full_since.is_none() || free > 4 << 20)
    }
}

/// A file system that reports no size is given the benefit of the doubt.
fn lacks_room(path: &Path, bytes: u64) -> std::io::Result<bool> {
    let disk = rustix::fs::statvfs(path)?;
    Ok(disk.f_blocks > 0 && disk.f_bavail.saturating_mul(disk.f_frsize) < bytes)
}

/// Takes the reserve, if `needed` bytes are free.
fn hold(reserve: &Path, needed: u64) -> std::io::Result<()> {
    let file = File::options().write(true).create(true).truncate(false).mode(0o600).open(reserve)?;
    match fallocate(&file, FallocateFlags::empty(), 0, needed) {
        Err(rustix::io::Errno::NOSPC | rustix::io::Errno::DQUOT) => {
            fs::remove_file(reserve)?;
            Err(std::io::ErrorKind::StorageFull.into())
        }
        // A file system that cannot preallocate does without.
        _ => file.set_len(RESERVE),
    }
}

impl Sql for Session {
    fn execute(&mut self, statement: &str, parameters: &[Value<'_>]) -> Result<u64> {
        Ok(self.connection.prepare_cached(statement)?.execute(params_from_iter(parameters))? as u64)
    }

    fn query(&mut self, statement: &str, parameters: &[Value<'_>]) -> Result<Vec<Row>> {
        let mut statement = self.connection.prepare_cached(statement)?;
        Ok(statement.query_map(params_from_iter(parameters), read)?.collect::<Result<_, _>>()?)
    }

    fn script(&mut self, statements: &str) -> Result<()> {
        Ok(self.connection.execute_batch(&statements.replace("BIGINT PRIMARY KEY", "INTEGER PRIMARY KEY"))?)
    }

    /// Follows the clock, so that a restored catalog does not give out ids that clients have seen.
    fn next_id(&mut self, now: Timestamp) -> Result<i64> {
        self.last_id = (self.last_id + 1).max(now.0.saturating_mul(1000));
        Ok(self.last_id)
    }

    fn shard(&self) -> i64 {
        0
    }

    fn start_tally(&mut self, format: i64, afresh: bool) -> Result<()> {
        if afresh {
            self.connection.execute_batch("REINDEX")?;
        }
        Ok(self.tally.start(&self.connection, format, afresh)?)
    }
}

fn read(row: &rusqlite::Row<'_>) -> rusqlite::Result<Row> {
    let columns = row.as_ref().column_count();
    let mut values = Vec::with_capacity(columns);
    for column in 0..columns {
        values.push(match row.get_ref(column)? {
            ValueRef::Integer(number) => Value::Int(number),
            ValueRef::Text(text) => Value::Text(String::from_utf8_lossy(text).into_owned().into()),
            ValueRef::Blob(bytes) => Value::Blob(bytes.to_vec().into()),
            ValueRef::Null | ValueRef::Real(_) => Value::Null,
        });
    }
    Ok(Row(values.into_iter()))
}

impl ToSql for Value<'_> {
    fn to_sql(&self, parameter: Assign) -> rusqlite::Result<()> {
        let value = match self {
            Self::Null => ValueRef::Null,
            Self::Int(number) => ValueRef::Integer(*number),
            Self::Text(text) => ValueRef::Text(text.as_bytes()),
            Self::Blob(bytes) => ValueRef::Blob(bytes),
        };
        value.to_sql(parameter)
    }
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(ErrorCode::DiskFull) => Self::Full,
            Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => Self::Corrupt(error.to_string()),
            _ => Self::Unavailable(error.to_string()),
        }
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        if error.kind() == std::io::ErrorKind::StorageFull {
            Self::Full
        } else {
            Self::Unavailable(error.to_string())
        }
    }
}

#[cfg(test)]
#[path = "sqlite_tests.rs"]
mod tests;
