//! Carries out lifecycle rules. Each change judges its version afresh, in its own transaction, since the rules,
//! the tags or the version's place in its history may have changed since it was found.

use serde::{Deserialize, Serialize};

use super::lifecycle::{abort_of, expiry_of};
use super::objects;
use crate::catalog::Effect;
use crate::drivers::sql::{Row, Tx, values};
use crate::outbox::record::announce;
use crate::rows::namespace::versions::select_versions;
use crate::rows::namespace::{buckets, imported, uploads, versions};
use crate::storage::{content, repairs};
use crate::{
    BlockId, BucketId, BucketSettings, Catalog, Deletion, Due, Error, Event, LifecycleRule, NewContent,
    Noncurrent, Object, Result, Timestamp,
};

/// As in S3, a smaller object stays in its tier unless the rule has a size filter.
const LEAST_TO_MOVE: u64 = 128 << 10;

#[derive(Debug, Clone, PartialEq, Eq)]
enum Fate {
    Expire,
    /// To this storage class.
    Move(String),
}

/// How far a pass over a bucket has come.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Progress {
    /// The last key and upload id seen.
    Uploads(String, i64),
    /// The last key and place seen.
    Versions(String, i64),
}

impl Progress {
    pub const START: Self = Self::Uploads(String::new(), i64::MIN);
}

#[derive(Debug, Default)]
pub struct Aged {
    /// Versions expired and uploads aborted.
    pub removed: u64,
    /// Versions that are due for another tier.
    pub moves: Vec<(Object, String)>,
    /// `None` at the end of the bucket.
    pub next: Option<Progress>,
}

impl Catalog {
    /// Goes over up to `limit` uploads or versions, and removes those that are due. A locked version stays.
    pub async fn age(&self, bucket: BucketId, from: Progress, limit: usize) -> Result<Aged> {
        match from {
            Progress::Uploads(key, id) => self.age_uploads(bucket, key, id, limit).await,
            Progress::Versions(key, place) => self.age_versions(bucket, key, place, limit).await,
        }
    }

    /// Moves a version to a tier, if that is still its fate. Without `rewritten`, its blocks change tier and
    /// repair carries them over, which needs no key; this returns false if another object shares any of them.
    pub async fn transition(
        &self,
        bucket: BucketId,
        seen: Object,
        tier: String,
        rewritten: Option<NewContent>,
    ) -> Result<bool> {
        self.write(Effect::Change, move |tx| {
            let settings = buckets::settings(tx, bucket)?;
            let current = due_to_move(tx, bucket, &settings, &seen, &tier)?;
            if let Some(rewritten) = &rewritten {
                content::release(tx, seen.content, seen.inline)?;
                rewritten.store(tx, seen.content)?;
            } else if !retier(tx, &seen, &tier)? {
                return Ok(false);
            }
            set_class(tx, bucket, &settings, Object { tier: tier.clone(), ..current }, None)?;
            let inline = rewritten.as_ref().map_or(seen.inline, NewContent::is_inline);
            let update =
                "UPDATE versions SET tier = ?4, inline = ?5 WHERE bucket = ?1 AND key = ?2 AND place = ?3";
            tx.execute(update, values![bucket, seen.key.as_bytes(), seen.place, tier, inline]).map(|_| true)
        })
        .await
    }

    /// As [`transition`](Self::transition), to a storage class that has no tier. The bytes stay where they are.
    pub async fn relabel(&self, bucket: BucketId, seen: Object, class: String) -> Result<()> {
        self.write(Effect::Change, move |tx| {
            let settings = buckets::settings(tx, bucket)?;
            let current = due_to_move(tx, bucket, &settings, &seen, &class)?;
            set_class(tx, bucket, &settings, current, Some(class.clone()))
        })
        .await
    }

    async fn age_uploads(&self, bucket: BucketId, key: String, id: i64, limit: usize) -> Result<Aged> {
        let page = "SELECT key, id, initiated, owner, tier, attributes FROM uploads
                    WHERE bucket = ?1 AND (key, id) > (?2, ?3) ORDER BY key, id LIMIT ?4";
        let mut open = self
            .read(move |tx| tx.all(page, values![bucket, key.as_bytes(), id, limit], uploads::read))
            .await?;
        let next = match open.last().filter(|_| open.len() == limit) {
            Some(last) => Progress::Uploads(last.key.clone(), last.id),
            None => Progress::Versions(String::new(), i64::MIN),
        };
        let rules = self.read(move |tx| buckets::settings(tx, bucket)).await?.lifecycle;
        let is_due = |rules: &[LifecycleRule], upload: &_, now| {
            abort_of(rules, upload).is_some_and(|(due, _)| due <= now)
        };
        open.retain(|upload| is_due(&rules, upload, self.settled_now()));
        let mut aged = Aged { next: Some(next), ..Aged::default() };
        for upload in open {
            let abort = self.write(Effect::Change, move |tx| {
                match is_due(&buckets::settings(tx, bucket)?.lifecycle, &upload, tx.settled) {
                    true => super::uploads::abort(tx, bucket, &upload.key, upload.id),
                    false => Err(Error::PreconditionFailed),
                }
            });
            match abort.await {
                Err(Error::NoSuchUpload | Error::PreconditionFailed) => {}
                outcome => aged.removed += outcome.map(|()| 1)?,
            }
        }
        Ok(aged)
    }

    async fn age_versions(&self, bucket: BucketId, key: String, place: i64, limit: usize) -> Result<Aged> {
        let judge = self.read(move |tx| {
            let rules = buckets::settings(tx, bucket)?.lifecycle;
            let page = select_versions!(
                "WHERE bucket = ?1 AND (key, place) > (?2, ?3) ORDER BY key, place LIMIT ?4"
            );
            let versions = tx.all(page, values![bucket, key.as_bytes(), place, limit], versions::read)?;
            let last = versions.last().filter(|_| versions.len() == limit);
            let mut aged = Aged {
                next: last.map(|last| Progress::Versions(last.key.clone(), last.place)),
                ..Aged::default()
            };
            let mut expired = Vec::new();
            for object in versions {
                match fate(tx, bucket, &rules, &object)? {
                    Some(Fate::Expire) => expired.push(object),
                    Some(Fate::Move(tier)) => aged.moves.push((object, tier)),
                    None => {}
                }
            }
            Ok((aged, expired))
        });
        let (mut aged, expired) = judge.await?;
        if !expired.is_empty() {
            aged.removed = self.write(Effect::Change, move |tx| expire(tx, bucket, &expired)).await?;
        }
        Ok(aged)
    }
}

fn expire(tx: &mut Tx<'_>, bucket: BucketId, seen: &[Object]) -> Result<u64> {
    let (settings, mut removed) = (buckets::settings(tx, bucket)?, 0);
    let ledger = imported::ledger(tx, bucket)?;
    for seen in seen {
        let Some((object, Fate::Expire)) = fate_now(tx, bucket, &settings, seen)? else { continue };
        // The latest version expires as if it were deleted, so a versioned bucket only gains a marker.
        let version = (object.superseded.is_some() || object.delete_marker).then_some(object.version);
        if version.is_some() && settings.replication.as_ref().is_some_and(|rules| rules.awaits(&object)) {
            continue;
        }
        let (key, owner) = (object.key.clone(), object.owner.clone());
        let deletion = Deletion { key, version, owner, cause: Event::Expiry.into(), ..Deletion::default() };
        let deleted = match objects::delete(tx, bucket, &settings, &deletion) {
            Err(Error::Locked) => continue,
            outcome => outcome?,
        };
        removed += 1;
        if let Some(ledger) = &ledger {
            let is_marked = version.is_none() && deleted.delete_marker;
            let marker = if is_marked { versions::find(tx, bucket, &object.key, None)? } else { None };
            imported::expired(tx, ledger.id, &object, marker.as_ref())?;
        }
    }
    Ok(removed)
}

fn due_to_move(
    tx: &mut Tx<'_>,
    bucket: BucketId,
    settings: &BucketSettings,
    seen: &Object,
    class: &str,
) -> Result<Object> {
    match fate_now(tx, bucket, settings, seen)? {
        Some((current, Fate::Move(due))) if due == class => Ok(current),
        _ => Err(Error::PreconditionFailed),
    }
}

fn set_class(
    tx: &mut Tx<'_>,
    bucket: BucketId,
    settings: &BucketSettings,
    mut object: Object,
    class: Option<String>,
) -> Result<()> {
    object.attributes.class = class;
    announce(tx, bucket, settings, &object, &Event::Transition.into())?;
    versions::set_attributes(tx, bucket, &object)
}

fn fate_now(
    tx: &mut Tx<'_>,
    bucket: BucketId,
    settings: &BucketSettings,
    seen: &Object,
) -> Result<Option<(Object, Fate)>> {
    let found = versions::find(tx, bucket, &seen.key, Some(seen.version))?;
    let Some(object) = found.filter(|object| object.content == seen.content) else { return Ok(None) };
    Ok(fate(tx, bucket, &settings.lifecycle, &object)?.map(|fate| (object, fate)))
}

fn fate(tx: &mut Tx<'_>, bucket: BucketId, rules: &[LifecycleRule], object: &Object) -> Result<Option<Fate>> {
    let (now, key) = (tx.settled, object.key.as_bytes());
    let applying = || rules.iter().filter(|rule| rule.applies_to(object));
    let is_expired = expiry_of(rules, object).is_some_and(|(due, _)| due <= now);
    if object.superseded.is_none() && object.delete_marker {
        let older = "SELECT 1 FROM versions WHERE bucket = ?1 AND key = ?2 AND place > ?3 LIMIT 1";
        let is_wanted_gone = is_expired || applying().any(|rule| rule.expire_markers);
        return Ok((is_wanted_gone && !tx.exists(older, values![bucket, key, object.place])?)
            .then_some(Fate::Expire));
    } else if is_expired {
        return Ok(Some(Fate::Expire));
    }
    let mut due_since = |step: Noncurrent| -> Result<Option<Timestamp>> {
        let due =
            object.superseded.map(|since| Due::Days(step.days).counted_from(since)).filter(|due| *due <= now);
        let (Some(_), Some(keep)) = (due, step.keep) else { return Ok(due) };
        let newer =
            "SELECT COUNT(*) FROM (SELECT 1 FROM versions WHERE bucket = ?1 AND key = ?2 AND place < ?3
                     AND superseded <> 0 AND marker = 0 LIMIT ?4) AS newer";
        let newer: Option<u32> = tx.first(newer, values![bucket, key, object.place, keep], Row::take)?;
        Ok(due.filter(|_| newer == Some(keep)))
    };
    let mut moves = Vec::new();
    for rule in applying() {
        if rule.noncurrent_expiry.map(&mut due_since).transpose()?.flatten().is_some()
            && !object.attributes.is_locked(now, false)
        {
            return Ok(Some(Fate::Expire));
        }
        let has_size_filter = rule.filter.larger_than.or(rule.filter.smaller_than).is_some();
        if object.delete_marker || (object.size < LEAST_TO_MOVE && !has_size_filter) {
            continue;
        }
        let current = rule.transitions.iter().filter(|_| object.superseded.is_none());
        moves.extend(current.map(|(due, tier)| (due.counted_from(object.modified), tier)));
        for (step, tier) in &rule.noncurrent_transitions {
            moves.extend(due_since(*step)?.map(|due| (due, tier)));
        }
    }
    // Tiers have no order of their own, but an object that is where a later step would put it does not go back.
    let reached = moves.iter().filter(|(due, tier)| *due <= now || **tier == object.class()).max();
    Ok(reached.filter(|(_, tier)| **tier != object.class()).map(|(_, tier)| Fate::Move((*tier).clone())))
}

fn retier(tx: &mut Tx<'_>, object: &Object, tier: &str) -> Result<bool> {
    let blocks = "SELECT b.id, b.refs - COUNT(*) FROM extents e JOIN blocks b ON b.id = e.block
                  WHERE e.content = ?1 GROUP BY b.id, b.refs";
    let blocks =
        tx.all(blocks, values![object.content], |row| Ok((row.take::<BlockId>()?, row.take::<i64>()?)))?;
    if blocks.iter().any(|(_, other_references)| *other_references > 0) {
        return Ok(false);
    }
    for (block, _) in blocks {
        tx.execute("UPDATE blocks SET tier = ?2 WHERE id = ?1", values![block, tier])?;
        repairs::enqueue(tx, block, tx.now, 0)?;
    }
    Ok(true)
}
