//! Listings of objects, versions and uploads, in key order, with common prefixes rolled up.

use crate::drivers::sql::{Row, Tx, values};
use crate::rows::namespace::versions::select_versions;
use crate::rows::namespace::{buckets, uploads, versions};
use crate::{BucketId, Catalog, Object, Result, Upload, UploadId, VersionId};

const ALL_VERSIONS: &str = select_versions!(
    "WHERE bucket = ?1 AND (key, place) > (?2, ?3) AND key < ?4 ORDER BY key, place LIMIT ?5"
);

/// Only the index `versions_current` fits this. The primary key would pass over every old version and marker.
const CURRENT: &str = select_versions!(
    "WHERE bucket + 0 = ?1 AND marker = 0 AND key >= ?2 AND (key > ?2 OR place > ?3) AND key < ?4
     AND superseded = 0 ORDER BY key LIMIT ?5"
);

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct ListQuery {
    pub prefix: String,
    /// Empty for none.
    pub delimiter: String,
    /// Keys and common prefixes up to this one are left out. Empty starts at the beginning.
    pub after: String,
    /// The most entries and common prefixes together.
    pub limit: usize,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Page<T> {
    pub entries: Vec<T>,
    pub prefixes: Vec<String>,
    /// If there is more: the last key or common prefix on this page.
    pub next: Option<String>,
}

impl Catalog {
    /// The latest versions that are not delete markers.
    pub async fn list_objects(&self, bucket: BucketId, query: ListQuery) -> Result<Page<Object>> {
        self.read(move |tx| {
            let has_history =
                buckets::settings(tx, bucket).map(|settings| settings.versioning.has_history())?;
            // Where there is nothing else, the table itself is quicker to read than the index.
            walk(tx, if has_history { CURRENT } else { ALL_VERSIONS }, bucket, &query, i64::MAX)
        })
        .await
    }

    /// Versions and delete markers, a key's newest first. With `after_version`, the listing resumes
    /// within the key `query.after`, even if that version has been deleted since.
    pub async fn list_versions(
        &self,
        bucket: BucketId,
        query: ListQuery,
        after_version: Option<VersionId>,
    ) -> Result<Page<Object>> {
        self.read(move |tx| {
            let place = match after_version {
                None => i64::MAX,
                Some(VersionId::Id(id)) => id.wrapping_neg(),
                // A deleted null version leaves no trace of its place; repeating beats omitting.
                null => {
                    versions::find(tx, bucket, &query.after, null)?.map_or(i64::MIN, |object| object.place)
                }
            };
            walk(tx, ALL_VERSIONS, bucket, &query, place)
        })
        .await
    }

    /// Open uploads, a key's oldest first.
    pub async fn list_uploads(
        &self,
        bucket: BucketId,
        query: ListQuery,
        after_upload: Option<UploadId>,
    ) -> Result<Page<Upload>> {
        let statement = "SELECT key, id, initiated, owner, tier, attributes FROM uploads
                         WHERE bucket = ?1 AND (key, id) > (?2, ?3) AND key < ?4 ORDER BY key, id LIMIT ?5";
        self.read(move |tx| walk(tx, statement, bucket, &query, after_upload.unwrap_or(i64::MAX))).await
    }
}

trait Entry: Sized {
    fn read(row: &mut Row) -> Result<Self>;
    /// Its key, and its place among the entries of that key.
    fn position(&self) -> (&str, i64);
}

impl Entry for Object {
    fn read(row: &mut Row) -> Result<Self> {
        versions::read(row)
    }

    fn position(&self) -> (&str, i64) {
        (&self.key, self.place)
    }
}

impl Entry for Upload {
    fn read(row: &mut Row) -> Result<Self> {
        uploads::read(row)
    }

    fn position(&self) -> (&str, i64) {
        (&self.key, self.id)
    }
}

fn walk<T: Entry>(
    tx: &mut Tx<'_>,
    statement: &str,
    bucket: BucketId,
    query: &ListQuery,
    place: i64,
) -> Result<Page<T>> {
    let mut page = Page { entries: Vec::<T>::new(), prefixes: Vec::new(), next: None };
    if query.limit == 0 {
        return Ok(page);
    }
    let end = past(&query.prefix);
    let mut cursor = match query.common_prefix(&query.after) {
        Some(prefix) => (past(prefix), i64::MIN),
        None => (query.after.clone().into_bytes(), place).max((query.prefix.clone().into_bytes(), i64::MIN)),
    };
    // Rows behind a common prefix are fetched in vain, so with a delimiter the batches start small.
    let first_batch = if query.delimiter.is_empty() { usize::MAX } else { 2 };
    let mut batch = first_batch;
    'seek: loop {
        let wanted = batch.min(query.limit.saturating_add(1) - page.entries.len() - page.prefixes.len());
        let rows = tx.all(statement, values![bucket, cursor.0, cursor.1, end, wanted], T::read)?;
        let exhausted = rows.len() < wanted;
        for entry in rows {
            if page.entries.len() + page.prefixes.len() == query.limit {
                let last_key = page.entries.last().map(|entry| entry.position().0);
                page.next = last_key.max(page.prefixes.last().map(String::as_str)).map(str::to_owned);
                break 'seek;
            }
            let (key, place) = entry.position();
            if let Some(prefix) = query.common_prefix(key) {
                (cursor, batch) = ((past(prefix), i64::MIN), first_batch);
                page.prefixes.push(prefix.to_owned());
                continue 'seek;
            }
            key.as_bytes().clone_into(&mut cursor.0);
            cursor.1 = place;
            page.entries.push(entry);
        }
        if exhausted {
            break;
        }
        batch = batch.saturating_mul(4);
    }
    Ok(page)
}

impl ListQuery {
    fn common_prefix<'a>(&self, key: &'a str) -> Option<&'a str> {
        let rest = key.strip_prefix(&self.prefix).filter(|_| !self.delimiter.is_empty())?;
        key.get(..self.prefix.len() + rest.find(&self.delimiter)? + self.delimiter.len())
    }
}

/// Sorts after every key with this prefix and before every other later one: UTF-8 has no 0xFF.
fn past(prefix: &str) -> Vec<u8> {
    [prefix.as_bytes(), &[0xFF]].concat()
}

#[cfg(test)]
mod tests {
    use rusqlite::{Connection, StatementStatus};

    #[test]
    fn sqlite_does_not_pass_over_delete_markers() {
        let database = Connection::open_in_memory().unwrap();
        let index = include_str!("../../migrations/005.sql").split_inclusive(';').next().unwrap();
        let schema = [include_str!("../../migrations/001.sql"), index];
        let rows = "WITH RECURSIVE numbers (n) AS (SELECT 1000 UNION ALL SELECT n + 1 FROM numbers WHERE n < 9000)
            INSERT INTO versions SELECT 1, CAST(n AS BLOB), -1, 0, 0, n < 9000, 0, '', 0, '', '', n, 0, '' FROM numbers";
        database.execute_batch(&[&schema.concat(), rows].concat()).unwrap();
        let mut listing = database.prepare(super::CURRENT).unwrap();
        let found = listing.query_map((1, b"0", 0, b"a", 10), |row| row.get::<_, Vec<u8>>(0)).unwrap();
        assert_eq!(found.collect::<Result<Vec<_>, _>>().unwrap(), [b"9000"]);
        assert!(listing.get_status(StatementStatus::VmStep) < 1000);
    }
}
