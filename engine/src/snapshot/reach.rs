//! Snapshots and buckets. A bucket charges for every request, so it gets few, and keeps the last one that it got whole.

use std::sync::Arc;
use std::time::Duration;

use anabranch_catalog::{Block, ReplicaState, Timestamp};
use anabranch_config::STANDARD_TIER;
use anabranch_nodes::{Note, StoreError};
use tokio::time::{Instant, sleep};

use crate::jobs::snapshot::SNAPSHOT;
use crate::pool::member::Member;
use crate::pool::notes;
use crate::pool::notes::Manifest;
use crate::pool::transfer::away;
use crate::{Engine, Result};

/// How long a snapshot waits for its copies on a bucket, which a write is acknowledged without.
const LANDING: Duration = Duration::from_mins(2);
const POLL: Duration = Duration::from_millis(200);
/// A copy that has landed is recorded a moment later.
const RECORDING: Duration = Duration::from_secs(1);
/// The one that a bucket is known to have, and the latest whose notes it may have taken without saying so.
const MOST_KEPT: usize = 3;

impl Engine {
    /// When the last wide snapshot was taken, if the next may be a near one.
    pub(crate) async fn recent_wide_snapshot(&self) -> Result<Option<Timestamp>> {
        let (catalog, view, now) = (&self.0.catalog, self.0.pool.view(), self.now());
        let Some(last) = catalog.announced_snapshot::<Manifest>().await? else { return Ok(None) };
        let (taken, kept) = (last.last_wide.unwrap_or(last.taken), catalog.bucket_snapshots().await?);
        let (pool, needed) = self.snapshot_audience();
        let own = pool.iter().filter(|member| !member.is_metered() && member.is_sound());
        let awaits_first = |member: &Arc<Member>| {
            takes_blocks(member)
                && !kept.contains_key(&member.id)
                && self.0.board.setbacks.allow(SNAPSHOT, member)
        };
        let may_be_near = pool.iter().any(|member| member.is_metered())
            && own.clone().count() >= needed
            && own.clone().any(|member| member.counts_for(STANDARD_TIER))
            && last.epoch == view.cluster.epoch
            && now.distance(taken) < self.0.tuning.bucket_snapshot_interval
            && !view.up().any(awaits_first);
        Ok(may_be_near.then_some(taken))
    }

    /// Whether it is time for a wide snapshot.
    pub(crate) async fn are_buckets_due(&self, last: &Manifest) -> Result<bool> {
        match last.last_wide {
            Some(_) => Ok(self.recent_wide_snapshot().await?.is_none()),
            None => Ok(self.now().distance(last.taken) >= self.0.tuning.bucket_snapshot_interval),
        }
    }

    pub(crate) fn has_standard_bucket(&self) -> bool {
        self.0.pool.view().members.values().any(|member| takes_blocks(member))
    }

    /// Waits for the copies that are on their way to buckets, and lets go of what departed buckets had.
    pub(crate) async fn settle_buckets(&self, manifest: &Manifest) -> Result<()> {
        let (catalog, view, started) = (&self.0.catalog, self.0.pool.view(), Instant::now());
        let buckets: Vec<_> = view.members.values().filter(|member| takes_blocks(member)).collect();
        for member in buckets.iter().filter(|member| member.is_up() && manifest.reaches(member)) {
            let mut busy = Instant::now();
            while started.elapsed() < LANDING
                && busy.elapsed() < RECORDING
                && !self.has_landed(member, manifest).await?
            {
                sleep(POLL).await;
                if member.straggling.load(std::sync::atomic::Ordering::Relaxed) > 0 {
                    busy = Instant::now();
                }
            }
        }
        // One that has no store yet cannot say that it is a bucket.
        let staying = view.members.values().filter(|member| member.counts_for(STANDARD_TIER));
        let staying: Vec<_> = staying.map(|member| member.id).collect();
        if catalog.bucket_snapshots().await?.keys().any(|node| !staying.contains(node)) {
            catalog
                .change_bucket_snapshots(move |kept| kept.retain(|node, _| staying.contains(node)))
                .await?;
        }
        Ok(())
    }

    /// Gives a node the note of a snapshot. On a bucket, that takes the place of the only one that it can restore.
    pub(crate) async fn tell(&self, member: &Arc<Member>, manifest: &Manifest) -> Result<(), StoreError> {
        let (catalog, node, id) = (&self.0.catalog, member.id, manifest.id);
        if takes_blocks(member) {
            if !self.has_landed(member, manifest).await.map_err(away)? {
                return Err(away("it has not taken the blocks of the snapshot, and so keeps an older one"));
            }
            let attempt = catalog.change_bucket_snapshots(move |kept| {
                let kept = kept.entry(node).or_default();
                kept.extend((!kept.contains(&id)).then_some(id));
                if kept.len() > MOST_KEPT {
                    kept.remove(1);
                }
            });
            attempt.await.map_err(away)?;
        }
        member.write_note(Note::Snapshot, notes::encode(manifest)?).await?;
        member.set_told(id);
        if takes_blocks(member) {
            catalog
                .change_bucket_snapshots(move |kept| _ = kept.insert(node, vec![id]))
                .await
                .map_err(away)?;
        }
        Ok(())
    }

    /// Whether each block is on the bucket, or has all its copies elsewhere.
    async fn has_landed(&self, member: &Member, manifest: &Manifest) -> Result<bool> {
        let blocks = self.0.catalog.blocks(manifest.blocks.iter().map(|(block, _)| *block).collect()).await?;
        Ok(blocks.iter().all(|block: &Block| {
            let mut present = block.replicas.iter().filter(|replica| replica.state == ReplicaState::Present);
            present.clone().count() >= self.wanted(block) || present.any(|replica| replica.node == member.id)
        }))
    }
}

impl Manifest {
    pub(crate) fn reaches(&self, member: &Member) -> bool {
        self.last_wide.is_none() || !member.is_metered()
    }
}

/// A bucket of another tier gets only notes.
fn takes_blocks(member: &Member) -> bool {
    member.is_metered() && member.counts_for(STANDARD_TIER)
}
