//! The rows of replicas.

use super::removals;
use crate::drivers::sql::{Tx, coded, values};
use crate::rows::totals::Total;
use crate::{BlockId, Error, NodeId, Result, Timestamp};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Replica {
    pub node: NodeId,
    /// 0 for the copies of the first write, and fresh for each later one.
    pub generation: u64,
    pub state: ReplicaState,
    /// Made for speed, beyond the replica count.
    pub spare: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ReplicaState {
    /// Being written, or never finished.
    Intended = 0,
    Present = 1,
    /// Missing or corrupt. Its sound frames can still be read.
    Damaged = 2,
    /// Let go once, and taken back since the other copies failed before it was deleted. It is read and copied, but
    /// does not count: a delete may still be on its way.
    Retired = 3,
}
coded!(ReplicaState: Intended, Present, Damaged, Retired);

/// A replica, from the side of its node.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Holding {
    pub block: BlockId,
    pub generation: u64,
    pub state: ReplicaState,
    pub length: u64,
    pub encrypted: bool,
}

impl Replica {
    /// Whether both name the same copy of a block.
    pub fn is(&self, other: &Self) -> bool {
        (self.node, self.generation) == (other.node, other.generation)
    }
}

pub(crate) fn insert(tx: &mut Tx<'_>, block: BlockId, length: u64, replica: &Replica) -> Result<()> {
    let Replica { node, generation, state, spare } = replica;
    if tx.steady("SELECT 1 FROM nodes WHERE id = ?1 AND state <> 4", values![node], |_| Ok(()))?.is_empty() {
        // The node was removed while the write was under way.
        return Err(Error::BlocksExpired);
    }
    let insert = "INSERT INTO replicas (block, node, generation, state, spare) VALUES (?1, ?2, ?3, ?4, ?5)";
    tx.send(insert, values![block, node, generation, state, spare])?;
    Total::Node.add(tx, *node, length as i64, 1);
    Ok(())
}

/// `verified` is when the block was seen to have enough other copies.
pub(crate) fn remove(
    tx: &mut Tx<'_>,
    block: BlockId,
    length: u64,
    replica: &Replica,
    verified: Timestamp,
) -> Result<()> {
    forget(tx, block, length, replica.node, replica.generation)?;
    removals::queue_removal(tx, replica.node, block, replica.generation, verified)
}

pub(crate) fn forget(
    tx: &mut Tx<'_>,
    block: BlockId,
    length: u64,
    node: NodeId,
    generation: u64,
) -> Result<()> {
    let row = "DELETE FROM replicas WHERE block = ?1 AND node = ?2 AND generation = ?3";
    tx.send(row, values![block, node, generation])?;
    Total::Node.add(tx, node, -(length as i64), -1);
    Ok(())
}

pub(crate) fn set_spare(tx: &mut Tx<'_>, block: BlockId, replica: &Replica, spare: bool) -> Result<()> {
    let row =
        "UPDATE replicas SET spare = ?4 WHERE block = ?1 AND node = ?2 AND generation = ?3 AND spare <> ?4";
    tx.send(row, values![block, replica.node, replica.generation, spare])
}
