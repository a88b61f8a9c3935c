//! What becomes of replicas that a node holds and the catalog does not know, and the safeguards
//! that keep an outdated catalog from deleting anything.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::catalog::Effect;
use crate::sql::{Tx, values};
use crate::{BlockId, Catalog, NodeId, Replica, ReplicaState, Result, Timestamp, Usage};
use crate::{blocks, collection, meta, repairs, replicas};

const HORIZON: &str = "horizon";
const SAFEGUARDS: &str = "safeguards";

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

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Safeguards {
    /// Why nothing is deleted from any node until an operator says so.
    pub deletes_held: Option<String>,
    /// Unknown blocks older than this may be writes that the catalog has lost.
    pub quarantine_before: Timestamp,
}

impl Catalog {
    /// From now on, refuses commits that name an unregistered block older than `to`.
    pub async fn advance_horizon(&self, to: Timestamp) -> Result<()> {
        self.write(Effect::Upkeep, move |tx| {
            let to = horizon(tx)?.max(to);
            meta::set(tx, HORIZON, &to)
        })
        .await
    }

    /// Decides on replicas that a node lists and that seemed not to be recorded.
    pub async fn sweep(&self, node: NodeId, strays: Vec<Stray>) -> Result<Swept> {
        self.write(Effect::Upkeep, move |tx| {
            let (horizon, safeguards) = (horizon(tx)?, safeguards(tx)?);
            let adopting = tx.exists("SELECT 1 FROM nodes WHERE id = ?1 AND adopting = 1", values![node])?;
            let mut swept = Swept::default();
            for &Stray { block, generation, size } in &strays {
                let replica = Replica { node, generation, state: ReplicaState::Present, spare: false };
                let is_orphan = match blocks::get(tx, block)? {
                    Some(known) if known.replicas.iter().any(|other| other.is(&replica)) => false,
                    Some(known) if adopting => {
                        let dropped =
                            "DELETE FROM removals WHERE node = ?1 AND block = ?2 AND generation = ?3";
                        tx.execute(dropped, values![node, block, generation])?;
                        replicas::insert(tx, block, known.length, &replica)?;
                        repairs::enqueue(tx, block, tx.now, 0)?;
                        swept.adopted += 1;
                        false
                    }
                    // Every copy of a known block is recorded before it starts.
                    Some(_) => true,
                    None if born(block) < safeguards.quarantine_before => {
                        let insert = "INSERT INTO quarantine VALUES (?1, ?2, ?3, ?4) ON CONFLICT DO NOTHING";
                        swept.quarantined += tx.execute(insert, values![node, block, generation, size])?;
                        false
                    }
                    None => born(block) < horizon,
                };
                if is_orphan && safeguards.deletes_held.is_none() {
                    collection::queue_removal(tx, node, block, generation)?;
                    swept.removed += 1;
                }
            }
            Ok(swept)
        })
        .await
    }

    pub async fn safeguards(&self) -> Result<Safeguards> {
        self.read(safeguards).await
    }

    /// Marks the catalog as restored from a snapshot: it is behind the nodes, and knows it.
    pub async fn mark_restored(&self) -> Result<()> {
        self.write(Effect::Settings, |tx| {
            // Far beyond what any node can have seen since the snapshot.
            tx.execute("UPDATE nodes SET progress = progress + ?1", values![1i64 << 32])?;
            tx.execute("DELETE FROM leases", &[])?;
            distrust(tx, None)
        })
        .await
    }

    pub async fn resume_deletes(&self) -> Result<()> {
        self.write(Effect::Settings, |tx| {
            let safeguards = Safeguards { deletes_held: None, ..safeguards(tx)? };
            meta::set(tx, SAFEGUARDS, &safeguards)
        })
        .await
    }

    pub async fn quarantined(&self) -> Result<Usage> {
        let sums = "SELECT CAST(SUM(size) AS BIGINT), COUNT(*) FROM quarantine";
        self.read(move |tx| Ok(tx.first(sums, &[], Usage::read)?.unwrap_or_default())).await
    }

    /// Makes quarantined blocks ordinary orphans, which the next sweep removes.
    pub async fn release_quarantine(&self) -> Result<()> {
        self.write(Effect::Settings, |tx| {
            tx.execute("DELETE FROM quarantine", &[])?;
            let safeguards = Safeguards { quarantine_before: Timestamp(0), ..safeguards(tx)? };
            meta::set(tx, SAFEGUARDS, &safeguards)
        })
        .await
    }
}

/// From now on copies of known blocks are adopted, and unknown blocks are quarantined. With a `reason`,
/// deletes are held too.
pub(crate) fn distrust(tx: &mut Tx<'_>, reason: Option<String>) -> Result<()> {
    let deletes_held = safeguards(tx)?.deletes_held.or(reason);
    tx.execute("UPDATE nodes SET adopting = 1", &[])?;
    meta::set(
        tx,
        SAFEGUARDS,
        &Safeguards { deletes_held, quarantine_before: tx.now + Duration::from_millis(1) },
    )
}

pub(crate) fn born(block: BlockId) -> Timestamp {
    Timestamp(block.timestamp_ms() as i64)
}

pub(crate) fn horizon(tx: &mut Tx<'_>) -> Result<Timestamp> {
    Ok(meta::get(tx, HORIZON)?.unwrap_or_default())
}

pub(crate) fn safeguards(tx: &mut Tx<'_>) -> Result<Safeguards> {
    Ok(meta::get(tx, SAFEGUARDS)?.unwrap_or_default())
}
