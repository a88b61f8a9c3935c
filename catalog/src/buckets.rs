//! Buckets.

use std::collections::HashMap;
use std::sync::Arc;

use crate::catalog::Effect;
use crate::sql::{Row, Tx, json, values};
use crate::totals::Total;
use crate::{BucketSettings, Catalog, Error, Result, Timestamp, Usage, uploads};

/// Never reused, so a request cannot stray into a later bucket of the same name.
pub type BucketId = i64;

#[derive(Debug, Clone, PartialEq)]
pub struct Bucket {
    pub id: BucketId,
    pub name: String,
    /// The id of its account.
    pub owner: String,
    pub created: Timestamp,
    pub settings: BucketSettings,
}

impl Catalog {
    /// Never stale, and cached where that allows.
    pub async fn bucket(&self, name: &str) -> Result<Option<Arc<Bucket>>> {
        let load = async {
            let name = name.to_owned();
            self.read(move |tx| named(tx, &name)).await
        };
        self.shared.buckets.get(name, load).await
    }

    /// All buckets, or those of one account, in name order.
    pub async fn buckets(&self, owner: Option<String>) -> Result<Vec<Bucket>> {
        let all = "SELECT id, name, owner, created, settings FROM buckets WHERE owner = COALESCE(?1, owner)";
        let mut buckets = self.read(move |tx| tx.all(all, values![owner], read)).await?;
        buckets.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(buckets)
    }

    pub async fn bucket_usage(&self) -> Result<HashMap<BucketId, Usage>> {
        self.read(|tx| Total::Bucket.all(tx)).await
    }

    pub async fn create_bucket(
        &self,
        name: String,
        owner: String,
        settings: BucketSettings,
    ) -> Result<Bucket> {
        self.write(Effect::Settings, move |tx| {
            if let Some(Bucket { owner, .. }) = named(tx, &name)? {
                return Err(Error::BucketExists { owner });
            }
            let (id, created) = (tx.next_id()?, tx.now);
            let insert = "INSERT INTO buckets VALUES (?1, ?2, ?3, ?4, ?5)";
            tx.execute(insert, values![id, name, owner, created, json(&settings)?])?;
            Ok(Bucket { id, name: name.clone(), owner: owner.clone(), created, settings: settings.clone() })
        })
        .await
    }

    /// Changes a bucket's settings atomically. If `update` declines with an error of the caller's
    /// own, nothing changes.
    pub async fn update_bucket<E: Send + 'static>(
        &self,
        id: BucketId,
        update: impl Fn(&mut BucketSettings) -> Result<(), E> + Send + 'static,
    ) -> Result<Result<(), E>> {
        self.write(Effect::Settings, move |tx| {
            let mut settings = settings(tx, id)?;
            let outcome = update(&mut settings);
            if outcome.is_ok() {
                tx.execute("UPDATE buckets SET settings = ?2 WHERE id = ?1", values![id, json(&settings)?])?;
            }
            Ok(outcome)
        })
        .await
    }

    /// Deletes a bucket that holds no version, and aborts its open uploads.
    pub async fn delete_bucket(&self, id: BucketId) -> Result<()> {
        self.write(Effect::Settings, move |tx| {
            settings(tx, id)?;
            if tx.exists("SELECT 1 FROM versions WHERE bucket = ?1 LIMIT 1", values![id])? {
                return Err(Error::BucketNotEmpty);
            }
            let open = "SELECT key, id FROM uploads WHERE bucket = ?1";
            for (key, upload) in tx.all(open, values![id], |row| Ok((row.key()?, row.take()?)))? {
                uploads::abort(tx, id, &key, upload)?;
            }
            tx.execute("DELETE FROM totals WHERE kind = ?1 AND id = ?2", values![Total::Bucket, id])?;
            tx.execute("DELETE FROM buckets WHERE id = ?1", values![id]).map(drop)
        })
        .await
    }
}

/// The settings as they are now, which also proves that the bucket still exists.
pub(crate) fn settings(tx: &mut Tx<'_>, id: BucketId) -> Result<BucketSettings> {
    tx.first("SELECT settings FROM buckets WHERE id = ?1", values![id], Row::json)?.ok_or(Error::NoSuchBucket)
}

/// Books a change in what a bucket holds. Only growth can exceed a quota.
pub(crate) fn book(
    tx: &mut Tx<'_>,
    id: BucketId,
    settings: &BucketSettings,
    bytes: i64,
    items: i64,
) -> Result<()> {
    foresee(tx, id, settings, bytes, items)?;
    Total::Bucket.add(tx, id, bytes, items)
}

/// Fails if [`book`] would.
pub(crate) fn foresee(
    tx: &mut Tx<'_>,
    id: BucketId,
    settings: &BucketSettings,
    bytes: i64,
    items: i64,
) -> Result<()> {
    let (byte_quota, item_quota) =
        (settings.quota_bytes.filter(|_| bytes > 0), settings.quota_objects.filter(|_| items > 0));
    if byte_quota.or(item_quota).is_some() {
        let usage = Total::Bucket.of(tx, id)?;
        if byte_quota.is_some_and(|quota| usage.bytes.saturating_add_signed(bytes) > quota)
            || item_quota.is_some_and(|quota| usage.items.saturating_add_signed(items) > quota)
        {
            return Err(Error::QuotaExceeded);
        }
    }
    Ok(())
}

/// Keeps a later account of this name from inheriting what bucket policies grant to this one.
pub(crate) fn bind_name(tx: &mut Tx<'_>, name: &str, account: &str) -> Result<()> {
    for Bucket { id, mut settings, .. } in
        tx.all("SELECT id, name, owner, created, settings FROM buckets", &[], read)?
    {
        // JSON can also spell a name with escapes.
        if settings.policy.as_ref().is_some_and(|policy| policy.contains(name) || policy.contains('\\')) {
            settings.former_accounts.entry(name.to_owned()).or_insert_with(|| account.to_owned());
            tx.execute("UPDATE buckets SET settings = ?2 WHERE id = ?1", values![id, json(&settings)?])?;
        }
    }
    Ok(())
}

fn named(tx: &mut Tx<'_>, name: &str) -> Result<Option<Bucket>> {
    tx.first("SELECT id, name, owner, created, settings FROM buckets WHERE name = ?1", values![name], read)
}

fn read(row: &mut Row) -> Result<Bucket> {
    Ok(Bucket {
        id: row.take()?,
        name: row.take()?,
        owner: row.take()?,
        created: row.take()?,
        settings: row.json()?,
    })
}
