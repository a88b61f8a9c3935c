//! Where a walk over a replicated bucket's versions stands.

use serde::{Deserialize, Serialize};

use super::targets::Target;
use crate::drivers::sql::{Row, Tx, values};
use crate::rows::meta;
use crate::rows::namespace::replication::Replication;
use crate::{BucketId, Result, Timestamp};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum WalkKind {
    /// Queues what has not been sent. It is forgotten when it ends.
    Backfill,
    /// Asks the site for each version as well.
    Comparison,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Walk {
    /// Differs from that of the walk that it has replaced.
    pub id: i64,
    pub bucket: BucketId,
    pub kind: WalkKind,
    pub remedy: Remedy,
    pub started: Timestamp,
    pub ended: Option<Timestamp>,
    /// The last key and place seen.
    pub after: (String, i64),
    pub checked: u64,
    /// How often it has made each [`Finding`].
    pub found: [u64; 5],
}

/// What a walk does about a difference.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Remedy {
    Count,
    /// Sends what the site lacks. What has been done there may be newer than anything here, and stays.
    Add,
    /// Also puts our tags in place of those there, and our latest version on top.
    Overwrite,
}

/// How a version differs at the site.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Finding {
    Unsent,
    /// Its copy is gone, or has other bytes.
    Missing,
    /// Its copy has other tags, or a weaker lock.
    Changed,
    /// It is the latest version here, and its copy is not the latest there.
    Hidden,
    /// The site does not say.
    Unknown,
}

impl WalkKind {
    const ALL: [Self; 2] = [Self::Backfill, Self::Comparison];

    fn name(self, bucket: BucketId) -> String {
        format!("walk/{bucket}/{self:?}")
    }
}

pub(crate) fn begin(tx: &mut Tx<'_>, bucket: BucketId, kind: WalkKind, remedy: Remedy) -> Result<()> {
    let (id, started, after) = (tx.next_id()?, tx.now, (String::new(), i64::MIN));
    store(tx, &Walk { id, bucket, kind, remedy, started, ended: None, after, checked: 0, found: [0; 5] })
}

pub(crate) fn get(tx: &mut Tx<'_>, bucket: BucketId, kind: WalkKind) -> Result<Option<Walk>> {
    meta::get(tx, &kind.name(bucket))
}

pub(crate) fn all(tx: &mut Tx<'_>) -> Result<Vec<Walk>> {
    tx.all("SELECT value FROM meta WHERE name LIKE ?1", values!["walk/%"], Row::json)
}

pub(crate) fn store(tx: &mut Tx<'_>, walk: &Walk) -> Result<()> {
    match (walk.kind, walk.ended) {
        (WalkKind::Backfill, Some(_)) => meta::remove(tx, &walk.kind.name(walk.bucket)),
        _ => meta::set(tx, &walk.kind.name(walk.bucket), walk),
    }
}

pub(crate) fn remove_all(tx: &mut Tx<'_>, bucket: BucketId) -> Result<()> {
    WalkKind::ALL.into_iter().try_for_each(|kind| meta::remove(tx, &kind.name(bucket)))
}

/// For rules that are about to be stored. Other rules may want other versions, and another place may lack them all.
pub(crate) fn follow_rules(
    tx: &mut Tx<'_>,
    bucket: BucketId,
    before: Option<&Replication>,
    mut after: Option<&mut Replication>,
    site: Option<&Target>,
) -> Result<()> {
    if let (Some(rules), Some(site)) = (&mut after, site) {
        rules.set_place(&site.url);
    }
    let after = after.as_deref();
    if before.map(|rules| rules.place) != after.map(|rules| rules.place) {
        remove_all(tx, bucket)?;
    }
    if after.is_some() && before != after {
        begin(tx, bucket, WalkKind::Backfill, Remedy::Add)
    } else {
        Ok(())
    }
}
