//! A counter for each node, raised in the catalog first and on the node second.
//!
//! A node that shows more than the catalog exposes an outdated catalog. One that shows less than it was known to
//! have stored has been rolled back.

use crate::catalog::Effect;
use crate::drivers::sql::{Row, values};
use crate::rows::cluster::safeguards;
use crate::{Catalog, Error, NodeId, Result};

/// More than a superseded gateway can add between a look at a node and the raising of its epoch.
const TAKEOVER_MARGIN: i64 = 1000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Advance {
    /// What the node is to store.
    pub progress: i64,
    /// Whether the value before it had landed, so that no earlier note is on its way and could land after this one.
    pub is_alone: bool,
}

impl Catalog {
    /// Raises the counter of a node that has `seen` no more than the catalog.
    pub async fn advance_progress(&self, node: NodeId, seen: i64) -> Result<Advance> {
        self.write(Effect::Upkeep, move |tx| {
            let raise = "UPDATE nodes SET progress = progress + 1 WHERE id = ?1 RETURNING progress";
            let progress = tx.first(raise, values![node], Row::take::<i64>)?;
            let progress = progress.ok_or_else(|| Error::NotFound("there is no such node".into()))?;
            Ok(Advance { progress, is_alone: seen == progress - 1 })
        })
        .await
    }

    /// Records that a node has stored this much.
    pub async fn note_progress(&self, node: NodeId, progress: i64) -> Result<()> {
        let note = "UPDATE nodes SET noted = ?2 WHERE id = ?1 AND noted < ?2";
        self.write(Effect::Upkeep, move |tx| tx.execute(note, values![node, progress]).map(drop)).await
    }

    /// Takes in a node that another catalog has written to, and that has `seen` this much. What it holds is adopted
    /// or quarantined.
    pub async fn inherit(&self, node: NodeId, seen: i64) -> Result<()> {
        self.write(Effect::Upkeep, move |tx| {
            let inherit = "UPDATE nodes SET adopting = 1, noted = 0,
                           progress = CASE WHEN progress > ?2 THEN progress ELSE ?2 END WHERE id = ?1";
            tx.execute(inherit, values![node, seen.saturating_add(TAKEOVER_MARGIN).min(i64::MAX / 2)])?;
            safeguards::quarantine_until_now(tx)
        })
        .await
    }

    /// Has a node listed, since it lacks what it once stored. That is a fault unless its disk was `replaced`.
    pub async fn mark_behind(&self, node: NodeId, replaced: bool) -> Result<()> {
        self.write(Effect::Upkeep, move |tx| {
            let mark = "UPDATE nodes SET adopting = 1, noted = 0, rolled_back = ?2 WHERE id = ?1";
            let when = if replaced { 0 } else { tx.now.0 };
            tx.execute(mark, values![node, when]).map(drop)
        })
        .await
    }
}
