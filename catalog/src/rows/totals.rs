//! Running totals of what each bucket and node holds.

use std::collections::HashMap;

use crate::Result;
use crate::drivers::sql::{Row, Tx, coded, values};

/// For a bucket: its versions and the parts of its open uploads, and the number of versions that
/// are not delete markers. For a node: its replicas, counted in object bytes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Usage {
    pub bytes: u64,
    pub items: u64,
}

#[derive(Clone, Copy)]
pub(crate) enum Total {
    Bucket = 0,
    Node = 1,
    /// Under the id 0: the bytes of the living members of all stripes, and the number of stripes.
    Coded = 2,
    /// For each number of copies: the bytes that writers have left to repair, and the queued blocks.
    Queued = 3,
    /// Under the id 0: the queued blocks that are in too few zones.
    Crowded = 4,
    /// For each queue of the outbox: its entries.
    Waiting = 5,
    /// For each queue: the events that have arrived, or the versions and their bytes.
    Delivered = 6,
    /// For each webhook: the events that were dropped since the operator last took note.
    Dropped = 7,
}
coded!(Total: Bucket, Node, Coded, Queued, Crowded, Waiting, Delivered, Dropped);

impl Total {
    pub fn add(self, tx: &mut Tx<'_>, id: i64, bytes: i64, items: i64) {
        tx.sums.add(self as i64, id, bytes, items);
    }

    pub fn clear(self, tx: &mut Tx<'_>, id: i64) -> Result<()> {
        tx.sums.store(tx.sql)?;
        tx.send("DELETE FROM totals WHERE kind = ?1 AND id = ?2", values![self, id])
    }

    pub fn of(self, tx: &mut Tx<'_>, id: i64) -> Result<Usage> {
        let sums = "SELECT CAST(SUM(bytes) AS BIGINT), CAST(SUM(items) AS BIGINT) FROM totals
                    WHERE kind = ?1 AND id = ?2";
        tx.sums.store(tx.sql)?;
        Ok(tx.first(sums, values![self, id], Usage::read)?.unwrap_or_default())
    }

    pub fn all(self, tx: &mut Tx<'_>) -> Result<HashMap<i64, Usage>> {
        let sums = "SELECT id, CAST(SUM(bytes) AS BIGINT), CAST(SUM(items) AS BIGINT) FROM totals
                    WHERE kind = ?1 GROUP BY id";
        tx.sums.store(tx.sql)?;
        Ok(tx.all(sums, values![self], |row| Ok((row.take()?, Usage::read(row)?)))?.into_iter().collect())
    }
}

impl Usage {
    /// Reads two sums, which are null if there was nothing to add up.
    pub(crate) fn read(row: &mut Row) -> Result<Self> {
        let mut sum = || Ok::<_, crate::Error>(row.take::<Option<u64>>()?.unwrap_or(0));
        Ok(Self { bytes: sum()?, items: sum()? })
    }
}
