//! Replicas: recorded as intended before they are made, and dropped only beside enough others.

use std::collections::HashSet;

use super::repairs;
use crate::catalog::Effect;
use crate::drivers::sql::{Row, Tx, values};
use crate::rows::cluster::{nodes, safeguards, settings};
use crate::rows::storage::replicas::{forget, insert, remove, set_spare};
use crate::rows::storage::{blocks, removals, stripes};
use crate::{Block, BlockId, Catalog, Holding, Layout, NodeId, NodeState, Replica, ReplicaState, Result};

impl Catalog {
    /// Records that a copy is about to be made. `None` if the block or the node has gone.
    pub async fn intend_replica(&self, block: BlockId, node: NodeId, spare: bool) -> Result<Option<Replica>> {
        self.write_items(Effect::Upkeep, 1, move |tx| {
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
        self.write_items(Effect::Upkeep, 1, move |tx| {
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
            spares.iter().try_for_each(|spare| set_spare(tx, block, spare, false))?;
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
            let Some(Block { length, replicas, tier, layout, .. }) = blocks::get(tx, block)? else {
                return Ok(true);
            };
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
            let needed = if layout == Layout::Remnant { 1 } else { settings::replica_count(tx, &tier)? };
            let is_covered =
                kept.len() >= needed || (!kept.is_empty() && has_moved(tx, block, layout, &replica)?);
            let is_needed = recorded.state != ReplicaState::Intended && !is_covered;
            if is_needed || recorded.state != replica.state || safeguards::holds_deletes(tx)? {
                return Ok(false);
            }
            remove(tx, block, length, &replica, if is_covered { tx.now } else { removals::UNVERIFIED })?;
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
                "SELECT r.block, r.generation, r.state, b.length, b.encrypted FROM replicas r JOIN blocks \
                 b ON b.id = r.block WHERE r.node = ?1 AND (r.block, r.generation) > (?2, ?3) ORDER BY \
                 r.block, r.generation LIMIT ?4",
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

    /// The replica of the youngest block that a node is recorded to hold whole.
    pub async fn newest_holding(&self, node: NodeId) -> Result<Option<(BlockId, u64)>> {
        let newest = "SELECT block, generation FROM replicas WHERE node = ?1 AND state = 1
                      ORDER BY block DESC, generation DESC LIMIT 1";
        self.read(move |tx| tx.first(newest, values![node], |row| Ok((row.take()?, row.take()?)))).await
    }

    /// How many of a node's replicas cannot be moved off it, since no working node has a whole copy of their block.
    pub async fn stranded(&self, node: NodeId, is_up: bool) -> Result<u64> {
        let count = "SELECT COUNT(*) FROM repairs q JOIN replicas r ON r.block = q.block AND r.node = ?1
             JOIN blocks b ON b.id = q.block WHERE q.copies IN (0, 1)
             AND (b.layout <= 0 OR b.refs <= 0 OR q.copies = 0)
             AND CASE WHEN ?2 = 1 THEN (q.copies = 0 OR b.layout > 0) AND r.state = 2 ELSE NOT EXISTS (
             SELECT 1 FROM replicas o JOIN nodes n ON n.id = o.node
             WHERE o.block = q.block AND o.node <> ?1 AND o.state = 1 AND n.lost = 0) END";
        self.read(move |tx| Ok(tx.first(count, values![node, is_up], Row::take)?.unwrap_or(0))).await
    }

    /// Forgets up to `limit` of a draining node's replicas, and has none deleted. Returns how many.
    pub async fn abandon_replicas(&self, node: NodeId, limit: usize) -> Result<usize> {
        self.write(Effect::Pool, move |tx| {
            let held = tx.all(
                "SELECT r.block, r.generation, b.length FROM replicas r JOIN blocks b ON b.id = r.block
                 WHERE r.node = (SELECT id FROM nodes WHERE id = ?1 AND state = 2) LIMIT ?2",
                values![node, limit],
                |row| Ok((row.take()?, row.take()?, row.take()?)),
            )?;
            for &(block, generation, length) in &held {
                forget(tx, block, length, node, generation)?;
                repairs::enqueue(tx, block, tx.now, 0)?;
            }
            Ok(held.len())
        })
        .await
    }

    /// How many blocks that objects need cannot be read or rebuilt from these nodes. Reads them all.
    pub async fn blocks_beyond(&self, nodes: Vec<NodeId>) -> Result<u64> {
        let nodes: String = nodes.iter().map(|node| format!(", {node}")).collect();
        let count = format!(
            "SELECT CAST(SUM(needed) AS BIGINT) FROM (
             SELECT layout, COUNT(*) AS lacking, SUM(CASE WHEN refs > 0 THEN 1 ELSE 0 END) AS needed FROM blocks b
             WHERE (refs > 0 OR layout > 0) AND NOT EXISTS (
             SELECT 1 FROM replicas r WHERE r.block = b.id AND r.state = 1 AND r.node + 0 IN (0{nodes}))
             GROUP BY layout) AS beyond
             WHERE lacking > COALESCE((SELECT parity FROM stripes WHERE id = layout), 0)"
        );
        self.read(move |tx| Ok(tx.first(&count, &[], Row::take::<Option<u64>>)?.flatten().unwrap_or(0))).await
    }

    /// The next blocks that have a spare replica.
    pub async fn blocks_with_spares(&self, after: BlockId, limit: usize) -> Result<Vec<BlockId>> {
        let next =
            "SELECT DISTINCT block FROM replicas WHERE spare = 1 AND block > ?1 ORDER BY block LIMIT ?2";
        self.read(move |tx| tx.all(next, values![after, limit], Row::take)).await
    }
}

/// Whether a replica is on a node that is leaving, and its stripe would be worth no less without it, whole or not.
fn has_moved(tx: &mut Tx<'_>, block: BlockId, layout: Layout, going: &Replica) -> Result<bool> {
    let Layout::Striped(stripe) = layout else { return Ok(false) };
    let (Some(mut stripe), nodes) = (stripes::get(tx, stripe)?, nodes::all(tx)?) else { return Ok(false) };
    let works = |id| nodes.iter().any(|node| node.id == id && !node.lost);
    let before = stripe.worth(works);
    let own = stripe.shards.iter_mut().filter(|shard| shard.block.id == block);
    own.for_each(|shard| shard.block.replicas.retain(|replica| !replica.is(going)));
    let is_leaving = nodes.iter().any(|node| node.id == going.node && node.state != NodeState::Active);
    Ok(is_leaving && stripe.worth(works) >= before)
}
