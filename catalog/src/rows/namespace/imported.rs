//! The rows of the ledgers, by which an import knows its own copies from what clients have written.

use crc_fast::{CrcAlgorithm, checksum};
use serde::{Deserialize, Serialize};

use super::attributes::{Attributes, BucketSettings};
use super::version::{Object, VersionId};
use crate::drivers::sql::{Row, Tx, json, values};
use crate::rows::meta;
use crate::{BucketId, ContentId, Result, Timestamp};

/// With a bucket's id, the name of its [`Ledger`].
pub(crate) const LEDGER: &str = "import-ledger/";
/// With the id of a ledger or a run, the name of a value that says that its rows are to be deleted.
pub(crate) const DISCARDED: &str = "import-discarded/";
/// With a name, that of a value that says that an imported bucket of this name has been deleted.
pub(crate) const DELETED: &str = "import-deleted/";
/// Stands for the source's id in the row of a delete marker that a lifecycle rule has put on a copy.
pub(crate) const EXPIRY: &str = "";

/// What is kept of a bucket that an import has written to.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Ledger {
    pub id: i64,
    /// The URL of the server that it was copied from.
    pub source: String,
    /// Whether the bucket held objects before.
    pub had_objects: bool,
    /// As they were copied. One that differs in the bucket has been changed here.
    pub settings: BucketSettings,
}

/// A version at the source, and its copy.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Imported {
    /// The version's id at the source.
    pub source: String,
    pub etag: String,
    pub modified: Timestamp,
    /// The copy's [`Object::rank`].
    pub rank: i64,
    /// `None` once a lifecycle rule has removed the copy.
    pub content: Option<ContentId>,
    /// Whether the source's tags or lock could not be read.
    pub is_partial: bool,
    /// See [`marks`].
    pub(crate) marks: [i64; 2],
}

impl Imported {
    /// Whether it stands for no version of the source, but for a delete marker that a lifecycle rule has made here.
    pub fn is_expiry(&self) -> bool {
        self.source == EXPIRY
    }

    /// Whether the source still has the same under this id. Its times are exact only to the second.
    pub fn is_of(&self, etag: &str, modified: Timestamp) -> bool {
        self.etag == etag && (self.source != "null" || self.modified.0 / 1000 == modified.0 / 1000)
    }

    pub(crate) fn of(source: &str, copy: &Object) -> Result<Self> {
        Ok(Self {
            source: source.into(),
            etag: copy.etag.clone(),
            modified: copy.modified,
            rank: copy.rank(),
            content: Some(copy.content),
            is_partial: false,
            marks: marks(&copy.attributes)?,
        })
    }
}

/// Checksums of what can change while a version's bytes stay: of its headers, metadata and tags, and of its lock.
pub(crate) fn marks(attributes: &Attributes) -> Result<[i64; 2]> {
    let (description, retention, is_held) = attributes.changeable();
    let both = [json(&description)?, json(&(retention, is_held))?];
    Ok(both.map(|text| checksum(CrcAlgorithm::Crc64Nvme, text.as_bytes()) as i64))
}

pub(crate) fn ledger(tx: &mut Tx<'_>, bucket: BucketId) -> Result<Option<Ledger>> {
    meta::get(tx, &format!("{LEDGER}{bucket}"))
}

pub(crate) fn drop_ledger(tx: &mut Tx<'_>, bucket: BucketId) -> Result<()> {
    let Some(ledger) = ledger(tx, bucket)? else { return Ok(()) };
    meta::remove(tx, &format!("{LEDGER}{bucket}"))?;
    discard(tx, ledger.id)
}

pub(crate) fn bucket_deleted(tx: &mut Tx<'_>, bucket: BucketId) -> Result<()> {
    let Some(ledger) = ledger(tx, bucket)? else { return Ok(()) };
    for name in tx.all("SELECT name FROM buckets WHERE id = ?1", values![bucket], Row::take::<String>)? {
        meta::set(tx, &format!("{DELETED}{name}"), &ledger.source)?;
    }
    drop_ledger(tx, bucket)
}

pub(crate) fn discard(tx: &mut Tx<'_>, id: i64) -> Result<()> {
    meta::set(tx, &format!("{DISCARDED}{id}"), &id)
}

pub(crate) fn find(tx: &mut Tx<'_>, ledger: i64, key: &str, source: &str) -> Result<Option<Imported>> {
    let one = "SELECT source, etag, modified, id, content, partial, marks, lock_marks FROM imported
               WHERE ledger = ?1 AND key = ?2 AND source = ?3";
    tx.first(one, values![ledger, key.as_bytes(), source], read)
}

pub(crate) fn of_key(tx: &mut Tx<'_>, ledger: i64, key: &str) -> Result<Vec<Imported>> {
    let all = "SELECT source, etag, modified, id, content, partial, marks, lock_marks FROM imported WHERE ledger = ?1 AND key = ?2";
    tx.all(all, values![ledger, key.as_bytes()], read)
}

pub(crate) fn store(tx: &mut Tx<'_>, ledger: i64, key: &str, row: &Imported) -> Result<()> {
    let Imported { source, etag, modified, rank, content, is_partial, marks: [marks, lock] } = row;
    tx.send(
        "INSERT INTO imported (ledger, key, source, etag, modified, id, content, partial, marks, lock_marks)
         VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10) ON CONFLICT (ledger, key, source)
         DO UPDATE SET etag = ?4, modified = ?5, id = ?6, content = ?7, partial = ?8, marks = ?9, lock_marks = ?10",
        values![ledger, key.as_bytes(), source, etag, modified, rank, content.unwrap_or(0), is_partial, marks, lock],
    )
}

/// Notes that a lifecycle rule has removed a version, or has put the delete marker `marker` on it. That is no
/// client's write, so it must not keep out what the source gets later.
pub(crate) fn expired(tx: &mut Tx<'_>, ledger: i64, object: &Object, marker: Option<&Object>) -> Result<()> {
    let key = object.key.as_bytes();
    let own = values![ledger, key, object.content];
    if !tx.exists("SELECT 1 FROM imported WHERE ledger = ?1 AND key = ?2 AND content = ?3", own)? {
        return Ok(());
    }
    if let Some(marker) = marker {
        store(tx, ledger, &object.key, &Imported::of(EXPIRY, marker)?)?;
    }
    if marker.is_none_or(|marker| marker.version == VersionId::Null && object.version == VersionId::Null) {
        tx.send("UPDATE imported SET content = 0 WHERE ledger = ?1 AND key = ?2 AND content = ?3", own)?;
    }
    Ok(())
}

fn read(row: &mut Row) -> Result<Imported> {
    Ok(Imported {
        source: row.take()?,
        etag: row.take()?,
        modified: row.take()?,
        rank: row.take()?,
        content: Some(row.take()?).filter(|content| *content != 0),
        is_partial: row.take()?,
        marks: [row.take()?, row.take()?],
    })
}
