//! One connection to the SQLite file.

use std::path::Path;
use std::time::Duration;

use rusqlite::config::DbConfig;
use rusqlite::types::{Assign, ValueRef};
use rusqlite::{ErrorCode, OpenFlags, ToSql, ffi, params_from_iter};

use super::capture::{self, Capture};
use super::tally::Tally;
use crate::drivers::log::LogState;
use crate::drivers::sql::{Row, Sql, Value};
use crate::{Error, Result, Timestamp};

pub(super) const LAST_ID: &str = "SELECT id FROM last_id";
pub(super) const LOCK_PATIENCE: Duration = Duration::from_secs(5);

pub(crate) struct Session {
    pub connection: rusqlite::Connection,
    pub(super) tally: Tally,
    pub(super) capture: Capture,
    pub(super) last_id: i64,
    /// The catalog's format, once changes to its rows are followed.
    pub(super) followed: Option<i64>,
    /// Whether the open transaction makes a gap in the commit log.
    pub(super) breaks_log: bool,
    /// After a failed fsync nobody knows what the file holds, so nothing more is written to it.
    pub(super) broken: Option<Error>,
}

impl Session {
    /// Sees the file as it is now for as long as it lives.
    pub fn read_only(path: &Path) -> Result<Self> {
        let connection = rusqlite::Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
        connection.execute_batch("BEGIN")?;
        let last_id = connection.query_row(LAST_ID, [], |row| row.get(0))?;
        Self::over(connection, last_id)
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

    pub(super) fn open(path: &Path) -> Result<Self> {
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let connection = rusqlite::Connection::open_with_flags(path, flags)?;
        connection.set_prepared_statement_cache_capacity(256);
        connection.busy_timeout(LOCK_PATIENCE)?;
        // Else a statement with a parameter for its limit is planned anew each time it runs.
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
        Self::over(connection, 0)
    }

    fn over(connection: rusqlite::Connection, last_id: i64) -> Result<Self> {
        let (tally, capture) = (Tally::new(&connection)?, Capture::new(&connection)?);
        Ok(Self { connection, tally, capture, last_id, followed: None, breaks_log: false, broken: None })
    }

    pub(super) fn commit(&mut self) -> Result<()> {
        let committed = self.connection.prepare_cached("COMMIT")?.execute([]);
        Ok(committed.inspect_err(|error| self.note_failure(error)).map(drop)?)
    }

    pub(super) fn note_failure(&mut self, error: &rusqlite::Error) {
        if matches!(
            error.sqlite_extended_error_code(),
            Some(ffi::SQLITE_IOERR_FSYNC | ffi::SQLITE_IOERR_DIR_FSYNC)
        ) {
            tracing::error!("the catalog's disk failed an fsync: nothing more is written until a restart");
            self.broken =
                Some(Error::Unavailable("its disk failed an fsync; check the disk, then restart".into()));
            // The log may hold the only sound copy of some pages, and the next start copies all of it again.
            let _ = self.connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true);
        }
    }

    pub(super) fn roll_back(&mut self) {
        if !self.connection.is_autocommit()
            && let Err(error) = self.execute("ROLLBACK", &[])
        {
            tracing::warn!(%error, "a catalog transaction could not be rolled back");
        }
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
        self.tally.start(&self.connection, format, afresh)?;
        self.capture.start(&self.connection)?;
        (self.followed, self.breaks_log) = (Some(format), self.breaks_log || afresh);
        Ok(())
    }

    fn break_log(&mut self) {
        self.breaks_log = true;
    }

    fn log_state(&mut self) -> Result<Option<LogState>> {
        capture::load_state(&self.connection)
    }
}

fn read(row: &rusqlite::Row<'_>) -> rusqlite::Result<Row> {
    let columns = row.as_ref().column_count();
    let mut values = Vec::with_capacity(columns);
    for column in 0..columns {
        values.push(match row.get_ref(column)? {
            ValueRef::Integer(number) => Value::Int(number),
            ValueRef::Text(text) => {
                // The strict check comes first, since it takes ASCII a word at a time.
                let text = str::from_utf8(text).map_or_else(|_| String::from_utf8_lossy(text), Into::into);
                Value::Text(text.into_owned().into())
            }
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
