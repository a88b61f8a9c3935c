//! The queue of blocks whose replicas need a look, those with the fewest copies first.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::catalog::Effect;
use crate::drivers::sql::{Row, Tx, Value, values};
use crate::rows::cluster::{nodes, settings};
use crate::rows::storage::queue::{self, Queued};
use crate::rows::storage::{blocks, stripes};
use crate::rows::totals::Total;
use crate::{
    Block, BlockId, Catalog, Layout, Node, NodeId, ReplicaState, Result, Shard, Stripe, Timestamp, staying,
};

/// How long whoever is making a copy has to record it, before repair looks into it.
pub(crate) const COPY_PATIENCE: Duration = Duration::from_secs(30);
/// Blocks with this many copies or more are equally urgent.
const PLENTY: u64 = 3;
const HASTENED_AT_ONCE: usize = 500;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Repair {
    pub block: BlockId,
    /// Its sound copies when it was queued, or as many as its stripe was worth, counted up to 3.
    pub copies: u64,
    /// Changes when the block is queued again, so that finishing the earlier work does not hide it.
    stamp: i64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Backlog {
    /// Queued blocks with 0, 1, 2, and 3 or more sound copies.
    pub by_copies: [u64; 4],
    /// Bytes that writers left for repair to copy to nodes that are up.
    pub owed: u64,
    /// Queued blocks that have all their copies, but in fewer zones than they could.
    pub crowded: u64,
}

impl Backlog {
    /// All blocks in the queue.
    pub fn queued(&self) -> u64 {
        self.by_copies.iter().sum()
    }
}

/// How far [`Catalog::hasten_repairs`] has come. The default is its start.
#[derive(Debug, Clone, Copy, Default)]
pub struct Hastening {
    before: Option<i64>,
    copies: u64,
    after: Timestamp,
}

impl Catalog {
    pub async fn queue_repairs(&self, blocks: Vec<BlockId>) -> Result<()> {
        self.write(Effect::Upkeep, move |tx| {
            blocks.iter().try_for_each(|block| enqueue(tx, *block, tx.now, 0))
        })
        .await
    }

    /// Queues those of the blocks that are not queued, leaving time for a copy that is under way.
    pub async fn watch_blocks(&self, blocks: Vec<BlockId>) -> Result<()> {
        self.write(Effect::Upkeep, move |tx| blocks.iter().try_for_each(|block| watch(tx, *block))).await
    }

    pub async fn due_repairs(&self, limit: usize) -> Result<Vec<Repair>> {
        self.read(move |tx| due(tx, limit)).await
    }

    /// As [`Self::due_repairs`], but keeps other gateways off them for a while. With `short_of`, it takes only blocks
    /// that are in no stripe, and that have some copies but fewer than that.
    pub async fn claim_repairs(&self, limit: usize, short_of: Option<u64>) -> Result<Vec<Repair>> {
        let open = move |tx: &mut Tx<'_>| {
            let Some(enough) = short_of else { return due(tx, limit) };
            let (mut open, now) = (Vec::new(), tx.now);
            for copies in 1..enough.min(PLENTY) {
                open.extend(tx.all(
                    "SELECT q.block, q.stamp FROM (SELECT block, stamp FROM repairs WHERE copies = ?1 AND due <= ?2
                     ORDER BY due LIMIT ?3) q WHERE (SELECT layout FROM blocks WHERE id = q.block) = 0",
                    values![copies, now, limit - open.len()],
                    |row| Ok(Repair { block: row.take()?, copies, stamp: row.take()? }),
                )?);
            }
            Ok(open)
        };
        if self.read(open).await?.is_empty() {
            return Ok(Vec::new());
        }
        self.write(Effect::Upkeep, move |tx| {
            let (claimed, until) = (open(tx)?, tx.now + COPY_PATIENCE);
            claimed.iter().try_for_each(|repair| set_due(tx, repair.block, until)).map(|()| claimed)
        })
        .await
    }

    /// Gives back claims that were not worked on.
    pub async fn return_repairs(&self, claimed: Vec<Repair>) -> Result<()> {
        self.write(Effect::Upkeep, move |tx| {
            claimed.iter().try_for_each(|repair| set_due(tx, repair.block, tx.now))
        })
        .await
    }

    /// Takes a block off the queue, or puts it off until `retry`, unless it was queued again meanwhile.
    pub async fn finish_repair(&self, repair: Repair, retry: Option<Timestamp>) -> Result<()> {
        self.write_items(Effect::Upkeep, 1, move |tx| {
            match (queue::remove(tx, repair.block, Some(repair.stamp))?, retry) {
                (true, Some(retry)) => enqueue(tx, repair.block, retry, 0),
                _ => Ok(()),
            }
        })
        .await
    }

    /// Makes some of what was put off due now, since the nodes have changed. Returns where to go on, unless that was
    /// the last of it.
    pub async fn hasten_repairs(&self, from: Hastening) -> Result<Option<Hastening>> {
        self.write(Effect::Upkeep, move |tx| {
            // What is put off from now on has seen the change.
            let (before, now) = (from.before.map_or_else(|| tx.next_id(), Ok)?, tx.now);
            let next =
                "SELECT block, due, stamp FROM repairs WHERE copies = ?1 AND due > ?2 ORDER BY due LIMIT ?3";
            let (mut after, mut room) = (from.after, HASTENED_AT_ONCE);
            for copies in from.copies..=PLENTY {
                let read = |row: &mut Row| {
                    Ok((row.take::<BlockId>()?, row.take::<Timestamp>()?, row.take::<i64>()?))
                };
                let rows = tx.all(next, values![copies, after.max(now), room], read)?;
                let mut earlier = rows.iter().filter(|(.., stamp)| *stamp < before).peekable();
                let has_any = earlier.peek().is_some();
                for (block, ..) in earlier {
                    set_due(tx, *block, now)?;
                }
                if let Some((_, due, _)) = rows.get(room - 1) {
                    // Further rows may be due at the same moment as the last.
                    let after = Timestamp(due.0 - i64::from(has_any));
                    return Ok(Some(Hastening { before: Some(before), copies, after }));
                }
                (after, room) = (Timestamp(0), room - rows.len());
            }
            Ok(None)
        })
        .await
    }

    pub async fn has_blocks_without_copy(&self) -> Result<bool> {
        self.read(|tx| tx.exists("SELECT 1 FROM repairs WHERE copies = 0 LIMIT 1", &[])).await
    }

    /// The queued shards of stripes that are worth three replicas or more, which may still be too few.
    pub async fn plentiful_shards(&self) -> Result<u64> {
        let count = "SELECT COUNT(*) FROM repairs q JOIN blocks b ON b.id = q.block WHERE q.copies = ?1 AND b.layout > 0";
        self.read(move |tx| Ok(tx.first(count, values![PLENTY], Row::take)?.unwrap_or(0))).await
    }

    pub async fn backlog(&self) -> Result<Backlog> {
        self.read(|tx| {
            let mut backlog = Backlog { crowded: Total::Crowded.of(tx, 0)?.items, ..Backlog::default() };
            for (copies, queued) in Total::Queued.all(tx)? {
                backlog.by_copies[copies.unsigned_abs().min(PLENTY) as usize] += queued.items;
                backlog.owed += queued.bytes;
            }
            Ok(backlog)
        })
        .await
    }
}

fn due(tx: &mut Tx<'_>, limit: usize) -> Result<Vec<Repair>> {
    let (mut due, now) = (Vec::new(), tx.now);
    for copies in 0..=PLENTY {
        due.extend(tx.all(
            "SELECT block, stamp FROM repairs WHERE copies = ?1 AND due <= ?2 ORDER BY due LIMIT ?3",
            values![copies, now, limit - due.len()],
            |row| Ok(Repair { block: row.take()?, copies, stamp: row.take()? }),
        )?);
    }
    Ok(due)
}

fn set_due(tx: &mut Tx<'_>, block: BlockId, due: Timestamp) -> Result<()> {
    tx.send("UPDATE repairs SET due = ?2 WHERE block = ?1", values![block, due])
}

/// Queues a block that the catalog knows. `owed` is what a writer has left undone, in bytes.
pub(crate) fn enqueue(tx: &mut Tx<'_>, block: BlockId, due: Timestamp, owed: u64) -> Result<()> {
    let state = "SELECT (SELECT COUNT(DISTINCT r.node) FROM replicas r JOIN nodes n ON n.id = r.node
                         WHERE r.block = ?1 AND r.state = 1 AND n.lost = 0),
                        b.layout, b.refs, b.released, q.copies, q.owed, q.crowded
                 FROM blocks b LEFT JOIN repairs q ON q.block = b.id WHERE b.id = ?1";
    let read = |row: &mut Row| {
        Ok((
            row.take::<u64>()?,
            row.take::<i64>()?,
            row.take::<i64>()?,
            row.take::<i64>()?,
            Queued::read(row)?,
        ))
    };
    let Some((mut copies, layout, refs, released, before)) = tx.first(state, values![block], read)? else {
        return Ok(());
    };
    let mut crowded = false;
    if let Some(stripe) = (layout > 0).then(|| stripes::get(tx, layout)).transpose()?.flatten() {
        let mut nodes = nodes::all(tx)?;
        nodes.retain(|node| !node.lost);
        copies = copies.max(stripe.worth(|id| nodes.iter().any(|node| node.id == id)) as u64);
        // Parity, or a deleted member, is no loss in itself.
        copies = copies.max((refs <= 0).into());
        crowded = is_crowded(&stripe, &nodes);
    } else if copies > 1
        && owed == 0
        && let Some(block) = blocks::get(tx, block)?
    {
        crowded = standing(tx, &block)? == Standing::Crowded;
    }
    // The block of a deleted object is mended for the snapshots' sake, but last, and it alarms nobody. That is
    // unless others need it in their stripe.
    let copies = if refs == 0 && released > 0 && layout <= 0 { PLENTY } else { copies.min(PLENTY) };
    let owed = before.map_or(owed, |before| before.owed);
    queue::store(tx, block, before, Queued { copies, owed, crowded }, due)
}

/// A stripe is queued by any of its shards, so none leaves the queue before all is well. True of a block in no stripe.
fn is_stripe_in_order(tx: &mut Tx<'_>, block: &Block) -> Result<bool> {
    let Some(stripe) = block.stripe().map(|id| stripes::get(tx, id)).transpose()?.flatten() else {
        return Ok(true);
    };
    let mut nodes = nodes::all(tx)?;
    nodes.retain(|node| !node.lost);
    Ok(stripe.worth(|id| nodes.iter().any(|node| node.id == id))
        == settings::replica_count(tx, &stripe.tier)?
        && stripe.living().all(|block| block.tier == stripe.tier)
        && !is_crowded(&stripe, &nodes))
}

/// Whether so much parity is as safe as the replica count of each of these blocks.
pub(crate) fn has_enough_parity<'a>(
    tx: &mut Tx<'_>,
    blocks: impl Iterator<Item = &'a Block>,
    parity: usize,
) -> Result<bool> {
    for tier in blocks.map(|block| &block.tier).collect::<BTreeSet<_>>() {
        if parity + 1 < settings::replica_count(tx, tier)? {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Whether one of several zones has more of its shards than it can lose.
fn is_crowded(stripe: &Stripe, nodes: &[Node]) -> bool {
    let zone_of: BTreeMap<_, _> =
        staying(nodes, &stripe.tier).map(|node| (node.id, node.failure_domain())).collect();
    let zones: BTreeSet<_> = zone_of.values().collect();
    let is_only_in = |zone: &String, shard: &Shard| {
        let mut held =
            shard.block.replicas.iter().filter_map(|replica| zone_of.get(&replica.node)).peekable();
        held.peek().is_some() && held.all(|other| other == zone)
    };
    let is_overfull =
        |zone: &&String| stripe.shards.iter().filter(|it| is_only_in(zone, it)).count() > stripe.parity;
    zones.len() > 1 && zones.iter().any(is_overfull)
}

/// Sees to it that a block is looked at, even if whoever is copying it dies.
pub(crate) fn watch(tx: &mut Tx<'_>, block: BlockId) -> Result<()> {
    if tx.exists("SELECT 1 FROM repairs WHERE block = ?1", values![block])? {
        return Ok(());
    }
    enqueue(tx, block, tx.now + COPY_PATIENCE, 0)
}

/// Queues a block now, or takes it off the queue if it has just the copies that it should have.
pub(crate) fn review(tx: &mut Tx<'_>, id: BlockId) -> Result<()> {
    let Some(block) = blocks::get(tx, id)? else { return Ok(()) };
    if dismiss_if_in_order(tx, &block)? {
        return Ok(());
    }
    let is_owed = block.replicas.iter().any(|replica| replica.state == ReplicaState::Intended);
    enqueue(tx, id, tx.now, if is_owed { block.length } else { 0 })
}

/// Takes a block off the queue if it has just the copies that it should have, and says whether it has.
pub(crate) fn dismiss_if_in_order(tx: &mut Tx<'_>, block: &Block) -> Result<bool> {
    let in_order = is_in_order(tx, block)? && is_stripe_in_order(tx, block)?;
    if in_order {
        queue::remove(tx, block.id, None)?;
    }
    Ok(in_order)
}

/// Whether a block has its replica count, all present, on distinct nodes that count for its tier, and in as many
/// zones as it can be.
pub(crate) fn is_in_order(tx: &mut Tx<'_>, block: &Block) -> Result<bool> {
    Ok(standing(tx, block)? == Standing::InOrder)
}

#[derive(PartialEq)]
enum Standing {
    InOrder,
    /// It has enough copies, but in too few zones.
    Crowded,
    /// It has too few copies or too many, or some that do not count.
    Unsettled,
}

fn standing(tx: &mut Tx<'_>, block: &Block) -> Result<Standing> {
    const COUNTING: &str =
        "SELECT id, zone, shared_device FROM nodes WHERE lost = 0 AND state = 1 AND tier = ?1";
    let domain = |row: &mut Row| {
        let (id, zone, device): (NodeId, Option<String>, Option<String>) =
            (row.take()?, row.take()?, row.take()?);
        Ok((id, nodes::failure_domain(id, zone.as_deref(), device.as_deref())))
    };
    let Block { replicas, tier, .. } = block;
    let present: Vec<_> = replicas.iter().filter(|replica| replica.state == ReplicaState::Present).collect();
    let wanted = block.copies(settings::replica_count(tx, tier)?);
    if present.len() < wanted.max(1) {
        return Ok(Standing::Unsettled);
    }
    let ids: Vec<_> = (0..present.len()).map(|index| format!("?{}", index + 2)).collect();
    let nodes = present.iter().map(|replica| Value::Int(replica.node));
    let parameters: Vec<_> = [Value::Text(tier.into())].into_iter().chain(nodes).collect();
    let holders = tx.steady(&format!("{COUNTING} AND id IN ({})", ids.join(", ")), &parameters, domain)?;
    let is_regular = |node| present.iter().any(|replica| replica.node == node && !replica.spare);
    let regular: Vec<_> =
        holders.iter().filter(|(node, _)| is_regular(*node)).map(|(_, domain)| domain).collect();
    let spread = regular.iter().collect::<BTreeSet<_>>().len();
    if regular.len() >= wanted && spread < wanted {
        let all: BTreeSet<_> =
            tx.steady(COUNTING, values![tier], domain)?.into_iter().map(|(_, domain)| domain).collect();
        if all.len() > spread {
            return Ok(Standing::Crowded);
        }
    }
    let mut further = replicas.len() - holders.len();
    // A lost node keeps its replicas, and the census looks at them if it returns or is drained.
    if further > 0 && block.layout == Layout::Replicated {
        let lost: Vec<NodeId> =
            tx.steady("SELECT id FROM nodes WHERE lost = 1 AND state = 1", &[], Row::take)?;
        further -= present.iter().filter(|replica| lost.contains(&replica.node)).count();
    }
    let is_exact = further == 0 && regular.len() == wanted;
    Ok(if is_exact { Standing::InOrder } else { Standing::Unsettled })
}
