//! What a transaction has added to the running totals, and has yet to store.

use std::collections::BTreeMap;

use super::sql::{Sql, values};
use crate::Result;

/// The operations of a transaction mostly add to the same few rows, so each row is written once for all of them.
/// Whoever rolls an operation back must put these back as they were before it.
#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct Sums(BTreeMap<(i64, i64), (i64, i64)>);

impl Sums {
    pub fn add(&mut self, kind: i64, id: i64, bytes: i64, items: i64) {
        if (bytes, items) != (0, 0) {
            let sum = self.0.entry((kind, id)).or_default();
            *sum = (sum.0.saturating_add(bytes), sum.1.saturating_add(items));
        }
    }

    /// Comes before the commit, and before any other statement on the totals.
    pub fn store(&mut self, sql: &mut dyn Sql) -> Result<()> {
        let shard = sql.shard();
        for ((kind, id), (bytes, items)) in std::mem::take(&mut self.0) {
            sql.send(
                "INSERT INTO totals (kind, id, shard, bytes, items) VALUES (?1, ?2, ?3, ?4, ?5) ON CONFLICT \
                 (kind, id, shard) DO UPDATE SET bytes = totals.bytes + ?4, items = totals.items + ?5",
                values![kind, id, shard, bytes, items],
            )?;
        }
        Ok(())
    }
}
