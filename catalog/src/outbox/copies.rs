//! The record of which versions a site has, and the walks that hold a bucket against it.

use super::record::requeue;
use crate::catalog::Effect;
use crate::drivers::sql::{Tx, values};
use crate::rows::namespace::buckets;
use crate::rows::namespace::versions::{self, select_versions};
use crate::rows::outbox::entries::{self, failures_of};
use crate::rows::outbox::walks;
use crate::rows::totals::Total;
use crate::{
    BucketId, Catalog, Entry, Errand, Error, Finding, Object, Remedy, RemoteCopy, Replicated,
    ReplicationState, Result, Walk, WalkKind,
};

impl Catalog {
    /// The versions of a key that are older than that of this rank, newest first.
    pub async fn history(
        &self,
        bucket: BucketId,
        key: String,
        below: i64,
        limit: usize,
    ) -> Result<Vec<Object>> {
        let next = select_versions!("WHERE bucket = ?1 AND key = ?2 AND place > ?3 ORDER BY place LIMIT ?4");
        self.read(move |tx| tx.all(next, values![bucket, key.as_bytes(), -below, limit], versions::read))
            .await
    }

    /// Records that the site has a version as it was `seen`. With `covered`, a newer one whose copy that has hidden
    /// is to be sent again.
    pub async fn record_copy(
        &self,
        bucket: BucketId,
        seen: Object,
        copy: RemoteCopy,
        covered: Option<Object>,
    ) -> Result<()> {
        self.write_items(Effect::Upkeep, 1, move |tx| {
            let before = seen.attributes.replication.as_ref().and_then(|it| it.copy.as_ref());
            let is_kept = seen.last_copy() == Some(&copy.version);
            if !is_kept {
                Total::Delivered.add(tx, bucket, seen.size as i64, 1);
            }
            if let Some(covered) = covered.as_ref().map(|it| same(tx, bucket, it)).transpose()?.flatten() {
                requeue(tx, bucket, covered, None)?;
            }
            if seen.attributes.replication.as_ref().is_some_and(|it| it.state == ReplicationState::Failed) {
                entries::remove(tx, failures_of(bucket), &[seen.content])?;
            }
            let Some(mut object) = same(tx, bucket, &seen)? else { return Ok(()) };
            let own = object.attributes.replication.as_ref().and_then(|it| it.copy.as_ref());
            // A comparison has found the copy missing meanwhile.
            if is_kept && own != before {
                return Ok(());
            }
            // Whatever has changed it meanwhile has queued it too.
            let is_current = object.attributes.changeable() == seen.attributes.changeable();
            let state = if is_current { ReplicationState::Completed } else { ReplicationState::Pending };
            object.attributes.replication = Some(Replicated { state, copy: Some(copy.clone()) });
            versions::set_attributes(tx, bucket, &object)
        })
        .await
    }

    /// Sets a version aside, to be tried again later, so that it holds up no other.
    pub async fn record_failure(&self, bucket: BucketId, seen: Object, reason: String) -> Result<()> {
        self.write_items(Effect::Upkeep, 1, move |tx| {
            entries::remove(tx, failures_of(bucket), &[seen.content])?;
            let Some(mut object) = same(tx, bucket, &seen)? else { return Ok(()) };
            let failed = ReplicationState::Failed;
            object.attributes.replication.get_or_insert(failed.into()).state = failed;
            versions::set_attributes(tx, bucket, &object)?;
            let errand = Errand { reason: Some(reason.clone()), ..Errand::of(&object) };
            entries::insert(tx, failures_of(bucket), object.content, bucket, &object.key, &errand)
        })
        .await
    }

    /// Queues failures again. Those that are gone or no longer wanted are forgotten.
    pub async fn retry_failures(&self, bucket: BucketId, failures: Vec<Entry<Errand>>) -> Result<()> {
        self.write(Effect::Upkeep, move |tx| {
            let Some(rules) = buckets::settings(tx, bucket)?.replication else { return Ok(()) };
            for Entry { id, key, what, .. } in &failures {
                let found = versions::find(tx, bucket, key, Some(what.version()))?;
                match found.filter(|object| object.content == what.content && rules.awaits(object)) {
                    Some(object) => entries::push(tx, bucket, bucket, key, &Errand::of(&object))?,
                    None => _ = entries::remove(tx, failures_of(bucket), &[*id])?,
                }
            }
            Ok(())
        })
        .await
    }

    /// Starts to hold a bucket against its site, from the beginning.
    pub async fn begin_comparison(&self, bucket: BucketId, remedy: Remedy) -> Result<()> {
        self.write(Effect::Change, move |tx| {
            if buckets::settings(tx, bucket)?.replication.is_none() {
                return Err(Error::Refused("the bucket has no replication rules".into()));
            }
            let running = walks::get(tx, bucket, WalkKind::Comparison)?.filter(|walk| walk.ended.is_none());
            if remedy == Remedy::Count && running.is_some_and(|walk| walk.remedy != remedy) {
                return Err(Error::Refused("a comparison that queues the difference is under way".into()));
            }
            walks::begin(tx, bucket, WalkKind::Comparison, remedy)
        })
        .await
    }

    /// The bucket's walk of this kind if it is under way, and the versions that come next on it.
    pub async fn walk_page(
        &self,
        bucket: BucketId,
        kind: WalkKind,
        limit: usize,
    ) -> Result<Option<(Walk, Vec<Object>)>> {
        let next =
            select_versions!("WHERE bucket = ?1 AND (key, place) > (?2, ?3) ORDER BY key, place LIMIT ?4");
        self.read(move |tx| {
            let Some(walk) = walks::get(tx, bucket, kind)?.filter(|walk| walk.ended.is_none()) else {
                return Ok(None);
            };
            let page =
                tx.all(next, values![bucket, walk.after.0.as_bytes(), walk.after.1, limit], versions::read)?;
            Ok(Some((walk, page)))
        })
        .await
    }

    /// Queues what was found of a page, and moves the walk past it. An empty page ends it.
    pub async fn advance_walk(&self, from: Walk, page: Vec<(Object, Option<Finding>)>) -> Result<()> {
        self.write(Effect::Upkeep, move |tx| {
            let Some(mut walk) = walks::get(tx, from.bucket, from.kind)?.filter(|walk| *walk == from) else {
                return Ok(());
            };
            for (seen, finding) in &page {
                (walk.checked, walk.after) = (walk.checked + 1, (seen.key.clone(), seen.place));
                let Some(finding) = finding else { continue };
                let is_as_seen = |now: &Object| {
                    now.attributes.replication == seen.attributes.replication
                        && (*finding != Finding::Hidden || now.superseded.is_none())
                };
                // Whatever has changed it since has seen to it.
                let Some(object) = same(tx, walk.bucket, seen)?.filter(is_as_seen) else { continue };
                walk.found[*finding as usize] += 1;
                let copy = object.attributes.replication.as_ref().and_then(|it| it.copy.clone());
                match (finding, walk.remedy) {
                    (_, Remedy::Count)
                    | (Finding::Unknown, _)
                    | (Finding::Changed | Finding::Hidden, Remedy::Add) => {}
                    (Finding::Unsent, _) => {
                        entries::push(tx, walk.bucket, walk.bucket, &seen.key, &Errand::of(seen))?
                    }
                    (Finding::Missing, _) => {
                        requeue(tx, walk.bucket, object, copy.map(|copy| RemoteCopy { at: 0, ..copy }))?
                    }
                    (Finding::Changed, _) => requeue(tx, walk.bucket, object, copy)?,
                    (Finding::Hidden, _) => requeue(tx, walk.bucket, object, None)?,
                }
            }
            walk.ended = page.is_empty().then_some(tx.now);
            walks::store(tx, &walk)
        })
        .await
    }
}

/// The version as it is now, unless it is gone.
fn same(tx: &mut Tx<'_>, bucket: BucketId, seen: &Object) -> Result<Option<Object>> {
    Ok(versions::find(tx, bucket, &seen.key, Some(seen.version))?
        .filter(|found| found.content == seen.content))
}
