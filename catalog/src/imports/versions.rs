//! Putting the source's versions in their places. What a client has written here is never replaced, and stays on top.

use crate::catalog::Effect;
use crate::drivers::sql::{Tx, values};
use crate::namespace::objects;
use crate::outbox::record::replicate;
use crate::rows::namespace::imported::{self, EXPIRY, Imported, marks};
use crate::rows::namespace::versions::{self, select_versions};
use crate::rows::namespace::{buckets, uploads};
use crate::storage::content;
use crate::{
    Attributes, BucketId, Catalog, Encryption, Error, NewContent, NewObject, Object, Result, Retention,
    RetentionMode, Timestamp, VersionId, Versioning,
};

/// A bucket and its ledger.
#[derive(Debug, Clone, Copy)]
pub struct Books {
    pub bucket: BucketId,
    pub ledger: i64,
}

/// A version of the source that is to be stored.
#[derive(Debug, Clone, Default)]
pub struct Arrival {
    /// Its id at the source, which may be `null`.
    pub source: String,
    pub modified: Timestamp,
    /// Its condition plays no role.
    pub new: NewObject,
    pub slot: Slot,
    /// Whether its tags or its lock could not be read.
    pub is_partial: bool,
}

/// Where a version goes among the earlier copies of its key, by their [`Object::rank`].
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Slot {
    /// 0 if none is older.
    pub above: i64,
    pub below: Option<i64>,
    /// Versions between `above` and this one that could not be copied. Room is left for them.
    pub skipped: u32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Refreshed {
    Updated,
    /// A client has changed the copy's tags or lock, and that was left alone.
    ChangedHere,
    /// The source's lock is weaker now. All else was updated.
    LockKept,
}

impl Catalog {
    /// What was copied of a key, and the versions that it has here.
    pub async fn imported_key(&self, books: Books, key: String) -> Result<(Vec<Imported>, Vec<Object>)> {
        self.read(move |tx| {
            let all = select_versions!("WHERE bucket = ?1 AND key = ?2");
            let here = tx.all(all, values![books.bucket, key.as_bytes()], versions::read)?;
            Ok((imported::of_key(tx, books.ledger, &key)?, here))
        })
        .await
    }

    /// The key and the source's id of each copy that is still here, from after `after` up to the key `last`.
    pub async fn imported_between(
        &self,
        books: Books,
        after: (String, Option<String>),
        last: Option<String>,
        limit: usize,
    ) -> Result<Vec<(String, String)>> {
        let page = "SELECT i.key, i.source FROM imported i
                    WHERE i.ledger = ?1 AND (i.key, i.source) > (?3, ?4) AND i.key <= ?5 AND i.source <> ''
                    AND EXISTS (SELECT 1 FROM versions v
                                WHERE v.bucket = ?2 AND v.key = i.key AND v.place = -i.id AND v.content = i.content)
                    ORDER BY i.key, i.source LIMIT ?6";
        let (first, source) = match after {
            (key, Some(source)) => (key.into_bytes(), source),
            (key, None) => ([key.as_bytes(), &[0]].concat(), String::new()),
        };
        let last = last.map_or(vec![0xFF], String::into_bytes);
        self.read(move |tx| {
            let bounds = values![books.ledger, books.bucket, first, source, last, limit];
            tx.all(page, bounds, |row| Ok((row.key()?, row.take()?)))
        })
        .await
    }

    /// Stores a version, or without `content` a delete marker. It fails with `Overtaken` if that has been done
    /// already, and with `PreconditionFailed` if it would undo a client's write or delete.
    pub async fn import_version(
        &self,
        books: Books,
        arrival: Arrival,
        content: Option<NewContent>,
    ) -> Result<Object> {
        self.write_items(
            Effect::Growth,
            content.as_ref().map_or(0, NewContent::extents) + arrival.new.parts.len(),
            move |tx| store(tx, books, &arrival, content.as_ref()),
        )
        .await
    }

    /// Takes a version that is here already for the copy of one at the source.
    pub async fn adopt_version(&self, books: Books, source: String, twin: Object) -> Result<()> {
        self.write(Effect::Change, move |tx| {
            // Nobody knows whether its tags and lock are the source's, so they count as changed here.
            imported::store(
                tx,
                books.ledger,
                &twin.key,
                &Imported { marks: [0; 2], ..Imported::of(&source, &twin)? },
            )
        })
        .await
    }

    /// Gives a copy the time, headers, metadata, tags and lock that its original has now. A lock is never weakened.
    pub async fn refresh_version(
        &self,
        books: Books,
        source: String,
        seen: Object,
        (modified, wanted): (Timestamp, Attributes),
    ) -> Result<Refreshed> {
        self.write(Effect::Change, move |tx| {
            let found = versions::find(tx, books.bucket, &seen.key, Some(seen.version))?;
            let (Some(mut copy), Some(row)) = (found, imported::find(tx, books.ledger, &seen.key, &source)?)
            else {
                return Ok(Refreshed::ChangedHere);
            };
            if row.content != Some(copy.content) {
                return Ok(Refreshed::ChangedHere);
            }
            let (own, Attributes { headers, metadata, tags, retention, legal_hold, .. }) =
                (&mut copy.attributes, wanted.clone());
            let (before, theirs) = (marks(own)?, marks(&wanted)?);
            let follows = [0, 1].map(|part| before[part] == row.marks[part] || before[part] == theirs[part]);
            if follows[0] {
                (own.headers, own.metadata, own.tags) = (headers, metadata, tags);
            }
            if follows[1]
                && own.retention.is_none_or(|old| old.until <= tx.settled || is_as_strong(retention, old))
            {
                own.retention = retention;
            }
            if follows[1] && own.legal_hold != Some(true) {
                own.legal_hold = legal_hold;
            }
            let after = marks(own)?;
            let marks = [0, 1].map(|part| if follows[part] { after[part] } else { row.marks[part] });
            imported::store(
                tx,
                books.ledger,
                &seen.key,
                &Imported { marks, modified, is_partial: false, ..row },
            )?;
            if after != before {
                let settings = buckets::settings(tx, books.bucket)?;
                replicate(tx, books.bucket, &settings, &mut copy, false)?;
            }
            versions::set_attributes(tx, books.bucket, &copy)?;
            let retime = "UPDATE versions SET modified = ?4 WHERE bucket = ?1 AND key = ?2 AND place = ?3";
            tx.execute(retime, values![books.bucket, copy.key.as_bytes(), copy.place, modified])?;
            Ok(match follows {
                [true, true] if after == theirs => Refreshed::Updated,
                [true, true] => Refreshed::LockKept,
                _ => Refreshed::ChangedHere,
            })
        })
        .await
    }

    /// Whether some of a version's bytes are known to be sound on no node.
    pub async fn has_lost_bytes(&self, object: &Object) -> Result<bool> {
        let (lost, content) = (
            "SELECT 1 FROM extents e JOIN repairs q ON q.block = e.block WHERE e.content = ?1 AND \
             q.copies = 0 LIMIT 1",
            object.content,
        );
        self.read(move |tx| tx.exists(lost, values![content])).await
    }

    /// Gives a version the same bytes anew, under the data key in `encryption`.
    pub async fn mend_version(
        &self,
        bucket: BucketId,
        seen: Object,
        encryption: Option<Encryption>,
        bytes: NewContent,
    ) -> Result<()> {
        self.write(Effect::Growth, move |tx| {
            let found = versions::find(tx, bucket, &seen.key, Some(seen.version))?;
            let mut copy =
                found.filter(|copy| copy.content == seen.content).ok_or(Error::PreconditionFailed)?;
            content::release(tx, copy.content, copy.inline)?;
            bytes.store(tx, copy.content)?;
            copy.attributes.encryption.clone_from(&encryption);
            versions::set_attributes(tx, bucket, &copy)?;
            let kind = "UPDATE versions SET inline = ?4 WHERE bucket = ?1 AND key = ?2 AND place = ?3";
            tx.execute(kind, values![bucket, copy.key.as_bytes(), copy.place, bytes.is_inline()]).map(drop)
        })
        .await
    }
}

fn store(tx: &mut Tx<'_>, books: Books, arrival: &Arrival, content: Option<&NewContent>) -> Result<Object> {
    let (Books { bucket, ledger }, Arrival { source, modified, new, slot, is_partial }) = (books, arrival);
    let (settings, key) = (buckets::settings(tx, bucket)?, new.key.as_str());
    let earlier = imported::find(tx, ledger, key, source)?;
    if earlier
        .as_ref()
        .is_some_and(|earlier| earlier.content.is_some() && earlier.is_of(&new.etag, *modified))
    {
        return Err(Error::Overtaken);
    }
    let expiry = imported::find(tx, ledger, key, EXPIRY)?;
    let (mut is_null, mut bytes, mut items) =
        (source == "null", new.size as i64, i64::from(content.is_some()));
    let null = if is_null { versions::find(tx, bucket, key, Some(VersionId::Null))? } else { None };
    let copied = earlier.and_then(|earlier| earlier.content);
    let is_own =
        |null: &Object| [copied, expiry.as_ref().and_then(|it| it.content)].contains(&Some(null.content));
    match null {
        // Versioning promises that nothing is replaced.
        _ if settings.versioning == Versioning::Enabled => is_null &= null.is_none(),
        Some(null) if is_own(&null) => {
            objects::remove(tx, bucket, &null, false)?;
            (bytes, items) = (bytes - null.size as i64, items - i64::from(!null.delete_marker));
        }
        Some(_) => return Err(Error::PreconditionFailed),
        None if is_null && copied.is_some() => return Err(Error::PreconditionFailed),
        None => {}
    }
    if !is_null && !settings.versioning.has_history() {
        return Err(Error::Refused("the bucket here has no versioning".into()));
    }
    buckets::book(tx, bucket, &settings, bytes, items)?;
    let content_id = tx.next_id()?;
    content.map_or(Ok(()), |content| content.store(tx, content_id))?;
    new.parts.iter().try_for_each(|part| uploads::insert_part(tx, content_id, part))?;

    let expiry = expiry.map(|marker| marker.rank).filter(|rank| slot.below.is_none_or(|below| *rank < below));
    let (rank, successor) =
        place(tx, bucket, key, Slot { above: slot.above.max(expiry.unwrap_or(0)), ..*slot })?;
    let has_expired = "SELECT 1 FROM imported WHERE ledger = ?1 AND key = ?2 AND id = ?3 AND content = 0";
    if let Some(below) = slot.below.filter(|_| successor.is_none())
        && tx.exists(has_expired, values![ledger, key.as_bytes(), below])?
    {
        // A lifecycle rule has just removed the delete marker that was to hide it.
        return Err(Error::Overtaken);
    }
    // A time of 0 would mean that it is the latest.
    let since = |time: Timestamp| time.max(Timestamp(1));
    if successor.is_none()
        && let Some(latest) = versions::find(tx, bucket, key, None)?
    {
        versions::set_superseded(tx, bucket, &latest, since(*modified))?;
    }
    let NewObject { key, size, etag, owner, tier, attributes, .. } = new.clone();
    let mut object = Object {
        key,
        version: if is_null { VersionId::Null } else { VersionId::Id(rank) },
        superseded: successor.map(|successor| since(successor.modified)),
        delete_marker: content.is_none(),
        size,
        etag,
        modified: *modified,
        owner,
        tier,
        attributes,
        content: content_id,
        place: -rank,
        inline: content.is_some_and(NewContent::is_inline),
    };
    replicate(tx, bucket, &settings, &mut object, true)?;
    versions::insert(tx, bucket, &object)?;
    imported::store(
        tx,
        ledger,
        &object.key,
        &Imported { is_partial: *is_partial, ..Imported::of(source, &object)? },
    )
    .map(|()| object)
}

/// The rank of a new version, and the version that stays above it.
fn place(tx: &mut Tx<'_>, bucket: BucketId, key: &str, slot: Slot) -> Result<(i64, Option<Object>)> {
    let next = select_versions!("WHERE bucket = ?1 AND key = ?2 AND place < ?3 ORDER BY place DESC LIMIT 1");
    let successor = tx.first(next, values![bucket, key.as_bytes(), -slot.above], versions::read)?;
    let Some(ceiling) = successor.iter().map(Object::rank).chain(slot.below).min() else {
        (0..slot.skipped).try_for_each(|_| tx.next_id().map(drop))?;
        return Ok((tx.next_id()?, None));
    };
    match slot.above + 1 + i64::from(slot.skipped) {
        rank if rank < ceiling => Ok((rank, successor)),
        _ => Err(Error::Refused("it cannot be put beneath the newer versions that are here".into())),
    }
}

fn is_as_strong(new: Option<Retention>, old: Retention) -> bool {
    new.is_some_and(|new| {
        new.until >= old.until && (new.mode == old.mode || new.mode == RetentionMode::Compliance)
    })
}
