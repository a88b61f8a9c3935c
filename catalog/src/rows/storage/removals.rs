//! The deletes that nodes owe.

use crate::drivers::sql::{Tx, values};
use crate::{BlockId, NodeId, Result, Timestamp};

/// Stands for the time of a removal beside which no other copy was verified.
pub(crate) const UNVERIFIED: Timestamp = Timestamp(0);

/// A replica that a node has yet to delete. Its name is never used again.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Removal {
    pub block: BlockId,
    pub generation: u64,
    /// When the block was seen to have enough other copies.
    pub verified: Timestamp,
}

pub(crate) fn queue_removal(
    tx: &mut Tx<'_>,
    node: NodeId,
    block: BlockId,
    generation: u64,
    verified: Timestamp,
) -> Result<()> {
    let insert =
        "INSERT INTO removals (node, due, block, generation) VALUES (?1, ?2, ?3, ?4) ON CONFLICT DO NOTHING";
    tx.send(insert, values![node, verified, block, generation])
}

/// Returns whether it was still queued.
pub(crate) fn finish(tx: &mut Tx<'_>, node: NodeId, removal: &Removal) -> Result<bool> {
    let row = "DELETE FROM removals WHERE node = ?1 AND due = ?2 AND block = ?3 AND generation = ?4";
    Ok(tx.execute(row, values![node, removal.verified, removal.block, removal.generation])? > 0)
}
