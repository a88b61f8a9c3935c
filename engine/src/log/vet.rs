//! Holding a node's log against the catalog, which shows a catalog that lacks acknowledged writes.

use anabranch_catalog::{Cluster, LogState, NodeId};
use anabranch_nodes::StoreError;
use anabranch_nodes::log::Segment;

use super::read::last_in;
use crate::Engine;
use crate::membership::lag::Lag;
use crate::pool::member::Member;
use crate::pool::transfer::away;

/// Whether segments of a catalog's own epoch go further than it. One record more may be one that failed.
pub(crate) fn is_beyond(segments: &[Segment], epoch: u64, state: &LogState) -> bool {
    let mut ours = segments.iter().filter(|segment| segment.name.epoch == epoch);
    last_in(ours.clone()) > state.last.sequence + 1 || ours.any(|it| it.name.term > state.term.number)
}

/// By how many records a node's segments of earlier epochs go beyond what a catalog continues or has given up.
/// A node that the restore did not read may have one more, which failed: one that counted is on a second node too.
pub(crate) fn beyond_lineage(segments: &[Segment], cluster: &Cluster, node: NodeId) -> u64 {
    let beyond = |it: &Segment| last_in([it]).checked_sub(*cluster.log_lineage.get(&it.name.epoch)?);
    let may_have_failed = u64::from(!cluster.log_listed.contains(&node));
    segments.iter().filter_map(beyond).max().unwrap_or(0).saturating_sub(may_have_failed)
}

impl Engine {
    /// Lists a node's log. If that is ahead of the catalog, deletes are held and `None` is returned.
    pub(crate) async fn vet_log(&self, member: &Member) -> Result<Option<Vec<Segment>>, StoreError> {
        if self.0.catalog.is_shared() || !member.can_hold_log() {
            return Ok(Some(Vec::new()));
        }
        let segments = member.store()?.list_log().await?.unwrap_or_default().segments;
        // Read second, since this gateway may be adding records.
        let state = self.0.catalog.log_state().await.map_err(away)?.unwrap_or_default();
        let (cluster, name) = (&self.0.pool.view().cluster, member.name());
        if is_beyond(&segments, cluster.epoch, &state) {
            self.hold_deletes(Lag::Older, &name).await?;
        } else if beyond_lineage(&segments, cluster, member.id) > 0 {
            self.hold_deletes(Lag::RestoredWithout, &name).await?;
        } else {
            return Ok(Some(segments));
        }
        Ok(None)
    }
}
