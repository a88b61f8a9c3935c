//! Whether the log keeps what the gateway's disk has, and what that means for snapshots.

use std::time::Duration;

use anabranch_catalog::{LogState, Reach, Shortfall};

use crate::pool::notes::Manifest;
use crate::{Engine, Result};

/// A snapshot is worth its cost once it lets go of this part of its own size.
const SHARE: u64 = 2;
/// However little has changed, what was deleted does not stay on the nodes for much longer than twice this.
const LONGEST_WAIT: Duration = Duration::from_hours(24);

pub(crate) enum Protection {
    /// The newest snapshot and the log together have every acknowledged write.
    Whole(Box<Manifest>, LogState),
    /// Commits are logged, but no snapshot can be brought up to date with them.
    Unanchored,
    Short(Shortfall),
}

impl Engine {
    /// `None` with PostgreSQL.
    pub(crate) async fn protection(&self) -> Result<Option<Protection>> {
        let (catalog, view) = (&self.0.catalog, self.0.pool.view());
        let (manifest, state) =
            tokio::try_join!(catalog.announced_snapshot::<Manifest>(), catalog.log_state())?;
        let hole_after = *self.0.log.hole_after.lock();
        Ok(state.map(|state| match (self.log_audience(&view).reach(), manifest) {
            (Reach::Short(shortfall), _) => Protection::Short(shortfall),
            (_, Some(last)) if last.anchors(&state, &view.cluster) && hole_after != Some(last.id) => {
                Protection::Whole(last.into(), state)
            }
            _ => Protection::Unanchored,
        }))
    }

    pub(crate) async fn lacks_anchor(&self) -> Result<bool> {
        let is_unanchored = matches!(self.protection().await?, Some(Protection::Unanchored));
        Ok(is_unanchored && self.0.catalog.safeguards().await?.hold().is_none())
    }

    /// Whether a new snapshot would let go of enough of the log, and of deleted objects, to be worth taking.
    pub(crate) async fn has_outgrown(
        &self,
        last: &Manifest,
        state: &LogState,
        may_unpin: bool,
    ) -> Result<bool> {
        let pinned = if may_unpin { self.0.catalog.pinned_bytes().await? } else { 0 };
        let logged = state.bytes.saturating_sub(last.log_bytes);
        let is_old = self.now().distance(last.taken) >= LONGEST_WAIT;
        let keeps_changes = last.kept().any(|kept| kept.lacks_changes(state));
        Ok(logged.saturating_add(pinned) >= last.size() / SHARE || (is_old && (keeps_changes || pinned > 0)))
    }
}
