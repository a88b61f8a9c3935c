//! The rows of object versions.

use super::attributes::{BucketSettings, Versioning};
use super::version::{Object, VersionId};
use crate::drivers::sql::{Question, Row, Subject, Tx, Value, json, values};
use crate::rows::storage::inlines::Inline;
use crate::{BucketId, Error, Result, Timestamp};

/// Starts a query whose rows [`read`] takes.
macro_rules! select_versions {
    ($rest:literal) => {
        concat!(
            "SELECT key, place, is_null, superseded, marker, size, etag, modified, owner, tier, content, inline, \
             attributes FROM versions ",
            $rest
        )
    };
}
pub(crate) use select_versions;

macro_rules! latest_version {
    () => {
        select_versions!("WHERE bucket = ?1 AND key = ?2 ORDER BY place LIMIT 1")
    };
}

/// The version that the next write of a key removes.
pub(crate) fn replaced_by_next(
    tx: &mut Tx<'_>,
    bucket: BucketId,
    settings: &BucketSettings,
    latest: Option<&Object>,
) -> Result<Option<Object>> {
    match (settings.versioning, latest) {
        (Versioning::Never, _) => Ok(latest.cloned()),
        (Versioning::Suspended, Some(latest)) => find(tx, bucket, &latest.key, Some(VersionId::Null)),
        _ => Ok(None),
    }
}

pub(crate) fn find(
    tx: &mut Tx<'_>,
    bucket: BucketId,
    key: &str,
    version: Option<VersionId>,
) -> Result<Option<Object>> {
    let Question { statement, parameters, .. } = question(bucket, key, version);
    tx.first(statement, &parameters, read)
}

/// What [`find`] asks.
pub(crate) fn question(bucket: BucketId, key: &str, version: Option<VersionId>) -> Question<'_> {
    let mut parameters = vec![Value::Int(bucket), Value::Blob(key.as_bytes().into())];
    let statement = match version {
        None => latest_version!(),
        Some(VersionId::Null) => select_versions!("WHERE bucket = ?1 AND key = ?2 AND is_null = 1"),
        Some(VersionId::Id(id)) => {
            parameters.push(Value::Int(id.wrapping_neg()));
            select_versions!("WHERE bucket = ?1 AND key = ?2 AND place = ?3 AND is_null = 0")
        }
    };
    Question { subject: subject(key), statement, parameters }
}

/// The latest version, and in the same query its bytes, if it has them in the catalog.
pub(crate) fn latest_with_bytes(
    tx: &mut Tx<'_>,
    bucket: BucketId,
    key: &str,
) -> Result<(Object, Option<Inline>)> {
    let joined = concat!(
        "SELECT v.*, i.content, i.data, i.checksum FROM (",
        latest_version!(),
        ") v LEFT JOIN inlines i ON v.inline = 1 AND i.content = v.content"
    );
    let found =
        tx.first(joined, values![bucket, key.as_bytes()], |row| Ok((read(row)?, Inline::read_joined(row)?)));
    found?.ok_or(Error::NoSuchKey)
}

pub(crate) fn read(row: &mut Row) -> Result<Object> {
    let (key, place) = (row.key()?, row.take::<i64>()?);
    Ok(Object {
        key,
        place,
        version: if row.take()? { VersionId::Null } else { VersionId::Id(-place) },
        superseded: Some(row.take()?).filter(|since| *since != Timestamp(0)),
        delete_marker: row.take()?,
        size: row.take()?,
        etag: row.take()?,
        modified: row.take()?,
        owner: row.take()?,
        tier: row.take()?,
        content: row.take()?,
        inline: row.take()?,
        attributes: row.json()?,
    })
}

pub(crate) fn required(
    tx: &mut Tx<'_>,
    bucket: BucketId,
    key: &str,
    version: Option<VersionId>,
) -> Result<Object> {
    find(tx, bucket, key, version)?.ok_or(if version.is_some() {
        Error::NoSuchVersion
    } else {
        Error::NoSuchKey
    })
}

pub(crate) fn set_superseded(
    tx: &mut Tx<'_>,
    bucket: BucketId,
    object: &Object,
    since: Timestamp,
) -> Result<()> {
    let update = "UPDATE versions SET superseded = ?4 WHERE bucket = ?1 AND key = ?2 AND place = ?3";
    tx.sql.send_about(
        &subject(&object.key),
        update,
        values![bucket, object.key.as_bytes(), object.place, since],
    )
}

pub(crate) fn set_attributes(tx: &mut Tx<'_>, bucket: BucketId, object: &Object) -> Result<()> {
    let update = "UPDATE versions SET attributes = ?4 WHERE bucket = ?1 AND key = ?2 AND place = ?3";
    tx.sql.send_about(
        &subject(&object.key),
        update,
        values![bucket, object.key.as_bytes(), object.place, json(&object.attributes)?],
    )
}

pub(crate) fn insert(tx: &mut Tx<'_>, bucket: BucketId, object: &Object) -> Result<()> {
    let (is_null, superseded) = (object.version == VersionId::Null, object.superseded.unwrap_or_default());
    tx.sql.send_about(
        &subject(&object.key),
        "INSERT INTO versions (bucket, key, place, is_null, superseded, marker, size, etag, modified, \
         owner, tier, content, inline, attributes) VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, \
         ?12, ?13, ?14)",
        values![
            bucket,
            object.key.as_bytes(),
            object.place,
            is_null,
            superseded,
            object.delete_marker,
            object.size,
            object.etag,
            object.modified,
            object.owner,
            object.tier,
            object.content,
            object.inline,
            json(&object.attributes)?
        ],
    )
}

pub(crate) fn remove(tx: &mut Tx<'_>, bucket: BucketId, object: &Object) -> Result<()> {
    let row = "DELETE FROM versions WHERE bucket = ?1 AND key = ?2 AND place = ?3";
    tx.sql.send_about(&subject(&object.key), row, values![bucket, object.key.as_bytes(), object.place])
}

fn subject(key: &str) -> Subject<'_> {
    Subject { table: "versions", name: key.as_bytes().into() }
}
