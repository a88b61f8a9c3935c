//! Collection: forgetting blocks that nothing needs, and the deletes that nodes then owe.

use std::time::Duration;

use super::stripes::{end, first_pin};
use super::{content, repairs};
use crate::catalog::Effect;
use crate::drivers::sql::{Row, Tx, values};
use crate::rows::cluster::safeguards;
use crate::rows::meta;
use crate::rows::storage::removals::finish;
use crate::rows::storage::{blocks, queue, replicas, stripes};
use crate::rows::totals::Total;
use crate::{Block, BlockId, Catalog, NodeId, Removal, Replica, ReplicaState, Result, Stripe, Timestamp};

/// Nothing is kept or put off for longer than these, unless by a clock that was wrong.
const LONGEST_HOLD: Duration = Duration::from_hours(30 * 24);
const LONGEST_DELAY: Duration = Duration::from_hours(1);
/// A stripe is due to be coded again once this part of its data is deleted, or so long after the first of it was.
const DEAD_SHARE: f64 = 0.2;
const LONGEST_DEAD: Duration = Duration::from_hours(7 * 24);

impl Catalog {
    /// Lets go of some more blocks of a huge object that has been deleted. Returns whether there was one.
    pub async fn release_deleted(&self) -> Result<bool> {
        let Some(id) = self.read(content::releasing).await? else { return Ok(false) };
        self.write(Effect::Upkeep, move |tx| content::release_more(tx, id)).await.map(|()| true)
    }

    /// Forgets up to `limit` blocks that no object, transfer or snapshot needs. Returns how many.
    pub async fn collect(&self, limit: usize) -> Result<usize> {
        if self.read(|tx| collectable(tx, 1)).await?.is_empty() {
            return Ok(0);
        }
        self.write(Effect::Upkeep, move |tx| {
            let ids = collectable(tx, limit)?;
            for &id in &ids {
                let stripe = blocks::get(tx, id)?.and_then(|block| block.stripe());
                match stripe.map(|stripe| stripes::get(tx, stripe)).transpose()?.flatten() {
                    Some(stripe) => bury(tx, stripe, id)?,
                    None => _ = forget(tx, id)?,
                }
            }
            Ok(ids.len())
        })
        .await
    }

    /// Forgets the blocks of writes that were never published and have ended by `until`, and leaves their replicas
    /// to be quarantined: a newer catalog may have published them.
    pub async fn forget_unpublished(&self, until: Timestamp) -> Result<()> {
        self.write(Effect::Upkeep, move |tx| {
            let unpublished = "SELECT id FROM blocks WHERE refs = 0 AND keep_until <= ?1 AND released = 0";
            for id in tx.all(unpublished, values![until], Row::take)? {
                let (now, removal) =
                    (tx.now, "DELETE FROM removals WHERE node = ?1 AND due = ?2 AND block = ?3");
                for replica in forget(tx, id)? {
                    tx.send(removal, values![replica.node, now, id])?;
                }
            }
            Ok(())
        })
        .await
    }

    /// Records the time, and brings back what a clock that was far ahead has put off.
    pub async fn keep_time(&self) -> Result<()> {
        self.write(Effect::Upkeep, |tx| {
            let (now, kept) = (tx.now, tx.now + tx.grace);
            if tx.time.read().is_in_doubt {
                return Ok(());
            }
            let held = "UPDATE blocks SET keep_until = ?1 WHERE refs = 0 AND keep_until > ?2";
            tx.send(held, values![kept, kept + LONGEST_HOLD])?;
            let put_off = "UPDATE repairs SET due = ?1 WHERE copies IN (0, 1, 2, 3) AND due > ?2";
            tx.send(put_off, values![now, now + LONGEST_DELAY])?;
            let dead = "UPDATE stripes SET due = ?1 WHERE due > 0 AND due > ?1";
            tx.send(dead, values![now + LONGEST_DEAD])?;
            meta::set(tx, safeguards::LAST_USED, &now)
        })
        .await
    }

    /// What a node should delete now. One that is being adopted deletes nothing, since any of it may be needed.
    pub async fn due_removals(&self, node: NodeId, limit: usize) -> Result<Vec<Removal>> {
        self.read(move |tx| {
            if safeguards::holds_deletes(tx)? {
                return Ok(Vec::new());
            }
            tx.all(
                "SELECT block, generation, due FROM removals
                 WHERE node = (SELECT id FROM nodes WHERE id = ?1 AND adopting = 0) ORDER BY due LIMIT ?2",
                values![node, limit],
                |row| Ok(Removal { block: row.take()?, generation: row.take()?, verified: row.take()? }),
            )
        })
        .await
    }

    /// Calls removals off, since their blocks are short of other copies. The replicas are recorded again as retired.
    pub async fn reinstate(&self, node: NodeId, spared: Vec<Removal>) -> Result<()> {
        self.write(Effect::Upkeep, move |tx| {
            for removal in &spared {
                let Removal { block, generation, .. } = *removal;
                let replica = Replica { node, generation, state: ReplicaState::Retired, spare: false };
                let Some(known) = blocks::get(tx, block)? else { continue };
                if finish(tx, node, removal)? && !known.replicas.iter().any(|other| other.is(&replica)) {
                    replicas::insert(tx, block, known.length, &replica)?;
                    repairs::enqueue(tx, block, tx.now, 0)?;
                }
            }
            Ok(())
        })
        .await
    }

    pub async fn finish_removals(&self, node: NodeId, done: Vec<Removal>) -> Result<()> {
        self.write(Effect::Upkeep, move |tx| {
            done.iter().try_for_each(|done| finish(tx, node, done).map(drop))
        })
        .await
    }
}

/// The other members of a stripe need one that is deleted, so it stays for as long as the stripe does.
fn bury(tx: &mut Tx<'_>, mut stripe: Stripe, id: BlockId) -> Result<()> {
    for shard in stripe.shards.iter_mut().filter(|shard| shard.block.id == id) {
        shard.is_live = false;
        tx.send("UPDATE blocks SET refs = -1 WHERE id = ?1", values![id])?;
        Total::Coded.add(tx, 0, -(shard.block.length as i64), 0);
    }
    let living: u64 = stripe.living().map(|block| block.length).sum();
    if living == 0 {
        end(tx, &stripe)?;
        // No snapshot needs any member, or it would be living.
        return stripe.shards.iter().try_for_each(|shard| forget(tx, shard.block.id).map(drop));
    }
    // It may have been all that kept the others from being coded anew.
    if tx.exists("SELECT 1 FROM repairs WHERE block = ?1", values![id])? {
        repairs::enqueue(tx, id, tx.now, 0)?;
    }
    let all: u64 = stripe.data().iter().map(|shard| shard.block.length).sum();
    let is_due = (all - living) as f64 >= DEAD_SHARE * all as f64;
    let due = if is_due { tx.now } else { stripe.due.unwrap_or(tx.now + LONGEST_DEAD) };
    tx.send("UPDATE stripes SET live = live - 1, due = ?2 WHERE id = ?1", values![stripe.id, due])
}

/// Returns the replicas that the block had, which are queued for removal.
fn forget(tx: &mut Tx<'_>, id: BlockId) -> Result<Vec<Replica>> {
    let Some(Block { length, replicas, .. }) = blocks::get(tx, id)? else { return Ok(Vec::new()) };
    replicas.iter().try_for_each(|replica| replicas::remove(tx, id, length, replica, tx.now))?;
    queue::remove(tx, id, None)?;
    tx.send("DELETE FROM blocks WHERE id = ?1", values![id])?;
    Ok(replicas)
}

fn collectable(tx: &mut Tx<'_>, limit: usize) -> Result<Vec<BlockId>> {
    if safeguards::holds_deletes(tx)? {
        return Ok(Vec::new());
    }
    let (now, pin) = (tx.settled, first_pin(tx)?);
    // The order chooses the index. What a snapshot keeps can be far more than what is in its grace period.
    let order = if pin == i64::MAX { "keep_until" } else { "released" };
    let next = "SELECT id FROM blocks WHERE refs = 0 AND keep_until <= ?1 AND released < ?2";
    tx.all(&format!("{next} ORDER BY {order} LIMIT ?3"), values![now, pin, limit], Row::take)
}
