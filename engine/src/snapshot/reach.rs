//! Whether a snapshot goes to buckets too, which charge for every request.

use anabranch_catalog::Timestamp;
use anabranch_config::STANDARD_TIER;

use crate::notes::Manifest;
use crate::{Engine, Result};

impl Engine {
    /// The id and time of the last wide snapshot, if the next may be a near one.
    pub(super) async fn recent_wide_snapshot(&self) -> Result<Option<(i64, Timestamp)>> {
        let (catalog, view) = (&self.0.catalog, self.0.pool.view());
        let Some(last) = catalog.announced_snapshot::<Manifest>().await? else { return Ok(None) };
        let (id, taken) = last.last_wide.unwrap_or((last.id, last.taken));
        let (pool, needed) = self.snapshot_audience();
        let own = pool.iter().filter(|member| !member.is_metered() && member.is_sound());
        let may_be_near = pool.iter().any(|member| member.is_metered())
            && own.clone().count() >= needed
            && own.clone().any(|member| member.counts_for(STANDARD_TIER))
            && last.epoch == view.cluster.epoch
            && self.now().since(taken).max(taken.since(self.now())) < self.0.tuning.bucket_snapshot_interval
            && (!self.has_standard_bucket() || catalog.keeps_snapshot(id).await?);
        Ok(may_be_near.then_some((id, taken)))
    }

    /// Only such a bucket gets a snapshot's blocks, and so has a use for an older snapshot than the other nodes.
    pub(super) fn has_standard_bucket(&self) -> bool {
        let view = self.0.pool.view();
        view.members.values().any(|member| member.is_metered() && member.record().tier == STANDARD_TIER)
    }
}
