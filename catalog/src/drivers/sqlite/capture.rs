//! Notes each row that the writer stores or removes, for the commit log, and keeps the log's state in the file.
//!
//! Rows are logged in place of statements, so a replay depends on no code, clock or query plan. Replaying rows over a
//! catalog that has some of them already ends in the same state.

use std::sync::Arc;

use parking_lot::Mutex;
use rusqlite::functions::FunctionFlags;
use rusqlite::{Connection, OptionalExtension};

use super::record::Change;
use super::tally::{TABLES, names};
use crate::Result;
use crate::drivers::log::LogState;

pub(crate) struct Table {
    pub name: String,
    /// Quoted.
    pub columns: Vec<String>,
    pub key: Vec<String>,
}

/// The changes of the open transaction, or `None` while they are not noted.
pub(crate) struct Capture(Arc<Mutex<Option<Vec<u8>>>>);

impl Capture {
    pub fn new(connection: &Connection) -> Result<Self> {
        let changes = Arc::new(Mutex::new(None));
        let noted = changes.clone();
        connection.create_scalar_function("changed", -1, FunctionFlags::SQLITE_UTF8, move |row| {
            if let Some(changes) = noted.lock().as_mut() {
                let kind = row.get::<i64>(0)?.unsigned_abs();
                Change::put(changes, kind, (1..row.len()).map(|column| row.get_raw(column)));
            }
            Ok(0)
        })?;
        Ok(Self(changes))
    }

    /// Has the connection tell of every change from now on.
    pub fn start(&self, connection: &Connection) -> Result<()> {
        if !has_state(connection)? {
            connection.execute_batch(
                "ALTER TABLE last_id ADD COLUMN log TEXT;
                 CREATE TABLE log_waiting (id INTEGER PRIMARY KEY, changes BLOB NOT NULL)",
            )?;
        }
        for (number, Table { name, columns, key }) in tables(connection)?.iter().enumerate() {
            let of = |row: &str, columns: &[String]| format!("{row}.{}", columns.join(&format!(", {row}.")));
            let differ = |columns| format!("({}) IS NOT ({})", of("OLD", columns), of("NEW", columns));
            let store = format!("SELECT changed({}, {})", 2 * number, of("NEW", columns));
            let remove = format!("SELECT changed({}, {})", 2 * number + 1, of("OLD", key));
            let update = format!("{remove} WHERE {}; {store} WHERE {}", differ(key), differ(columns));
            for (event, calls) in [("INSERT", store), ("DELETE", remove), ("UPDATE", update)] {
                connection.execute_batch(&format!(
                    "CREATE TEMP TRIGGER IF NOT EXISTS log_{name}_{event} AFTER {event} ON main.{name}
                     BEGIN {calls}; END"
                ))?;
            }
        }
        Ok(())
    }

    pub fn begin(&self, is_on: bool) {
        *self.0.lock() = is_on.then(Vec::new);
    }

    pub fn length(&self) -> usize {
        self.0.lock().as_ref().map_or(0, Vec::len)
    }

    /// For a rollback, which the triggers do not see.
    pub fn truncate(&self, length: usize) {
        self.0.lock().iter_mut().for_each(|changes| changes.truncate(length));
    }

    pub fn take(&self) -> Vec<u8> {
        self.0.lock().take().unwrap_or_default()
    }
}

/// In the order that gives them their numbers.
pub(crate) fn tables(connection: &Connection) -> Result<Vec<Table>> {
    let table = |name: String| {
        let quoted = "SELECT '\"' || name || '\"' FROM pragma_table_info(?1)";
        let columns = names(connection, &format!("{quoted} ORDER BY cid"), [&name])?;
        let key = names(connection, &format!("{quoted} WHERE pk > 0 ORDER BY pk"), [&name])?;
        Ok(Table { name, columns, key })
    };
    names(connection, &format!("{TABLES} ORDER BY name"), [])?.into_iter().map(table).collect()
}

/// `None` for a catalog that no release with a commit log has used.
pub(crate) fn load_state(connection: &Connection) -> Result<Option<LogState>> {
    if !has_state(connection)? {
        return Ok(None);
    }
    let stored = connection.query_row("SELECT log FROM last_id", [], |row| row.get::<_, Option<String>>(0));
    Ok(stored.optional()?.flatten().map(|state| serde_json::from_str(&state)).transpose()?)
}

pub(crate) fn store_state(connection: &Connection, state: &LogState) -> Result<()> {
    let state = serde_json::to_string(state)?;
    Ok(connection.prepare_cached("UPDATE last_id SET log = ?1")?.execute([state]).map(drop)?)
}

/// Keeps changes that are committed here for a later record.
pub(crate) fn add_waiting(connection: &Connection, changes: &[u8]) -> Result<()> {
    Ok(connection
        .prepare_cached("INSERT INTO log_waiting (changes) VALUES (?1)")?
        .execute([changes])
        .map(drop)?)
}

pub(crate) fn take_waiting(connection: &Connection) -> Result<Vec<u8>> {
    let mut waiting = connection.prepare_cached("SELECT changes FROM log_waiting ORDER BY id")?;
    let changes: Vec<Vec<u8>> = waiting.query_map([], |row| row.get(0))?.collect::<Result<_, _>>()?;
    connection.prepare_cached("DELETE FROM log_waiting")?.execute([])?;
    Ok(changes.concat())
}

fn has_state(connection: &Connection) -> Result<bool> {
    Ok(connection
        .prepare_cached("SELECT 1 FROM pragma_table_info('last_id') WHERE name = 'log'")?
        .exists([])?)
}
