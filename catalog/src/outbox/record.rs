//! Queues a change for the targets that its bucket's rules name.

use crate::drivers::sql::{Tx, values};
use crate::rows::namespace::versions;
use crate::rows::outbox::{entries, targets};
use crate::{
    BucketId, BucketSettings, Cause, Errand, Error, Event, Notice, Object, RemoteCopy, Replicated,
    ReplicationState, Result, TargetKind,
};

/// Tells the webhooks that have asked for the event of `cause`.
pub(crate) fn announce(
    tx: &mut Tx<'_>,
    bucket: BucketId,
    settings: &BucketSettings,
    object: &Object,
    cause: &Cause,
) -> Result<()> {
    let Some(event) = cause.event else { return Ok(()) };
    let mut rules = settings.notifications.iter().filter(|rule| rule.asks_for(event, &object.key)).peekable();
    if rules.peek().is_none() {
        return Ok(());
    }
    let names = "SELECT name, owner FROM buckets WHERE id = ?1";
    let names =
        tx.steady(names, values![bucket], |row| Ok((row.take::<String>()?, row.take::<String>()?)))?;
    let (name, owner) = names.first().ok_or(Error::NoSuchBucket)?;
    for rule in rules {
        // Status names a rule whose webhook has been taken away.
        let target = targets::named(tx, rule.webhook())?;
        let Some(target) = target.filter(|it| it.kind == TargetKind::Webhook && it.admits(owner)) else {
            continue;
        };
        let exists = !object.delete_marker && !matches!(event, Event::Delete | Event::Expiry);
        let notice = Notice {
            event,
            rule: rule.id.clone(),
            bucket: name.clone(),
            owner: owner.clone(),
            version: settings.versioning.has_history().then(|| object.version.to_string()),
            content: exists.then(|| (object.size, object.etag.clone())),
            class: (event == Event::Transition).then(|| object.class().into()),
            by: cause.requester.as_deref().cloned(),
        };
        entries::push(tx, target.id, bucket, &object.key, &notice)?;
    }
    Ok(())
}

/// For a version that is about to be stored, or to be stored with other tags or another lock.
pub(crate) fn replicate(
    tx: &mut Tx<'_>,
    bucket: BucketId,
    settings: &BucketSettings,
    object: &mut Object,
    is_new: bool,
) -> Result<()> {
    let is_wanted = settings.replication.as_ref().is_some_and(|rules| match &object.attributes.replication {
        None if is_new => rules.applying(object).is_some(),
        _ => rules.state_of(object).is_some(),
    });
    // A copy that no rule looks after just now is out of date all the same.
    if is_wanted || object.attributes.replication.as_ref().is_some_and(|it| it.copy.is_some()) {
        let pending = ReplicationState::Pending;
        object.attributes.replication.get_or_insert(pending.into()).state = pending;
    }
    if is_wanted { entries::push(tx, bucket, bucket, &object.key, &Errand::of(object)) } else { Ok(()) }
}

/// For a version that is the latest again, since the delete marker above it has been removed. No marker is ever
/// removed at the site, so the version is put on top of it.
pub(crate) fn uncover(
    tx: &mut Tx<'_>,
    bucket: BucketId,
    settings: &BucketSettings,
    marker: &Object,
    latest: Object,
) -> Result<()> {
    let is_wanted = settings.replication.as_ref().is_some_and(|rules| rules.rule_for(&latest).is_some());
    match is_wanted && marker.delete_marker && marker.last_copy().is_some() && !latest.delete_marker {
        true => requeue(tx, bucket, latest, None),
        false => Ok(()),
    }
}

/// Without a `copy`, the version is sent again whatever the site has.
pub(super) fn requeue(
    tx: &mut Tx<'_>,
    bucket: BucketId,
    mut object: Object,
    copy: Option<RemoteCopy>,
) -> Result<()> {
    object.attributes.replication = Some(Replicated { state: ReplicationState::Pending, copy });
    versions::set_attributes(tx, bucket, &object)?;
    entries::push(tx, bucket, bucket, &object.key, &Errand::of(&object))
}
