//! The rows of buckets, and their quotas.

use super::attributes::BucketSettings;
use crate::drivers::sql::{Row, Tx, json, values};
use crate::rows::totals::Total;
use crate::{BucketId, Error, Result, Timestamp};

#[derive(Debug, Clone, PartialEq)]
pub struct Bucket {
    pub id: BucketId,
    pub name: String,
    /// The id of its account.
    pub owner: String,
    pub created: Timestamp,
    pub settings: BucketSettings,
}

/// The settings as they are now, which also proves that the bucket still exists.
pub(crate) fn settings(tx: &mut Tx<'_>, id: BucketId) -> Result<BucketSettings> {
    tx.steady("SELECT settings FROM buckets WHERE id = ?1", values![id], Row::json)?
        .pop()
        .ok_or(Error::NoSuchBucket)
}

pub(crate) fn set_settings(tx: &mut Tx<'_>, id: BucketId, settings: &BucketSettings) -> Result<()> {
    tx.execute("UPDATE buckets SET settings = ?2 WHERE id = ?1", values![id, json(settings)?]).map(drop)
}

pub(crate) fn insert(tx: &mut Tx<'_>, bucket: &Bucket) -> Result<()> {
    let Bucket { id, name, owner, created, settings } = bucket;
    let insert = "INSERT INTO buckets (id, name, owner, created, settings) VALUES (?1, ?2, ?3, ?4, ?5)";
    tx.execute(insert, values![id, name, owner, created, json(settings)?]).map(drop)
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
    Total::Bucket.add(tx, id, bytes, items);
    Ok(())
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
            set_settings(tx, id, &settings)?;
        }
    }
    Ok(())
}

pub(crate) fn named(tx: &mut Tx<'_>, name: &str) -> Result<Option<Bucket>> {
    tx.first("SELECT id, name, owner, created, settings FROM buckets WHERE name = ?1", values![name], read)
}

pub(crate) fn read(row: &mut Row) -> Result<Bucket> {
    Ok(Bucket {
        id: row.take()?,
        name: row.take()?,
        owner: row.take()?,
        created: row.take()?,
        settings: row.json()?,
    })
}
