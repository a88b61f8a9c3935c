//! Blocks: registering them, finding their replicas, and holding them against collection.

use crate::catalog::Effect;
use crate::sql::{Row, Tx, coded, values};
use crate::{Catalog, Error, Replica, ReplicaState, Result, Timestamp, repairs, replicas, safeguards, sweep};

/// 48 bits of milliseconds, then 80 random bits.
pub type BlockId = ulid::Ulid;

/// The only layout so far: each replica is the whole block.
const WHOLE_REPLICAS: i64 = 0;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Block {
    pub id: BlockId,
    /// Object bytes.
    pub length: u64,
    pub encrypted: bool,
    pub tier: String,
    /// The size that the formula gave.
    pub formula: u64,
    pub bound: SizeReason,
    pub replicas: Vec<Replica>,
}

/// What settled a block's size.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SizeReason {
    Formula = 0,
    Floor = 1,
    ObjectFloor = 2,
    Ceiling = 3,
    EndOfData = 4,
    Memory = 5,
}
coded!(SizeReason: Formula, Floor, ObjectFloor, Ceiling, EndOfData, Memory);

impl Catalog {
    /// Those of the blocks that the catalog knows.
    pub async fn blocks(&self, ids: Vec<BlockId>) -> Result<Vec<Block>> {
        self.read(move |tx| ids.iter().filter_map(|id| get(tx, *id).transpose()).collect()).await
    }

    /// The ids of the next blocks, oldest first.
    pub async fn block_ids(&self, after: BlockId, limit: usize) -> Result<Vec<BlockId>> {
        let next = "SELECT id FROM blocks WHERE id > ?1 ORDER BY id LIMIT ?2";
        self.read(move |tx| tx.all(next, values![after, limit], Row::take)).await
    }

    /// Records the blocks of a write that is still under way, and keeps them until `until`.
    pub async fn register_blocks(&self, fresh: Vec<Block>, until: Timestamp) -> Result<()> {
        self.write(Effect::Upkeep, move |tx| insert(tx, &fresh, 0, until)).await
    }

    /// Keeps blocks until `until`, even if nothing refers to them.
    pub async fn hold_blocks(&self, ids: Vec<BlockId>, until: Timestamp) -> Result<()> {
        self.write(Effect::Upkeep, move |tx| {
            let hold = "UPDATE blocks SET keep_until = ?2 WHERE id = ?1 AND keep_until < ?2";
            ids.iter().try_for_each(|id| tx.execute(hold, values![id, until]).map(drop))
        })
        .await
    }
}

/// The only way by which a block enters the catalog, so the horizon is enforced here.
pub(crate) fn insert(tx: &mut Tx<'_>, fresh: &[Block], refs: i64, keep_until: Timestamp) -> Result<()> {
    let Some(oldest) = fresh.iter().map(|fresh| fresh.id).min() else { return Ok(()) };
    if sweep::born(oldest) < safeguards::horizon(tx)? {
        return Err(Error::BlocksExpired);
    }
    for block in fresh {
        let Block { id, length, encrypted, tier, formula, bound, replicas } = block;
        tx.execute(
            "INSERT INTO blocks VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, 0)",
            values![id, WHOLE_REPLICAS, length, encrypted, tier, formula, bound, refs, keep_until],
        )?;
        replicas.iter().try_for_each(|replica| replicas::insert(tx, *id, *length, replica))?;
        if replicas.iter().any(|replica| replica.state == ReplicaState::Intended) {
            repairs::enqueue(tx, *id, tx.now + repairs::COPY_PATIENCE, *length)?;
        } else if !repairs::is_in_order(tx, block)? {
            repairs::enqueue(tx, *id, tx.now, 0)?;
        }
    }
    Ok(())
}

pub(crate) fn get(tx: &mut Tx<'_>, id: BlockId) -> Result<Option<Block>> {
    let rows = tx.all(
        "SELECT b.id, b.length, b.encrypted, b.tier, b.formula, b.bound, r.node, r.generation, r.state, r.spare
         FROM blocks b LEFT JOIN replicas r ON r.block = b.id WHERE b.id = ?1 ORDER BY r.node, r.generation",
        values![id],
        read,
    )?;
    Ok(rows.into_iter().reduce(|mut block, row| {
        block.replicas.extend(row.replicas);
        block
    }))
}

/// Reads a block that is joined with one of its replicas, or with none.
pub(crate) fn read(row: &mut Row) -> Result<Block> {
    let (id, length, encrypted, tier) = (row.take()?, row.take()?, row.take()?, row.take()?);
    let (formula, bound, mut replicas) = (row.take()?, row.take()?, Vec::new());
    if let Some(node) = row.take()? {
        replicas.push(Replica { node, generation: row.take()?, state: row.take()?, spare: row.take()? });
    }
    Ok(Block { id, length, encrypted, tier, formula, bound, replicas })
}
