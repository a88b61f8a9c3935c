//! Copies a SQLite catalog into an empty PostgreSQL one.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};

use crate::catalog::Effect;
use crate::drivers::format;
use crate::drivers::sql::{Row, Sql, Tx, Value, values};
use crate::drivers::sqlite::session::Session;
use crate::storage::snapshots;
use crate::{Catalog, Error, Result};

const ROWS_AT_ONCE: usize = 500;

/// A table's rows, summed so that their order does not matter.
#[derive(Default, PartialEq)]
struct Fingerprint {
    rows: u64,
    sum: u64,
}

impl Catalog {
    /// Copies every row in one transaction, reads them all back, and returns how many there were. The file is
    /// only read, and its gateway must be stopped.
    pub async fn import(&self, file: PathBuf) -> Result<u64> {
        if !self.is_shared() {
            return Err(Error::Refused("a catalog can only be moved into PostgreSQL".into()));
        }
        self.write(Effect::Settings, move |tx| import(tx, &file)).await
    }
}

fn import(tx: &mut Tx<'_>, file: &Path) -> Result<u64> {
    let mut source = Session::read_only(file)?;
    if format::format(&mut source)? != format::format(tx.sql)? {
        return Err(Error::Refused(
            "the SQLite catalog has an older format; start and stop its gateway once".into(),
        ));
    }
    let listed = "SELECT name FROM sqlite_master
                  WHERE type = 'table' AND name NOT IN ('migrations', 'last_id', 'log_waiting')";
    let mut rows = 0;
    for table in source.query(listed, &[])?.iter_mut().map(Row::take::<String>) {
        let table = table?;
        if tx.exists(&format!("SELECT 1 FROM {table} LIMIT 1"), &[])? {
            return Err(Error::Refused(
                "the PostgreSQL database holds a catalog already; give an empty one".into(),
            ));
        }
        let written = copy(tx, &source, &table)?;
        if written != read_back(tx, &table)? {
            return Err(Error::Corrupt(format!("the table {table} did not read back as it was written")));
        }
        rows += written.rows;
    }
    let last_id = source.next_id(tx.now)?;
    tx.exists("SELECT setval('ids', ?1)", values![last_id])?;
    // Nothing would ever replace them, and they would pin deleted blocks for good.
    snapshots::drop_all(tx, "SELECT id FROM snapshots", &[])?;
    Ok(rows)
}

fn copy(tx: &mut Tx<'_>, source: &Session, table: &str) -> Result<Fingerprint> {
    let (mut fingerprint, mut batch) = (Fingerprint::default(), Vec::new());
    let columns = columns(source, table)?;
    source.each_row(&format!("SELECT {columns} FROM {table}"), |row| {
        fingerprint.add(row.0.as_slice());
        batch.push(row);
        if batch.len() == ROWS_AT_ONCE {
            insert(tx, table, &columns, std::mem::take(&mut batch))
        } else {
            Ok(())
        }
    })?;
    insert(tx, table, &columns, batch)?;
    Ok(fingerprint)
}

/// Their names, with commas between.
fn columns(source: &Session, table: &str) -> Result<String> {
    let mut names = Vec::new();
    source.each_row(&format!("SELECT name FROM pragma_table_info('{table}') ORDER BY cid"), |mut row| {
        row.take::<String>().map(|name| names.push(name))
    })?;
    Ok(names.join(", "))
}

fn insert(tx: &mut Tx<'_>, table: &str, columns: &str, rows: Vec<Row>) -> Result<()> {
    let Some(width) = rows.first().map(|row| row.0.len()) else { return Ok(()) };
    let tuple = |row: usize| {
        format!(
            "({})",
            (1..=width).map(|column| format!("?{}", row * width + column)).collect::<Vec<_>>().join(",")
        )
    };
    let statement = format!(
        "INSERT INTO {table} ({columns}) VALUES {}",
        (0..rows.len()).map(tuple).collect::<Vec<_>>().join(",")
    );
    tx.execute(&statement, &rows.into_iter().flat_map(|row| row.0).collect::<Vec<_>>()).map(drop)
}

fn read_back(tx: &mut Tx<'_>, table: &str) -> Result<Fingerprint> {
    let mut fingerprint = Fingerprint::default();
    tx.sql.script(&format!("DECLARE all_{table} CURSOR FOR SELECT * FROM {table}"))?;
    loop {
        let rows = tx.sql.query(&format!("FETCH {ROWS_AT_ONCE} FROM all_{table}"), &[])?;
        if rows.is_empty() {
            return Ok(fingerprint);
        }
        rows.iter().for_each(|row| fingerprint.add(row.0.as_slice()));
    }
}

impl Fingerprint {
    fn add(&mut self, row: &[Value<'_>]) {
        let mut hasher = DefaultHasher::new();
        row.hash(&mut hasher);
        (self.rows, self.sum) = (self.rows + 1, self.sum.wrapping_add(hasher.finish()));
    }
}
