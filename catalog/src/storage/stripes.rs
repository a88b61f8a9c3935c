//! Stripes: making them, dropping the replicas that they make needless, and finding those that need work.

use std::collections::BTreeSet;

use super::{blocks as new_blocks, repairs};
use crate::catalog::Effect;
use crate::drivers::sql::{Row, Tx, values};
use crate::rows::cluster::{safeguards, settings};
use crate::rows::storage::queue;
use crate::rows::storage::{blocks, replicas, stripes};
use crate::rows::totals::Total;
use crate::{
    Block, BlockId, Catalog, Error, Layout, NodeId, Replica, ReplicaState, Result, Stripe, StripeId, Usage,
};

/// Blocks that change their layout together. All the replicas in it have been verified.
#[derive(Debug, Clone, Default)]
pub struct Regrouping {
    /// Stripes that end. Each of their living members must be among the `data` or the `loosened`.
    pub absorbed: Vec<StripeId>,
    /// The new stripe's data blocks with their homes, and its parity with one replica each. Both may be empty.
    pub data: Vec<(BlockId, Replica)>,
    pub parity: Vec<Block>,
    /// Blocks that have the replica count again.
    pub loosened: Vec<(BlockId, Vec<Replica>)>,
}

/// Which stripes to list.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stripes {
    All,
    /// Those that have deleted members.
    Holed,
    /// Those whose blocks still have their former replicas, though no snapshot counts on these.
    Thinnable,
    /// Those with so many living members.
    OfWidth(usize),
}

impl Catalog {
    pub async fn stripe(&self, id: StripeId) -> Result<Option<Stripe>> {
        self.read(move |tx| stripes::get(tx, id)).await
    }

    /// The next stripes of a kind, oldest first.
    pub async fn stripes(&self, kind: Stripes, after: StripeId, limit: usize) -> Result<Vec<Stripe>> {
        self.read(move |tx| {
            let (condition, value) = match kind {
                Stripes::All => ("id > ?3", 0),
                Stripes::Holed => ("due > 0 AND id > ?3", 0),
                Stripes::Thinnable => ("thinned = 0 AND id < ?3", first_pin(tx)?),
                Stripes::OfWidth(live) => ("live = ?3", live as i64),
            };
            let next = format!("SELECT id FROM stripes WHERE id > ?1 AND {condition} ORDER BY id LIMIT ?2");
            let ids = tx.all(&next, values![after, limit, value], Row::take)?;
            ids.into_iter().filter_map(|id| stripes::get(tx, id).transpose()).collect()
        })
        .await
    }

    /// Those of the stripes whose blocks still have their former replicas.
    pub async fn unthinned(&self, ids: BTreeSet<StripeId>) -> Result<BTreeSet<StripeId>> {
        self.read(move |tx| {
            let row = "SELECT id FROM stripes WHERE id = ?1 AND thinned = 0";
            ids.iter().filter_map(|id| tx.first(row, values![id], Row::take).transpose()).collect()
        })
        .await
    }

    /// Whether any stripe's blocks keep their former replicas for a snapshot's sake.
    pub async fn awaits_snapshots(&self) -> Result<bool> {
        self.read(|tx| {
            let pin = first_pin(tx)?;
            tx.exists("SELECT 1 FROM stripes WHERE thinned = 0 AND id >= ?1 LIMIT 1", values![pin])
        })
        .await
    }

    /// The bytes of the blocks that stripes keep safe, and the number of stripes.
    pub async fn coded(&self) -> Result<Usage> {
        self.read(|tx| Total::Coded.of(tx, 0)).await
    }

    /// The next replicated blocks of objects that are older than `before`, and the cursor for more. Those that were
    /// written for one object are together.
    pub async fn uncoded(
        &self,
        after: BlockId,
        before: BlockId,
        limit: usize,
    ) -> Result<(Vec<Block>, Option<BlockId>)> {
        self.read(move |tx| {
            let next = "SELECT family, id, refs FROM blocks WHERE layout = 0 AND id > ?1 AND id < ?2 ORDER BY id LIMIT ?3";
            let read = |row: &mut Row| Ok((row.take::<i64>()?, row.take::<BlockId>()?, row.take::<i64>()?));
            let mut rows = tx.all(next, values![after, before, limit], read)?;
            if rows.is_empty() {
                return Ok((Vec::new(), None));
            }
            let next = rows.last().filter(|_| rows.len() == limit).map(|(_, id, _)| *id);
            let of_snapshots = tx.all(SNAPSHOT_BLOCKS, &[], Row::take::<BlockId>)?;
            rows.retain(|(_, id, refs)| *refs > 0 && !of_snapshots.contains(id));
            rows.sort_unstable();
            let ids: Vec<_> = rows.into_iter().map(|(_, id, _)| id).collect();
            Ok((blocks::get_many(tx, &ids)?, next))
        })
        .await
    }

    /// Does all of it or nothing, and drops no replica. It does nothing if any block would be less safe than its replica
    /// count says, as when something has changed since the caller looked.
    pub async fn regroup(&self, change: Regrouping) -> Result<bool> {
        self.write(Effect::Upkeep, move |tx| {
            let absorbed = change.absorbed.iter().map(|id| stripes::get(tx, *id));
            let Some(absorbed) = absorbed.collect::<Result<Option<Vec<_>>>>()? else { return Ok(false) };
            if safeguards::holds_deletes(tx)? || !is_safe(tx, &change, &absorbed)? {
                return Ok(false);
            }
            absorbed.iter().try_for_each(|stripe| end(tx, stripe))?;
            make(tx, &change)?;
            let moved = change.data.iter().map(|(id, _)| id).chain(change.loosened.iter().map(|(id, _)| id));
            moved.copied().try_for_each(|id| repairs::review(tx, id)).map(|()| true)
        })
        .await
    }

    /// Makes these verified replicas the homes of a stripe's shards, and has the nodes delete those that are `going`.
    /// With `thins`, that is only done once no snapshot is older than the stripe. Returns whether it was done.
    pub async fn settle_stripe(
        &self,
        id: StripeId,
        homes: Vec<Replica>,
        going: Vec<(BlockId, Replica)>,
        thins: bool,
    ) -> Result<bool> {
        self.write(Effect::Upkeep, move |tx| {
            let Some(stripe) = stripes::get(tx, id)? else { return Ok(false) };
            let shards: Vec<_> = stripe.shards.iter().map(|shard| &shard.block).zip(&homes).collect();
            let is_whole = shards.len() == stripe.shards.len()
                && are_apart(tx, &shards)?
                && repairs::has_enough_parity(tx, stripe.living(), stripe.parity)?;
            if !is_whole || safeguards::holds_deletes(tx)? || (thins && id >= first_pin(tx)?) {
                return Ok(false);
            }
            for (block, home) in shards {
                replicas::set_spare(tx, block.id, home, false)?;
                let is_going =
                    |replica: &&Replica| !replica.is(home) && going.contains(&(block.id, **replica));
                for replica in block.replicas.iter().filter(is_going) {
                    replicas::remove(tx, block.id, block.length, replica, tx.now)?;
                }
                if let Some(block) = blocks::get(tx, block.id)? {
                    repairs::dismiss_if_in_order(tx, &block)?;
                }
            }
            if thins {
                tx.execute("UPDATE stripes SET thinned = 1 WHERE id = ?1", values![id])?;
            }
            Ok(true)
        })
        .await
    }

    /// The next quarantined blocks.
    pub async fn quarantined_on(&self, node: NodeId, after: BlockId, limit: usize) -> Result<Vec<BlockId>> {
        let next = "SELECT block FROM quarantine WHERE node = ?1 AND block > ?2 ORDER BY block LIMIT ?3";
        self.read(move |tx| tx.all(next, values![node, after, limit], Row::take)).await
    }

    /// The quarantined replicas of a block. They count as retired: they can be read, and nothing more.
    pub async fn quarantined_replicas(&self, block: BlockId) -> Result<Vec<Replica>> {
        let held =
            "SELECT node, generation FROM quarantine WHERE node IN (SELECT id FROM nodes) AND block = ?1";
        let read = |row: &mut Row| {
            Ok(Replica {
                node: row.take()?,
                generation: row.take()?,
                state: ReplicaState::Retired,
                spare: false,
            })
        };
        self.read(move |tx| tx.all(held, values![block], read)).await
    }
}

pub(super) const SNAPSHOT_BLOCKS: &str =
    "SELECT block FROM extents WHERE content IN (SELECT id FROM snapshots)";

/// The id of the oldest snapshot for which blocks are kept, or else the highest number.
pub(super) fn first_pin(tx: &mut Tx<'_>) -> Result<i64> {
    let pin = tx.first("SELECT MIN(id) FROM snapshots WHERE pins = 1", &[], Row::take::<Option<i64>>)?;
    Ok(pin.flatten().unwrap_or(i64::MAX))
}

/// Its living members become replicated blocks, and the other shards are released.
pub(super) fn end(tx: &mut Tx<'_>, stripe: &Stripe) -> Result<()> {
    let (released, now) = (tx.next_id()?, tx.now);
    for shard in &stripe.shards {
        if shard.is_live {
            tx.execute("UPDATE blocks SET layout = 0 WHERE id = ?1", values![shard.block.id])?;
        } else {
            let release =
                "UPDATE blocks SET layout = ?2, refs = 0, released = ?3, keep_until = ?4 WHERE id = ?1";
            tx.execute(release, values![shard.block.id, Layout::Remnant.code(), released, now])?;
            queue::remove(tx, shard.block.id, None)?;
        }
    }
    tx.execute("DELETE FROM stripes WHERE id = ?1", values![stripe.id])?;
    Total::Coded.add(tx, 0, -stripe.living().map(|block| block.length as i64).sum::<i64>(), -1);
    Ok(())
}

fn make(tx: &mut Tx<'_>, change: &Regrouping) -> Result<()> {
    for (id, keepers) in &change.loosened {
        keepers.iter().try_for_each(|keeper| replicas::set_spare(tx, *id, keeper, false))?;
    }
    let Some(Block { tier, length, .. }) = change.parity.first() else { return Ok(()) };
    let (id, mut bytes) = (tx.next_id()?, 0);
    let ids = change.data.iter().map(|(block, _)| *block).chain(change.parity.iter().map(|block| block.id));
    let ids: Vec<_> = ids.flat_map(|id| id.to_bytes()).collect();
    let row = "INSERT INTO stripes (id, tier, parity, length, blocks, live, due, thinned)
               VALUES (?1, ?2, ?3, ?4, ?5, ?6, 0, 0)";
    tx.execute(row, values![id, tier, change.parity.len(), length, ids, change.data.len()])?;
    for (block, home) in &change.data {
        tx.execute("UPDATE blocks SET layout = ?2 WHERE id = ?1", values![block, id])?;
        tx.execute("UPDATE replicas SET spare = 1 WHERE block = ?1", values![block])?;
        replicas::set_spare(tx, *block, home, false)?;
        bytes += blocks::get(tx, *block)?.ok_or(Error::BlocksExpired)?.length as i64;
    }
    let parity = change.parity.iter().map(|block| Block { layout: Layout::Remnant, ..block.clone() });
    new_blocks::insert(tx, &parity.collect::<Vec<_>>(), -1, tx.now, 0)?;
    for block in &change.parity {
        tx.execute("UPDATE blocks SET layout = ?2 WHERE id = ?1", values![block.id, id])?;
    }
    Total::Coded.add(tx, 0, bytes, 1);
    Ok(())
}

fn is_safe(tx: &mut Tx<'_>, change: &Regrouping, absorbed: &[Stripe]) -> Result<bool> {
    let mut homeless: BTreeSet<_> = absorbed.iter().flat_map(Stripe::living).map(|block| block.id).collect();
    let mut take = |tx: &mut Tx<'_>, id: BlockId| {
        let may_move = |block: &Block| homeless.remove(&id) || block.layout == Layout::Replicated;
        Ok::<_, Error>(blocks::get(tx, id)?.filter(may_move))
    };
    for (id, keepers) in &change.loosened {
        let Some(block) = take(tx, *id)? else { return Ok(false) };
        let copies: Vec<_> = keepers.iter().map(|keeper| (&block, keeper)).collect();
        if copies.len() < settings::replica_count(tx, &block.tier)? || !are_apart(tx, &copies)? {
            return Ok(false);
        }
    }
    let data = change.data.iter().map(|(id, _)| take(tx, *id));
    let Some(data) = data.collect::<Result<Option<Vec<_>>>>()? else { return Ok(false) };
    let parity =
        change.parity.iter().flat_map(|block| block.replicas.iter().map(move |replica| (block, replica)));
    let shards: Vec<_> = data.iter().zip(change.data.iter().map(|(_, home)| home)).chain(parity).collect();
    Ok(homeless.is_empty()
        && are_apart(tx, &shards)?
        && repairs::has_enough_parity(tx, data.iter(), change.parity.len())?)
}

/// Whether all are recorded as present, on distinct active nodes.
fn are_apart(tx: &mut Tx<'_>, copies: &[(&Block, &Replica)]) -> Result<bool> {
    let mut nodes = BTreeSet::new();
    for (block, replica) in copies {
        let is_present = block.replicas.iter().any(|it| it.is(replica) && it.state == ReplicaState::Present);
        let active = "SELECT 1 FROM nodes WHERE id = ?1 AND state = 1";
        if !(is_present && nodes.insert(replica.node) && tx.exists(active, values![replica.node])?) {
            return Ok(false);
        }
    }
    Ok(true)
}
