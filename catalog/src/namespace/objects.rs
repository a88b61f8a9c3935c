//! Object versions: publishing, finding, changing and deleting them.

use crate::catalog::Effect;
use crate::drivers::sql::{Tx, values};
use crate::outbox::record::{announce, replicate, uncover};
use crate::rows::namespace::versions::{find, question, replaced_by_next, required, set_superseded};
use crate::rows::namespace::{buckets, uploads, versions};
use crate::rows::storage::inlines;
use crate::storage::content;
use crate::time::belief::SMALL_STEP;
use crate::{
    Attributes, BucketId, BucketSettings, Catalog, Cause, Condition, Content, ContentId, Deleted, Deletion,
    Error, Event, Found, NewContent, NewObject, Object, ReplicationState, Result, Selection, Timestamp,
    VersionId, Versioning,
};

/// A longer transaction would hold up other writers: on PostgreSQL each delete takes a few statements.
const DELETES_AT_ONCE: usize = 100;

impl Catalog {
    /// Finds a version, or the latest, which may be a delete marker.
    pub async fn object(
        &self,
        bucket: BucketId,
        key: String,
        version: Option<VersionId>,
        selection: Selection,
        with_content: bool,
    ) -> Result<Found> {
        self.read(move |tx| {
            let (object, inline) = match version {
                None if with_content => versions::latest_with_bytes(tx, bucket, &key)?,
                _ => (required(tx, bucket, &key, version)?, None),
            };
            let part = match selection {
                Selection::Part(number) => uploads::part(tx, object.content, number)?,
                _ => None,
            };
            let range = match &part {
                Some(part) => Some(part.start..part.start + part.size),
                None => selection.within(&object),
            };
            let content = range.clone().filter(|_| with_content && !object.delete_marker);
            let content = content.map(|range| match inline {
                Some(_) => Ok(Content::Inline { stored: inlines::verified(inline)?, range }),
                None => content::load(tx, object.content, object.inline, range),
            });
            Ok(Found { object, range, part, content: content.transpose()? })
        })
        .await
    }

    /// Fails if publishing an object of this size now would break its condition or the bucket's quota.
    pub async fn foresee_object(
        &self,
        bucket: BucketId,
        key: String,
        size: u64,
        condition: Condition,
    ) -> Result<()> {
        self.read(move |tx| {
            let (settings, latest) = (buckets::settings(tx, bucket)?, find(tx, bucket, &key, None)?);
            condition.check(latest.as_ref())?;
            let replaced =
                replaced_by_next(tx, bucket, &settings, latest.as_ref())?.filter(|old| !old.delete_marker);
            let freed = replaced.as_ref().map_or(0, |old| old.size);
            buckets::foresee(tx, bucket, &settings, size as i64 - freed as i64, replaced.is_none().into())
        })
        .await
    }

    /// The id for a version that is yet to be published. That fails if its key gets a later version first.
    pub async fn reserve_version(&self, versioning: Versioning) -> Result<VersionId> {
        match versioning {
            Versioning::Enabled => self.write(Effect::Upkeep, |tx| tx.next_id().map(VersionId::Id)).await,
            Versioning::Never | Versioning::Suspended => Ok(VersionId::Null),
        }
    }

    /// Publishes an object, if its condition holds.
    pub async fn put_object(&self, bucket: BucketId, new: NewObject, content: NewContent) -> Result<Object> {
        let questions = vec![question(bucket, &new.key, None).owned()];
        self.write_asking(Effect::Growth, content.extents() + new.parts.len(), questions, move |tx| {
            let settings = buckets::settings(tx, bucket)?;
            let id = tx.next_id()?;
            // The new references come first, since a copy onto itself shares what it replaces.
            content.store(tx, id)?;
            new.parts.iter().try_for_each(|part| uploads::insert_part(tx, id, part))?;
            publish(tx, bucket, &settings, &new, Some((id, content.is_inline())), 0)
        })
        .await
    }

    /// Changes a version's attributes atomically. If `update` declines with an error of the caller's
    /// own, nothing changes.
    pub async fn update_object<E: Send + 'static>(
        &self,
        bucket: BucketId,
        key: String,
        version: Option<VersionId>,
        cause: Cause,
        update: impl Fn(&mut Object) -> Result<(), E> + Send + 'static,
    ) -> Result<Result<Object, E>> {
        let questions = vec![question(bucket, &key, version).owned()];
        self.write_asking(Effect::Change, 1, questions, move |tx| {
            let (settings, mut object) =
                (buckets::settings(tx, bucket)?, required(tx, bucket, &key, version)?);
            let before = object.attributes.clone();
            if let Err(declined) = update(&mut object) {
                return Ok(Err(declined));
            }
            if object.attributes.changeable() != before.changeable() {
                replicate(tx, bucket, &settings, &mut object, false)?;
            }
            announce(tx, bucket, &settings, &object, &cause)?;
            versions::set_attributes(tx, bucket, &object)?;
            Ok(Ok(object))
        })
        .await
    }

    /// Deletes each in turn. One that is refused does not stop the others. After an error, some may be gone.
    pub async fn delete_objects(
        &self,
        bucket: BucketId,
        deletions: Vec<Deletion>,
    ) -> Result<Vec<Result<Deleted>>> {
        let mut outcomes = Vec::with_capacity(deletions.len());
        for some in deletions.chunks(DELETES_AT_ONCE) {
            outcomes.extend(self.delete_together(bucket, some.to_vec()).await?);
        }
        Ok(outcomes)
    }

    async fn delete_together(
        &self,
        bucket: BucketId,
        deletions: Vec<Deletion>,
    ) -> Result<Vec<Result<Deleted>>> {
        let questions = deletions.iter().map(|it| question(bucket, &it.key, it.version).owned()).collect();
        self.write_asking(Effect::Change, deletions.len(), questions, move |tx| {
            let settings = buckets::settings(tx, bucket)?;
            let each = deletions.iter().map(|deletion| match delete(tx, bucket, &settings, deletion) {
                // These are found before anything is changed.
                Err(error @ (Error::NoSuchKey | Error::PreconditionFailed | Error::Locked)) => Ok(Err(error)),
                outcome => outcome.map(Ok),
            });
            each.collect()
        })
        .await
    }
}

/// Makes a new latest version: of stored content and whether it is inline, or else a delete
/// marker. `booked` bytes of it count against the bucket already.
pub(crate) fn publish(
    tx: &mut Tx<'_>,
    bucket: BucketId,
    settings: &BucketSettings,
    new: &NewObject,
    content: Option<(ContentId, bool)>,
    booked: u64,
) -> Result<Object> {
    let latest = find(tx, bucket, &new.key, None)?;
    new.condition.check(latest.as_ref())?;
    require_versioning(new.attributes.replication == Some(ReplicationState::Replica.into()), settings)?;
    let is_null = settings.versioning != Versioning::Enabled;
    let id = match new.reserved {
        Some(VersionId::Id(id)) if !is_null && latest.as_ref().is_none_or(|latest| -latest.place < id) => id,
        Some(VersionId::Null) if is_null => tx.next_id()?,
        Some(_) => return Err(Error::Overtaken),
        None => tx.next_id()?,
    };
    let modified = date_after(tx, latest.as_ref());
    let replaced = replaced_by_next(tx, bucket, settings, latest.as_ref())?;
    let (mut bytes, mut items) = (new.size as i64 - booked as i64, i64::from(content.is_some()));
    if let Some(replaced) = &replaced {
        remove(tx, bucket, replaced, false)?;
        bytes -= replaced.size as i64;
        items -= i64::from(!replaced.delete_marker);
    }
    if let Some(latest) = latest.filter(|latest| Some(latest) != replaced.as_ref()) {
        set_superseded(tx, bucket, &latest, modified)?;
    }
    buckets::book(tx, bucket, settings, bytes, items)?;
    let delete_marker = content.is_none();
    let (content, inline) = content.unwrap_or((id, false));
    let NewObject { key, size, etag, owner, tier, mut attributes, .. } = new.clone();
    if attributes.retention.is_none() && !delete_marker {
        attributes.retention = settings.default_retention.map(|default| default.starting(modified));
    }
    let version = if is_null { VersionId::Null } else { VersionId::Id(id) };
    let (superseded, place) = (None, -id);
    let mut object = Object {
        key,
        version,
        superseded,
        delete_marker,
        size,
        etag,
        modified,
        owner,
        tier,
        attributes,
        content,
        place,
        inline,
    };
    replicate(tx, bucket, settings, &mut object, true)?;
    announce(tx, bucket, settings, &object, &new.cause)?;
    versions::insert(tx, bucket, &object).map(|()| object)
}

/// No earlier than the version before, or a cache would take its stale copy for the newer. The clock is read anew, since
/// another gateway may have written that version while this one waited for the database.
fn date_after(tx: &Tx<'_>, latest: Option<&Object>) -> Timestamp {
    let now = tx.time.wall();
    // A version that is dated further ahead was written by a wrong clock, and is not followed.
    latest
        .map(|latest| latest.modified)
        .filter(|date| *date <= now + SMALL_STEP)
        .map_or(now, |date| date.max(now))
}

pub(crate) fn delete(
    tx: &mut Tx<'_>,
    bucket: BucketId,
    settings: &BucketSettings,
    deletion: &Deletion,
) -> Result<Deleted> {
    let Deletion { key, version, condition, bypass_governance, owner, cause } = deletion.clone();
    require_versioning(cause.is_replica, settings)?;
    if version.is_none() && settings.versioning.has_history() {
        let state = match cause.event {
            Some(Event::Expiry) => Some(ReplicationState::Exempt),
            _ => cause.is_replica.then_some(ReplicationState::Replica),
        };
        let attributes = Attributes { replication: state.map(Into::into), ..Attributes::default() };
        let cause = Cause { event: cause.event.map(Event::with_marker), ..cause };
        let new = NewObject { key, owner, attributes, condition, cause, ..NewObject::default() };
        let marker = publish(tx, bucket, settings, &new, None, 0)?;
        return Ok(Deleted { version: Some(marker.version), delete_marker: true });
    }
    let object = find(tx, bucket, &key, version)?;
    condition.check(object.as_ref())?;
    let Some(object) = object else { return Ok(Deleted { version, delete_marker: false }) };
    remove(tx, bucket, &object, bypass_governance)?;
    buckets::book(tx, bucket, settings, -(object.size as i64), -i64::from(!object.delete_marker))?;
    if settings.versioning.has_history()
        && object.superseded.is_none()
        && let Some(next) = find(tx, bucket, &key, None)?
    {
        set_superseded(tx, bucket, &next, Timestamp(0))?;
        uncover(tx, bucket, settings, &object, next)?;
    }
    announce(tx, bucket, settings, &object, &cause)?;
    Ok(Deleted { version, delete_marker: object.delete_marker })
}

/// What comes from another site must not take the place of anything, however long ago it has asked about versioning.
fn require_versioning(is_replica: bool, settings: &BucketSettings) -> Result<()> {
    if is_replica && settings.versioning != Versioning::Enabled {
        Err(Error::PreconditionFailed)
    } else {
        Ok(())
    }
}

/// The only way by which a version leaves the catalog, so Object Lock is enforced here.
pub(crate) fn remove(
    tx: &mut Tx<'_>,
    bucket: BucketId,
    object: &Object,
    bypass_governance: bool,
) -> Result<()> {
    if object.attributes.is_locked(tx.settled, bypass_governance) {
        return Err(Error::Locked);
    }
    versions::remove(tx, bucket, object)?;
    if object.attributes.parts.is_some() {
        tx.send("DELETE FROM parts WHERE upload = ?1", values![object.content])?;
    }
    content::release_gradually(tx, object.content, object.inline)
}
