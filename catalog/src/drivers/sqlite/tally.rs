//! One checksum over all rows of a SQLite catalog, since SQLite has none for its pages.
//!
//! It is the exclusive or of a hash of each row. Triggers on the writer's connection follow every change, and each
//! commit stores the result, so rows that no longer add up to it were changed by something else.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use crc_fast::{CrcAlgorithm, Digest};
use rusqlite::functions::{Context, FunctionFlags};
use rusqlite::types::ValueRef;
use rusqlite::{Connection, Result};

/// The other tables hold nothing that a restore should be made for.
pub(super) const TABLES: &str = "SELECT name FROM sqlite_master WHERE type = 'table'
    AND name NOT IN ('migrations', 'last_id', 'log_waiting', 'decisions') AND name NOT LIKE 'sqlite%'";
/// A small object has a checksum of its own, and is mended by itself.
const COLUMNS: &str = "SELECT name FROM pragma_table_info(?1) WHERE ?1 <> 'inlines' OR name = 'content'";

/// What the rows that a connection has hashed add up to.
pub(crate) struct Tally(Arc<AtomicI64>);

impl Tally {
    pub fn new(connection: &Connection) -> Result<Self> {
        let sum = Arc::new(AtomicI64::new(0));
        let add = sum.clone();
        connection.create_scalar_function("tally", -1, FunctionFlags::SQLITE_UTF8, move |row| {
            add.fetch_xor(hash(row), Ordering::Relaxed);
            Ok(0)
        })?;
        Ok(Self(sum))
    }

    pub fn get(&self) -> i64 {
        self.0.load(Ordering::Relaxed)
    }

    /// For a rollback, which the triggers do not see.
    pub fn set(&self, sum: i64) {
        self.0.store(sum, Ordering::Relaxed);
    }

    /// See [`Sql::start_tally`](crate::drivers::sql::Sql::start_tally).
    pub fn start(&self, connection: &Connection, format: i64, afresh: bool) -> Result<()> {
        if !connection
            .prepare("SELECT 1 FROM pragma_table_info('last_id') WHERE name = 'tally'")?
            .exists([])?
        {
            connection.execute_batch(
                "ALTER TABLE last_id ADD COLUMN tally INTEGER; ALTER TABLE last_id ADD COLUMN tally_format \
                 INTEGER",
            )?;
        }
        if afresh || !connection.prepare("SELECT 1 FROM last_id WHERE tally_format = ?1")?.exists([format])? {
            connection.execute(
                "UPDATE last_id SET tally = ?1, tally_format = ?2",
                [self.count(connection)?, format],
            )?;
            self.set(0);
        }
        for table in names(connection, TABLES, [])? {
            let [old, new] = [call(connection, &table, "OLD.")?, call(connection, &table, "NEW.")?];
            for (event, calls) in [("INSERT", &new), ("DELETE", &old), ("UPDATE", &format!("{old}, {new}"))] {
                connection.execute_batch(&format!(
                    "CREATE TEMP TRIGGER IF NOT EXISTS tally_{table}_{event} AFTER {event} ON main.{table}
                     BEGIN SELECT {calls}; END"
                ))?;
            }
        }
        Ok(())
    }

    /// Adds the changes of the transaction to the stored checksum.
    pub fn store(&self, connection: &Connection) -> Result<()> {
        match self.get() {
            0 => Ok(()),
            changes => {
                let xor = "UPDATE last_id SET tally = (tally | ?1) & ~(tally & ?1)";
                connection.prepare_cached(xor)?.execute([changes]).map(drop)
            }
        }
    }

    pub fn stored(&self, connection: &Connection) -> Result<i64> {
        connection.prepare_cached("SELECT tally FROM last_id")?.query_row([], |row| row.get(0))
    }

    /// Reads every row, and says whether they add up to the stored checksum.
    pub fn holds(&self, connection: &Connection) -> Result<bool> {
        connection.prepare("SELECT 1 FROM last_id WHERE tally = ?1")?.exists([self.count(connection)?])
    }

    fn count(&self, connection: &Connection) -> Result<i64> {
        self.set(0);
        for table in names(connection, TABLES, [])? {
            let each = format!("SELECT MAX({}) FROM {table} NOT INDEXED", call(connection, &table, "")?);
            connection.query_row(&each, [], |_| Ok(()))?;
        }
        Ok(self.get())
    }
}

fn call(connection: &Connection, table: &str, row: &str) -> Result<String> {
    let columns: String =
        names(connection, COLUMNS, [table])?.iter().map(|name| format!(", {row}\"{name}\"")).collect();
    Ok(format!("tally('{table}'{columns})"))
}

pub(super) fn names(
    connection: &Connection,
    query: &str,
    parameters: impl rusqlite::Params,
) -> Result<Vec<String>> {
    connection.prepare(query)?.query_map(parameters, |row| row.get(0))?.collect()
}

fn hash(row: &Context<'_>) -> i64 {
    let mut encoded = Vec::with_capacity(512);
    for column in 0..row.len() {
        let (kind, number, bytes): (u8, i64, &[u8]) = match row.get_raw(column) {
            ValueRef::Null => (0, 0, &[]),
            ValueRef::Integer(number) => (1, number, &[]),
            ValueRef::Real(number) => (2, number.to_bits() as i64, &[]),
            ValueRef::Text(text) => (3, text.len() as i64, text),
            ValueRef::Blob(bytes) => (4, bytes.len() as i64, bytes),
        };
        encoded.push(kind);
        encoded.extend_from_slice(&number.to_be_bytes());
        encoded.extend_from_slice(bytes);
    }
    let mut digest = Digest::new(CrcAlgorithm::Crc64Nvme);
    digest.update(&encoded);
    // A CRC is linear, so without the product the same fault in two rows would cancel out.
    digest.finalize().wrapping_mul(0x9e37_79b9_7f4a_7c15) as i64
}
