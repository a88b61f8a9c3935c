//! The rows of the outbox, and their running totals.

use serde::{Deserialize, Serialize};

use crate::drivers::sql::{Tx, Value, json, values};
use crate::rows::namespace::notifications::{Event, Requester};
use crate::rows::totals::Total;
use crate::{BucketId, ContentId, Object, Result, Timestamp, VersionId};

/// So many entries are removed by one statement.
const REMOVED_AT_ONCE: usize = 64;

/// The id of a webhook, or of a bucket that is replicated.
pub type QueueId = i64;

#[derive(Debug, Clone, PartialEq)]
pub struct Entry<T> {
    /// Of two changes to one key, the later has the higher id.
    pub id: i64,
    pub key: String,
    pub queued: Timestamp,
    pub what: T,
}

/// For a webhook. It says all that there is to say, since the object and its bucket may be gone when it is sent.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Notice {
    pub event: Event,
    /// The id of the rule.
    pub rule: String,
    pub bucket: String,
    /// The id of the bucket's account.
    pub owner: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub version: Option<String>,
    /// The size and the ETag of an object that exists.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub content: Option<(u64, String)>,
    /// Where a transition has moved it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub class: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub by: Option<Requester>,
}

/// For a site: a version that may differ there.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Errand {
    /// `None` for the null version.
    pub version: Option<i64>,
    pub content: ContentId,
    /// Why it has failed, among the failures.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
}

impl Errand {
    pub fn of(object: &Object) -> Self {
        let version = if let VersionId::Id(id) = object.version { Some(id) } else { None };
        Self { version, content: object.content, reason: None }
    }

    pub fn version(&self) -> VersionId {
        self.version.map_or(VersionId::Null, VersionId::Id)
    }
}

/// The queue of the versions of a bucket that have failed to replicate.
pub fn failures_of(bucket: BucketId) -> QueueId {
    -bucket
}

pub(crate) fn push(
    tx: &mut Tx<'_>,
    queue: QueueId,
    bucket: BucketId,
    key: &str,
    what: &impl Serialize,
) -> Result<()> {
    let id = tx.next_id()?;
    insert(tx, queue, id, bucket, key, what)
}

pub(crate) fn insert(
    tx: &mut Tx<'_>,
    queue: QueueId,
    id: i64,
    bucket: BucketId,
    key: &str,
    what: &impl Serialize,
) -> Result<()> {
    let now = tx.now;
    tx.send(
        "INSERT INTO outbox (queue, id, bucket, key, queued, entry) VALUES (?1, ?2, ?3, ?4, ?5, ?6)",
        values![queue, id, bucket, key.as_bytes(), now, json(what)?],
    )?;
    Total::Waiting.add(tx, queue, 0, 1);
    Ok(())
}

pub(crate) fn page<T: serde::de::DeserializeOwned>(
    tx: &mut Tx<'_>,
    queue: QueueId,
    after: i64,
    limit: usize,
) -> Result<Vec<Entry<T>>> {
    let next = "SELECT id, key, queued, entry FROM outbox WHERE queue = ?1 AND id > ?2 ORDER BY id LIMIT ?3";
    tx.all(next, values![queue, after, limit], |row| {
        Ok(Entry { id: row.take()?, key: row.key()?, queued: row.take()?, what: row.json()? })
    })
}

/// Returns how many of them there were.
pub(crate) fn remove(tx: &mut Tx<'_>, queue: QueueId, ids: &[i64]) -> Result<u64> {
    let mut removed = 0;
    for some in ids.chunks(REMOVED_AT_ONCE) {
        // Few lengths make few prepared statements.
        let count = some.len().next_power_of_two();
        let places: Vec<_> = (0..count).map(|place| format!("?{}", place + 2)).collect();
        let statement = format!("DELETE FROM outbox WHERE queue = ?1 AND id IN ({})", places.join(", "));
        let parameters = [queue].into_iter().chain(some.iter().copied().cycle().take(count)).map(Value::Int);
        removed += tx.execute(&statement, &parameters.collect::<Vec<_>>())?;
    }
    Total::Waiting.add(tx, queue, 0, -(removed as i64));
    Ok(removed)
}
