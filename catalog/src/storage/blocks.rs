//! Blocks: registering them, finding their replicas, and holding them against collection.

use super::repairs;
use crate::catalog::Effect;
use crate::drivers::sql::{Row, Tx, values};
use crate::rows::cluster::safeguards;
use crate::rows::storage::blocks::get_many;
use crate::rows::storage::{blocks, replicas};
use crate::{Block, BlockId, Catalog, ContentId, Error, ReplicaState, Result, Timestamp};

/// So that a job's long list keeps no connection from the clients for long.
const READ_AT_ONCE: usize = 128;

impl Catalog {
    /// Those of the blocks that the catalog knows, in the order asked for. Many are not all read at the same moment.
    pub async fn blocks(&self, ids: Vec<BlockId>) -> Result<Vec<Block>> {
        let mut blocks = Vec::with_capacity(ids.len());
        for ids in ids.chunks(READ_AT_ONCE).map(<[_]>::to_vec) {
            blocks.extend(self.read(move |tx| get_many(tx, &ids)).await?);
        }
        Ok(blocks)
    }

    /// The ids of the next blocks, oldest first.
    pub async fn block_ids(&self, after: BlockId, limit: usize) -> Result<Vec<BlockId>> {
        let next = "SELECT id FROM blocks WHERE id > ?1 ORDER BY id LIMIT ?2";
        self.read(move |tx| tx.all(next, values![after, limit], Row::take)).await
    }

    /// Records the blocks of a write that is still under way, and keeps them until `until`.
    pub async fn register_blocks(&self, fresh: Vec<Block>, until: Timestamp) -> Result<()> {
        self.write(Effect::Upkeep, move |tx| insert(tx, &fresh, 0, until, 0)).await
    }

    /// Keeps blocks until `until`, even if nothing refers to them.
    pub async fn hold_blocks(&self, ids: Vec<BlockId>, until: Timestamp) -> Result<()> {
        self.write(Effect::Upkeep, move |tx| {
            let hold = "UPDATE blocks SET keep_until = ?2 WHERE id = ?1 AND keep_until < ?2";
            ids.iter().try_for_each(|id| tx.send(hold, values![id, until]))
        })
        .await
    }
}

/// The only way by which a new block enters the catalog, so the horizon is enforced here.
pub(crate) fn insert(
    tx: &mut Tx<'_>,
    fresh: &[Block],
    refs: i64,
    keep_until: Timestamp,
    family: ContentId,
) -> Result<()> {
    let Some(oldest) = fresh.iter().map(|fresh| fresh.id).min() else { return Ok(()) };
    if blocks::born(oldest) < safeguards::horizon(tx)? {
        return Err(Error::BlocksExpired);
    }
    fresh.iter().try_for_each(|block| record(tx, block, refs, keep_until, family))
}

pub(super) fn record(
    tx: &mut Tx<'_>,
    block: &Block,
    refs: i64,
    keep_until: Timestamp,
    family: ContentId,
) -> Result<()> {
    let Block { id, length, encrypted, tier, formula, bound, layout, replicas } = block;
    tx.send(
        "INSERT INTO blocks (id, layout, length, encrypted, tier, formula, bound, refs, keep_until, \
         released, family) VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, 0, ?10)",
        values![id, layout.code(), length, encrypted, tier, formula, bound, refs, keep_until, family],
    )?;
    replicas.iter().try_for_each(|replica| replicas::insert(tx, *id, *length, replica))?;
    if replicas.iter().any(|replica| replica.state == ReplicaState::Intended) {
        repairs::enqueue(tx, *id, tx.now + repairs::COPY_PATIENCE, *length)?;
    } else if !repairs::is_in_order(tx, block)? {
        repairs::enqueue(tx, *id, tx.now, 0)?;
    }
    Ok(())
}
