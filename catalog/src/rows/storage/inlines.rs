//! The bytes of small objects, each stored with a checksum.

use bytes::Bytes;
use crc_fast::{CrcAlgorithm, Digest};

use crate::drivers::sql::{Row, Sql, Tx, Value, values};
use crate::{ContentId, Error, Result};

pub(crate) const REMOVE: &str = "DELETE FROM inlines WHERE content = ?1";
const PAGE: usize = 500;

pub(crate) struct Inline {
    pub id: ContentId,
    pub data: Vec<u8>,
    checksum: Option<i64>,
}

impl Inline {
    pub fn is_sound(&self) -> bool {
        self.checksum.is_none_or(|stored| stored == checksum(self.id, &self.data))
    }

    fn read(row: &mut Row) -> Result<Self> {
        Ok(Self::read_rest(row.take()?, row))
    }

    /// `None` if an outer join has found no row.
    pub fn read_joined(row: &mut Row) -> Result<Option<Self>> {
        Ok(row.take::<Option<_>>()?.map(|id| Self::read_rest(id, row)))
    }

    /// A column that has lost its type makes a row that is not sound, and no error.
    fn read_rest(id: ContentId, row: &mut Row) -> Self {
        match (row.take(), row.take()) {
            (Ok(data), Ok(checksum)) => Self { id, data, checksum },
            _ => Self { id, data: Vec::new(), checksum: Some(!checksum(id, &[])) },
        }
    }
}

pub(crate) fn insert(tx: &mut Tx<'_>, id: ContentId, data: &[u8]) -> Result<()> {
    let insert = "INSERT INTO inlines (content, data, checksum) VALUES (?1, ?2, ?3)";
    tx.send(insert, values![id, data, checksum(id, data)])
}

pub(crate) fn load(tx: &mut Tx<'_>, id: ContentId) -> Result<Bytes> {
    verified(find(tx.sql, id)?)
}

pub(crate) fn verified(found: Option<Inline>) -> Result<Bytes> {
    match found {
        Some(inline) if inline.is_sound() => Ok(inline.data.into()),
        Some(_) => Err(Error::Corrupt("an object's bytes fail their checksum".into())),
        None => Err(Error::Corrupt("an object's bytes are missing".into())),
    }
}

pub(crate) fn find(sql: &mut dyn Sql, id: ContentId) -> Result<Option<Inline>> {
    let mut rows =
        sql.query("SELECT content, data, checksum FROM inlines WHERE content = ?1", values![id])?;
    rows.first_mut().map(Inline::read).transpose()
}

/// Returns whether there was such a row.
pub(crate) fn remove(tx: &mut Tx<'_>, id: ContentId) -> Result<bool> {
    Ok(tx.execute(REMOVE, values![id])? > 0)
}

/// The next rows. It is empty at the end.
pub(crate) fn page(sql: &mut dyn Sql, after: ContentId) -> Result<Vec<Inline>> {
    let next = "SELECT content, data, checksum FROM inlines WHERE content > ?1 ORDER BY content LIMIT ?2";
    sql.query(next, values![after, PAGE])?.iter_mut().map(Inline::read).collect()
}

/// Gives the next rows of the first format their checksums, in one statement.
pub(crate) fn backfill(tx: &mut Tx<'_>, after: ContentId) -> Result<Option<ContentId>> {
    let rows = page(tx.sql, after)?;
    let Some(last) = rows.last().map(|row| row.id) else { return Ok(None) };
    let cases: String =
        (0..rows.len()).map(|row| format!("WHEN ?{} THEN ?{} ", 2 * row + 3, 2 * row + 4)).collect();
    let update =
        format!("UPDATE inlines SET checksum = CASE content {cases}END WHERE content > ?1 AND content <= ?2");
    let pairs = rows.iter().flat_map(|row| [row.id, checksum(row.id, &row.data)]);
    tx.send(&update, &[after, last].into_iter().chain(pairs).map(Value::Int).collect::<Vec<_>>())?;
    Ok(Some(last))
}

fn checksum(id: ContentId, data: &[u8]) -> i64 {
    let mut digest = Digest::new(CrcAlgorithm::Crc64Nvme);
    digest.update(&id.to_be_bytes());
    digest.update(data);
    digest.finalize() as i64
}
