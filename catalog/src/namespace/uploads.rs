//! Multipart uploads and their parts.

use super::joining::Joined;
use super::objects;
use crate::catalog::Effect;
use crate::drivers::sql::{Tx, json, values};
use crate::rows::namespace::uploads::{close, insert_part, part, parts, required};
use crate::rows::namespace::{buckets, versions};
use crate::storage::content;
use crate::{
    Attributes, BucketId, Catalog, ContentId, Error, NewContent, NewObject, Object, Part, Result, Upload,
    UploadId,
};

/// So many parts are joined in one transaction.
const JOINED_AT_ONCE: usize = 250;

impl Catalog {
    /// Opens an upload. The size, ETag, parts and condition of `new` play no role yet.
    pub async fn create_upload(&self, bucket: BucketId, new: NewObject) -> Result<UploadId> {
        self.write_items(Effect::Growth, 1, move |tx| {
            buckets::settings(tx, bucket)?;
            let (id, now) = (tx.next_id()?, tx.now);
            tx.send(
                "INSERT INTO uploads (bucket, key, id, initiated, owner, tier, attributes) VALUES (?1, ?2, \
                 ?3, ?4, ?5, ?6, ?7)",
                values![bucket, new.key.as_bytes(), id, now, new.owner, new.tier, json(&new.attributes)?],
            )?;
            Ok(id)
        })
        .await
    }

    pub async fn upload(&self, bucket: BucketId, key: String, id: UploadId) -> Result<Upload> {
        self.read(move |tx| required(tx, bucket, &key, id)).await
    }

    /// The version that an upload was completed into, while it exists.
    pub async fn completed_upload(
        &self,
        bucket: BucketId,
        key: String,
        id: UploadId,
    ) -> Result<Option<Object>> {
        self.read(move |tx| completed(tx, bucket, &key, id)).await
    }

    /// The parts after number `after`, of an upload or of an object's content.
    pub async fn parts(&self, of: ContentId, after: u32, limit: usize) -> Result<Vec<Part>> {
        self.read(move |tx| parts(tx, of, after, limit)).await
    }

    /// Fails if storing a part of this size now would exceed the bucket's quota.
    pub async fn foresee_part(&self, bucket: BucketId, id: UploadId, number: u32, size: u64) -> Result<()> {
        self.read(move |tx| {
            let (settings, freed) =
                (buckets::settings(tx, bucket)?, part(tx, id, number)?.map_or(0, |old| old.size));
            buckets::foresee(tx, bucket, &settings, size as i64 - freed as i64, 0)
        })
        .await
    }

    /// Stores or replaces a part, which cannot be inline. Its start, time and content are set here.
    pub async fn put_part(
        &self,
        bucket: BucketId,
        key: String,
        id: UploadId,
        new: Part,
        content: NewContent,
    ) -> Result<Part> {
        self.write_items(Effect::Growth, content.extents(), move |tx| {
            if content.is_inline() {
                return Err(Error::InvalidPart);
            }
            let settings = buckets::settings(tx, bucket)?;
            let joined = Joined::of(tx, bucket, &key, id)?;
            if new.number <= joined.last {
                joined.undo(tx, id)?.store(tx, bucket, &key, id)?;
            }
            let new = Part { start: 0, modified: tx.now, content: tx.next_id()?, ..new.clone() };
            content.store(tx, new.content)?;
            let freed = part(tx, id, new.number)?.map_or(Ok(0), |old| discard(tx, id, &old))?;
            insert_part(tx, id, &new)?;
            buckets::book(tx, bucket, &settings, new.size as i64 - freed as i64, 0)?;
            Ok(new)
        })
        .await
    }

    /// Publishes `new.parts`, as [`Catalog::parts`] gave them and in rising order, and drops the
    /// upload's other parts. Completing it again in the same way gives the same version.
    pub async fn complete_upload(&self, bucket: BucketId, id: UploadId, new: NewObject) -> Result<Object> {
        let mut left = new.parts.len();
        while left > JOINED_AT_ONCE && self.join_some(bucket, id, &new).await? {
            left -= JOINED_AT_ONCE;
        }
        self.write_items(Effect::Growth, new.parts.len(), move |tx| {
            let settings = buckets::settings(tx, bucket)?;
            let mut joined = match Joined::of(tx, bucket, &new.key, id) {
                Err(Error::NoSuchUpload) => {
                    let object = completed(tx, bucket, &new.key, id)?;
                    return object.filter(|object| object.etag == new.etag).ok_or(Error::NoSuchUpload);
                }
                joined => joined?,
            };
            let mut done = new.parts.partition_point(|part| part.number <= joined.last);
            if joined != Joined::default().with(&new.parts[..done]) {
                (joined, done) = (joined.undo(tx, id)?, 0);
            }
            let (mut chosen, mut kept) = (new.parts[done..].iter().peekable(), Vec::new());
            let mut booked = new.size;
            for stored in parts(tx, id, joined.last, usize::MAX)? {
                match chosen.next_if(|part| is_same(part, &stored)) {
                    Some(_) => kept.push(stored),
                    None => booked += discard(tx, id, &stored)?,
                }
            }
            let size = joined.bytes(tx, id)? + kept.iter().map(|part| part.size).sum::<u64>();
            if chosen.next().is_some() || size != new.size {
                return Err(Error::InvalidPart);
            }
            joined.join(tx, id, &kept)?;
            close(tx, bucket, &new.key, id)?;
            let attributes = Attributes { parts: Some(new.parts.len() as u32), ..new.attributes.clone() };
            objects::publish(
                tx,
                bucket,
                &settings,
                &NewObject { attributes, ..new.clone() },
                Some((id, false)),
                booked,
            )
        })
        .await
    }

    /// Joins the next parts if they are the next of `new` too, and returns whether it did.
    async fn join_some(&self, bucket: BucketId, id: UploadId, new: &NewObject) -> Result<bool> {
        let (key, chosen): (_, Vec<_>) =
            (new.key.clone(), new.parts.iter().map(|part| (part.number, part.content)).collect());
        let some = self.write(Effect::Upkeep, move |tx| {
            let joined = Joined::of(tx, bucket, &key, id)?;
            let next = parts(tx, id, joined.last, JOINED_AT_ONCE)?;
            let is_chosen = |part: &Part| chosen.binary_search(&(part.number, part.content)).is_ok();
            if next.is_empty() || !next.iter().all(is_chosen) {
                return Ok(false);
            }
            joined.join(tx, id, &next)?.store(tx, bucket, &key, id).map(|()| true)
        });
        match some.await {
            Err(Error::NoSuchUpload) => Ok(false),
            outcome => outcome,
        }
    }

    pub async fn abort_upload(&self, bucket: BucketId, key: String, id: UploadId) -> Result<()> {
        self.write(Effect::Change, move |tx| abort(tx, bucket, &key, id)).await
    }
}

pub(crate) fn abort(tx: &mut Tx<'_>, bucket: BucketId, key: &str, id: UploadId) -> Result<()> {
    let settings = buckets::settings(tx, bucket)?;
    let joined = Joined::of(tx, bucket, key, id)?;
    let rest = parts(tx, id, joined.last, usize::MAX)?;
    let freed = joined.join(tx, id, &rest)?.bytes(tx, id)?;
    close(tx, bucket, key, id)?;
    tx.send("DELETE FROM parts WHERE upload = ?1", values![id])?;
    content::release_gradually(tx, id, false)?;
    buckets::book(tx, bucket, &settings, -(freed as i64), 0)
}

fn completed(tx: &mut Tx<'_>, bucket: BucketId, key: &str, id: UploadId) -> Result<Option<Object>> {
    let made = versions::select_versions!("WHERE bucket = ?1 AND key = ?2 AND content = ?3");
    let object = tx.first(made, values![bucket, key.as_bytes(), id], versions::read)?;
    Ok(object.filter(|object| object.attributes.parts.is_some()))
}

fn is_same(a: &Part, b: &Part) -> bool {
    (a.number, a.content) == (b.number, b.content)
}

/// Drops a part of an open upload that is not joined, and returns its size.
fn discard(tx: &mut Tx<'_>, id: UploadId, part: &Part) -> Result<u64> {
    tx.send("DELETE FROM parts WHERE upload = ?1 AND number = ?2", values![id, part.number])?;
    content::release(tx, part.content, false)?;
    Ok(part.size)
}
