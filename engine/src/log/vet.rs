//! Holding a node's log against the catalog, which shows a catalog that lacks acknowledged writes.

use anabranch_catalog::{Cluster, LogState};
use anabranch_nodes::StoreError;
use anabranch_nodes::log::Segment;

use super::read::last_in;
use crate::Engine;
use crate::pool::member::Member;
use crate::pool::transfer::away;

/// Whether segments of a catalog's own epoch go further than it. One record more may be one that failed.
pub(crate) fn is_beyond(segments: &[Segment], epoch: u64, state: &LogState) -> bool {
    let mut ours = segments.iter().filter(|segment| segment.name.epoch == epoch);
    last_in(ours.clone()) > state.last.sequence + 1 || ours.any(|it| it.name.term > state.term.number)
}

/// By how many records the segments of earlier epochs go beyond what a catalog continues or has given up.
pub(crate) fn beyond_lineage(segments: &[Segment], cluster: &Cluster) -> u64 {
    let beyond = |it: &Segment| last_in([it]).checked_sub(*cluster.log_lineage.get(&it.name.epoch)?);
    segments.iter().filter_map(beyond).max().unwrap_or(0)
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
        let reason = if is_beyond(&segments, cluster.epoch, &state) {
            format!("the catalog is older than node {name} remembers")
        } else if beyond_lineage(&segments, cluster) > 1 {
            format!("node {name} has newer state than this catalog was restored from")
        } else {
            return Ok(Some(segments));
        };
        self.hold_deletes(reason).await.map(|()| None)
    }
}
