//! The rows of the repair queue, and their running totals.

use crate::drivers::sql::{Row, Tx, values};
use crate::rows::totals::Total;
use crate::{BlockId, Result, Timestamp};

/// What a queued block counts as.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Queued {
    pub copies: u64,
    pub owed: u64,
    pub crowded: bool,
}

impl Queued {
    /// Reads `copies, owed, crowded`, which are null for a block that is not queued.
    pub fn read(row: &mut Row) -> Result<Option<Self>> {
        let Some(copies) = row.take()? else { return Ok(None) };
        Ok(Some(Self { copies, owed: row.take()?, crowded: row.take()? }))
    }

    fn book(self, tx: &mut Tx<'_>, sign: i64) {
        Total::Queued.add(tx, self.copies as i64, sign * self.owed as i64, sign);
        Total::Crowded.add(tx, 0, 0, sign * i64::from(self.crowded));
    }
}

/// `before` is the row that the block has, if it has one.
pub(crate) fn store(
    tx: &mut Tx<'_>,
    block: BlockId,
    before: Option<Queued>,
    queued: Queued,
    due: Timestamp,
) -> Result<()> {
    let (Queued { copies, owed, crowded }, stamp) = (queued, tx.next_id()?);
    tx.send(
        "INSERT INTO repairs (block, copies, due, owed, stamp, crowded) VALUES (?1, ?2, ?3, ?4, ?5, ?6)
         ON CONFLICT (block) DO UPDATE SET copies = ?2, due = ?3, owed = ?4, stamp = ?5, crowded = ?6",
        values![block, copies, due, owed, stamp, crowded],
    )?;
    if before != Some(queued) {
        before.inspect(|before| before.book(tx, -1));
        queued.book(tx, 1);
    }
    Ok(())
}

/// With a `stamp`, only if the block has not been queued again since. Returns whether it was removed.
pub(crate) fn remove(tx: &mut Tx<'_>, block: BlockId, stamp: Option<i64>) -> Result<bool> {
    let row = "SELECT stamp, copies, owed, crowded FROM repairs WHERE block = ?1";
    let found = tx.first(row, values![block], |row| Ok((row.take::<i64>()?, Queued::read(row)?)))?;
    let Some((_, Some(queued))) = found.filter(|(own, _)| stamp.is_none_or(|stamp| stamp == *own)) else {
        return Ok(false);
    };
    tx.send("DELETE FROM repairs WHERE block = ?1", values![block])?;
    queued.book(tx, -1);
    Ok(true)
}
