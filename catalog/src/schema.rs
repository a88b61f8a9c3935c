//! Numbered migrations.

use crate::sql::{Row, Sql, Tx, values};
use crate::{Error, Result};

/// Append only: a released migration never changes.
const MIGRATIONS: &[&str] = &[include_str!("../migrations/001.sql")];

pub(crate) fn migrate(tx: &mut Tx<'_>) -> Result<()> {
    tx.sql.script("CREATE TABLE IF NOT EXISTS migrations (number BIGINT PRIMARY KEY)")?;
    let applied = format(tx.sql)?;
    for (number, migration) in (1i64..).zip(MIGRATIONS).skip_while(|(number, _)| *number <= applied) {
        tx.sql.script(migration)?;
        tx.execute("INSERT INTO migrations VALUES (?1)", values![number])?;
    }
    Ok(())
}

/// The last migration applied, unless it is one that this release does not know.
pub(crate) fn format(sql: &mut dyn Sql) -> Result<i64> {
    let mut rows = sql.query("SELECT COALESCE(MAX(number), 0) FROM migrations", &[])?;
    let found = rows.first_mut().map_or(Ok(0), Row::take)?;
    let known = MIGRATIONS.len() as i64;
    if found > known { Err(Error::NewerFormat { found, known }) } else { Ok(found) }
}
