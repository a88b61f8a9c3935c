//! Collection: forgetting blocks that nothing needs, and the deletes that nodes then owe.

use crate::catalog::Effect;
use crate::sql::{Row, Tx, values};
use crate::{Block, BlockId, Catalog, NodeId, Result, Timestamp, blocks, replicas, sweep};

/// A replica that a node has yet to delete. Its name is never used again.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Removal {
    pub block: BlockId,
    pub generation: u64,
    due: Timestamp,
}

impl Catalog {
    /// Forgets up to `limit` blocks that no object, transfer or snapshot needs. Returns how many.
    pub async fn collect(&self, limit: usize) -> Result<usize> {
        if self.read(|tx| collectable(tx, 1)).await?.is_empty() {
            return Ok(0);
        }
        self.write(Effect::Upkeep, move |tx| {
            let ids = collectable(tx, limit)?;
            for &id in &ids {
                let Some(Block { length, replicas, .. }) = blocks::get(tx, id)? else { continue };
                replicas.iter().try_for_each(|replica| replicas::remove(tx, id, length, replica))?;
                tx.execute("DELETE FROM repairs WHERE block = ?1", values![id])?;
                tx.execute("DELETE FROM blocks WHERE id = ?1", values![id])?;
            }
            Ok(ids.len())
        })
        .await
    }

    /// What a node should delete now.
    pub async fn due_removals(&self, node: NodeId, limit: usize) -> Result<Vec<Removal>> {
        self.read(move |tx| {
            if sweep::safeguards(tx)?.deletes_held.is_some() {
                return Ok(Vec::new());
            }
            let now = tx.now;
            tx.all(
                "SELECT block, generation, due FROM removals WHERE node = ?1 AND due <= ?2 ORDER BY due LIMIT ?3",
                values![node, now, limit],
                |row| Ok(Removal { block: row.take()?, generation: row.take()?, due: row.take()? }),
            )
        })
        .await
    }

    pub async fn finish_removals(&self, node: NodeId, done: Vec<Removal>) -> Result<()> {
        self.write(Effect::Upkeep, move |tx| {
            let row = "DELETE FROM removals WHERE node = ?1 AND due = ?2 AND block = ?3 AND generation = ?4";
            done.iter().try_for_each(|done| {
                tx.execute(row, values![node, done.due, done.block, done.generation]).map(drop)
            })
        })
        .await
    }
}

pub(crate) fn queue_removal(tx: &mut Tx<'_>, node: NodeId, block: BlockId, generation: u64) -> Result<()> {
    let insert = "INSERT INTO removals VALUES (?1, ?2, ?3, ?4) ON CONFLICT DO NOTHING";
    let due = tx.now;
    tx.execute(insert, values![node, due, block, generation]).map(drop)
}

fn collectable(tx: &mut Tx<'_>, limit: usize) -> Result<Vec<BlockId>> {
    if sweep::safeguards(tx)?.deletes_held.is_some() {
        return Ok(Vec::new());
    }
    let pin = tx.first("SELECT MIN(id) FROM snapshots WHERE pins = 1", &[], Row::take::<Option<i64>>)?;
    let now = tx.now;
    tx.all(
        "SELECT id FROM blocks WHERE refs = 0 AND keep_until <= ?1 AND released < ?2 ORDER BY keep_until LIMIT ?3",
        values![now, pin.flatten().unwrap_or(i64::MAX), limit],
        Row::take,
    )
}
