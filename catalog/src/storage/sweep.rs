//! What becomes of replicas that a node holds and the catalog does not know.

use std::time::Duration;

use super::repairs;
use crate::catalog::Effect;
use crate::drivers::sql::{Tx, values};
use crate::rows::cluster::safeguards;
use crate::rows::cluster::safeguards::{HORIZON, horizon};
use crate::rows::meta;
use crate::rows::storage::blocks::born;
use crate::rows::storage::{blocks, removals, replicas};
use crate::{BlockId, Catalog, NodeId, Replica, ReplicaState, Result, Timestamp};

/// How far the clock of another catalog's gateway may have been ahead of this one's, unnoticed by the nodes.
const SKEW: Duration = Duration::from_mins(15);

/// A replica that a node lists.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Stray {
    pub block: BlockId,
    pub generation: u64,
    pub size: u64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Swept {
    pub removed: u64,
    pub adopted: u64,
    pub quarantined: u64,
}

impl Catalog {
    /// From now on, refuses commits that name an unregistered block older than `to`.
    pub async fn advance_horizon(&self, to: Timestamp) -> Result<()> {
        self.write(Effect::Upkeep, move |tx| {
            let to = horizon(tx)?.max(to);
            tx.time.saw_horizon(to);
            meta::set(tx, HORIZON, &to)
        })
        .await
    }

    /// Keeps [`Self::block_time`] clear of a horizon that another gateway has moved.
    pub async fn follow_horizon(&self) -> Result<()> {
        self.read(horizon).await.map(drop)
    }

    /// Decides on replicas that a node lists and that seemed not to be recorded.
    pub async fn sweep(&self, node: NodeId, strays: Vec<Stray>) -> Result<Swept> {
        self.write(Effect::Upkeep, move |tx| {
            let (horizon, safeguards) = (horizon(tx)?, safeguards::get(tx)?);
            let (before, is_held) = (safeguards.quarantine_before, safeguards.hold().is_some());
            let adopting = tx.exists("SELECT 1 FROM nodes WHERE id = ?1 AND adopting = 1", values![node])?;
            // Between the two, a block may still be a write of our own that is under way.
            let (ours_from, ours_until) = (horizon.min(before + SKEW), tx.time.read().block + SKEW);
            let may_be_anothers = |born| {
                before > Timestamp(0) && (born < before.max(ours_from) || (adopting && born > ours_until))
            };
            let mut swept = Swept::default();
            for &Stray { block, generation, size } in &strays {
                let replica = Replica { node, generation, state: ReplicaState::Present, spare: false };
                let is_orphan = match blocks::get(tx, block)? {
                    Some(known) if known.replicas.iter().any(|other| other.is(&replica)) => false,
                    Some(known) if adopting => {
                        let dropped = "DELETE FROM removals WHERE node = ?1 AND block = ?2 \
                                       AND generation = ?3";
                        tx.execute(dropped, values![node, block, generation])?;
                        replicas::insert(tx, block, known.length, &replica)?;
                        repairs::enqueue(tx, block, tx.now, 0)?;
                        swept.adopted += 1;
                        false
                    }
                    // Every copy of a known block is recorded before it starts.
                    Some(_) => true,
                    None if may_be_anothers(born(block)) => {
                        let insert = "INSERT INTO quarantine (node, block, generation, size) \
                                      VALUES (?1, ?2, ?3, ?4) ON CONFLICT DO NOTHING";
                        swept.quarantined += tx.execute(insert, values![node, block, generation, size])?;
                        false
                    }
                    None => born(block) < horizon && !is_quarantined(tx, node, block)?,
                };
                if is_orphan && !is_held {
                    removals::queue_removal(tx, node, block, generation, removals::UNVERIFIED)?;
                    swept.removed += 1;
                }
            }
            Ok(swept)
        })
        .await
    }
}

fn is_quarantined(tx: &mut Tx<'_>, node: NodeId, block: BlockId) -> Result<bool> {
    tx.exists("SELECT 1 FROM quarantine WHERE node = ?1 AND block = ?2", values![node, block])
}
