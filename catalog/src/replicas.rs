//! Replicas: recorded as intended before they are made, and dropped only beside enough others.

use std::collections::HashSet;

use crate::catalog::Effect;
use crate::sql::{Row, Tx, coded, values};
use crate::totals::Total;
use crate::{Block, BlockId, Catalog, Error, NodeId, Result, blocks, cluster, collection, repairs, sweep};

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
}
coded!(ReplicaState: Intended, Present, Damaged);

/// A replica, from the side of its node.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Holding {
    pub block: BlockId,
    pub generation: u64,
    pub state: ReplicaState,
    pub length: u64,
    pub encrypted: bool,
}

impl Catalog {
    /// Records that a copy is about to be made. `None` if the block or the node has gone.
    pub async fn intend_replica(&self, block: BlockId, node: NodeId, spare: bool) -> Result<Option<Replica>> {
        self.write(Effect::Upkeep, move |tx| {
            let Some(Block { length, .. }) = blocks::get(tx, block)? else { return Ok(None) };
            if !tx.exists("SELECT 1 FROM nodes WHERE id = ?1 AND state = 1", values![node])? {
                return Ok(None);
            }
            let generation = tx.next_id()?.unsigned_abs();
            let replica = Replica { node, generation, state: ReplicaState::Intended, spare };
            insert(tx, block, length, &replica)?;
            repairs::watch(tx, block)?;
            Ok(Some(replica))
        })
        .await
    }

    /// Records what copies have turned out to be, and returns whether all were still recorded.
    /// Unless the block is left with just its replica count, it is queued for repair.
    pub async fn settle_replicas(&self, block: BlockId, settled: Vec<Replica>) -> Result<bool> {
        self.write(Effect::Upkeep, move |tx| {
            let mut recorded = 0;
            for Replica { node, generation, state, .. } in &settled {
                // Word that a copy has landed may come after word that it is damaged.
                recorded += tx.execute(
                    "UPDATE replicas SET state = CASE WHEN state > ?4 THEN state ELSE ?4 END
                     WHERE block = ?1 AND node = ?2 AND generation = ?3",
                    values![block, node, generation, state],
                )?;
            }
            if settled.is_empty() || recorded > 0 {
                repairs::review(tx, block)?;
            }
            Ok(recorded == settled.len() as u64)
        })
        .await
    }

    /// Makes spare replicas count toward the replica count. Repair trims any surplus that the caller leaves.
    pub async fn promote_replicas(&self, block: BlockId, spares: Vec<Replica>) -> Result<()> {
        self.write(Effect::Upkeep, move |tx| {
            let promote = "UPDATE replicas SET spare = 0 WHERE block = ?1 AND node = ?2 AND generation = ?3";
            for spare in &spares {
                tx.execute(promote, values![block, spare.node, spare.generation])?;
            }
            repairs::watch(tx, block)
        })
        .await
    }

    /// Forgets a replica, and has its node delete it. Unless it was only intended, that takes as many `keepers` as
    /// the replica count, recorded as present on distinct active nodes. Returns whether it is gone.
    pub async fn drop_replica(
        &self,
        block: BlockId,
        replica: Replica,
        keepers: Vec<Replica>,
    ) -> Result<bool> {
        self.write(Effect::Upkeep, move |tx| {
            let Some(Block { length, replicas, tier, .. }) = blocks::get(tx, block)? else { return Ok(true) };
            let Some(recorded) = replicas.iter().find(|other| other.is(&replica)) else { return Ok(true) };
            let mut kept = HashSet::new();
            for other in
                replicas.iter().filter(|other| other.state == ReplicaState::Present && !other.is(&replica))
            {
                if keepers.iter().any(|keeper| keeper.is(other))
                    && tx.exists("SELECT 1 FROM nodes WHERE id = ?1 AND state = 1", values![other.node])?
                {
                    kept.insert(other.node);
                }
            }
            let is_needed =
                recorded.state != ReplicaState::Intended && kept.len() < cluster::replica_count(tx, &tier)?;
            if is_needed || recorded.state != replica.state || sweep::safeguards(tx)?.deletes_held.is_some() {
                return Ok(false);
            }
            remove(tx, block, length, &replica)?;
            if let Some(block) = blocks::get(tx, block)? {
                repairs::dismiss_if_in_order(tx, &block)?;
            }
            Ok(true)
        })
        .await
    }

    /// The next replicas that a node should hold, in the order in which it lists them.
    pub async fn holdings(&self, node: NodeId, after: (BlockId, u64), limit: usize) -> Result<Vec<Holding>> {
        self.read(move |tx| {
            tx.all(
                "SELECT r.block, r.generation, r.state, b.length, b.encrypted
                 FROM replicas r JOIN blocks b ON b.id = r.block
                 WHERE r.node = ?1 AND (r.block, r.generation) > (?2, ?3) ORDER BY r.block, r.generation LIMIT ?4",
                values![node, after.0, after.1, limit],
                |row| {
                    Ok(Holding {
                        block: row.take()?,
                        generation: row.take()?,
                        state: row.take()?,
                        length: row.take()?,
                        encrypted: row.take()?,
                    })
                },
            )
        })
        .await
    }

    /// The next blocks that have a spare replica.
    pub async fn blocks_with_spares(&self, after: BlockId, limit: usize) -> Result<Vec<BlockId>> {
        let next =
            "SELECT DISTINCT block FROM replicas WHERE spare = 1 AND block > ?1 ORDER BY block LIMIT ?2";
        self.read(move |tx| tx.all(next, values![after, limit], Row::take)).await
    }
}

impl Replica {
    /// Whether both name the same copy of a block.
    pub fn is(&self, other: &Self) -> bool {
        (self.node, self.generation) == (other.node, other.generation)
    }
}

pub(crate) fn insert(tx: &mut Tx<'_>, block: BlockId, length: u64, replica: &Replica) -> Result<()> {
    let Replica { node, generation, state, spare } = replica;
    let insert = "INSERT INTO replicas SELECT ?1, id, ?3, ?4, ?5 FROM nodes WHERE id = ?2 AND state <> 4";
    if tx.execute(insert, values![block, node, generation, state, spare])? == 0 {
        // The node was removed while the write was under way.
        return Err(Error::BlocksExpired);
    }
    Total::Node.add(tx, *node, length as i64, 1)
}

pub(crate) fn remove(tx: &mut Tx<'_>, block: BlockId, length: u64, replica: &Replica) -> Result<()> {
    let row = "DELETE FROM replicas WHERE block = ?1 AND node = ?2 AND generation = ?3";
    tx.execute(row, values![block, replica.node, replica.generation])?;
    Total::Node.add(tx, replica.node, -(length as i64), -1)?;
    collection::queue_removal(tx, replica.node, block, replica.generation)
}
