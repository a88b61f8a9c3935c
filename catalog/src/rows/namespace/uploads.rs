//! The rows of open uploads and of parts.

use super::attributes::Attributes;
use crate::drivers::sql::{Row, Tx, values};
use crate::{BucketId, ContentId, Error, Result, Timestamp, UploadId};

#[derive(Debug, Clone, PartialEq)]
pub struct Upload {
    pub key: String,
    pub id: UploadId,
    pub initiated: Timestamp,
    pub owner: String,
    pub tier: String,
    pub attributes: Attributes,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Part {
    pub number: u32,
    /// Its place in the completed object.
    pub start: u64,
    pub size: u64,
    pub etag: String,
    /// Base64, in the upload's algorithm.
    pub checksum: Option<String>,
    pub modified: Timestamp,
    /// Differs between two uploads of one part number.
    pub content: ContentId,
}

impl Upload {
    /// See [`Object::class`].
    pub fn class(&self) -> &str {
        self.attributes.class.as_ref().unwrap_or(&self.tier)
    }
}

pub(crate) fn part(tx: &mut Tx<'_>, of: ContentId, number: u32) -> Result<Option<Part>> {
    Ok(parts(tx, of, number.saturating_sub(1), 1)?.pop().filter(|part| part.number == number))
}

pub(crate) fn insert_part(tx: &mut Tx<'_>, of: ContentId, part: &Part) -> Result<()> {
    let Part { number, start, size, etag, checksum, modified, content } = part;
    let insert = "INSERT INTO parts (upload, number, start, size, etag, checksum, modified, content) VALUES (?1, \
         ?2, ?3, ?4, ?5, ?6, ?7, ?8)";
    tx.send(insert, values![of, number, start, size, etag, checksum, modified, content])
}

/// Reads the columns `key, id, initiated, owner, tier, attributes`.
pub(crate) fn read(row: &mut Row) -> Result<Upload> {
    Ok(Upload {
        key: row.key()?,
        id: row.take()?,
        initiated: row.take()?,
        owner: row.take()?,
        tier: row.take()?,
        attributes: row.json()?,
    })
}

pub(crate) fn required(tx: &mut Tx<'_>, bucket: BucketId, key: &str, id: UploadId) -> Result<Upload> {
    let one = "SELECT key, id, initiated, owner, tier, attributes FROM uploads WHERE bucket = ?1 AND key = ?2 \
         AND id = ?3";
    tx.first(one, values![bucket, key.as_bytes(), id], read)?.ok_or(Error::NoSuchUpload)
}

pub(crate) fn close(tx: &mut Tx<'_>, bucket: BucketId, key: &str, id: UploadId) -> Result<()> {
    tx.send(
        "DELETE FROM uploads WHERE bucket = ?1 AND key = ?2 AND id = ?3",
        values![bucket, key.as_bytes(), id],
    )
}

pub(crate) fn parts(tx: &mut Tx<'_>, of: ContentId, after: u32, limit: usize) -> Result<Vec<Part>> {
    tx.all(
        "SELECT number, start, size, etag, checksum, modified, content FROM parts
         WHERE upload = ?1 AND number > ?2 ORDER BY number LIMIT ?3",
        values![of, after, limit],
        |row| {
            Ok(Part {
                number: row.take()?,
                start: row.take()?,
                size: row.take()?,
                etag: row.take()?,
                checksum: row.take()?,
                modified: row.take()?,
                content: row.take()?,
            })
        },
    )
}
