//! The number of the format that a database holds.

use super::sql::{Row, Sql};
use crate::{Error, Result};

/// The format that this release writes.
pub(crate) const FORMAT: i64 = 6;

/// The last migration applied, unless it is one that this release does not know.
pub(crate) fn format(sql: &mut dyn Sql) -> Result<i64> {
    let mut rows = sql.query("SELECT COALESCE(MAX(number), 0) FROM migrations", &[])?;
    known(rows.first_mut().map_or(Ok(0), Row::take)?)
}

pub(crate) fn known(found: i64) -> Result<i64> {
    if found > FORMAT { Err(Error::NewerFormat { found, known: FORMAT }) } else { Ok(found) }
}
