//! Snapshots of a SQLite catalog, which pin the blocks that they refer to.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::PathBuf;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::stripes::{SNAPSHOT_BLOCKS, first_pin};
use super::{blocks, content};
use crate::catalog::{Effect, blocking};
use crate::drivers::sql::{Row, Tx, Value, json, values};
use crate::drivers::sqlite;
use crate::rows::meta;
use crate::rows::storage::blocks::get;
use crate::rows::storage::queue;
use crate::{Block, BlockId, Catalog, Error, Extent, NewContent, NodeId, Result, Timestamp};

/// The id of the last snapshot that enough nodes were told of, and what they were told.
const ANNOUNCED: &str = "snapshot/announced";
/// For each bucket, the snapshots that its note may name. They are kept whatever else is dropped.
const ON_BUCKETS: &str = "snapshot/on-buckets";

const MOST_COUNTED: usize = 100_000;

pub type BucketSnapshots = BTreeMap<NodeId, Vec<i64>>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Snapshot {
    pub id: i64,
    pub taken: Timestamp,
}

impl Catalog {
    /// Starts a snapshot, and writes the catalog as it is then to a file beside it, for the caller
    /// to store and remove. No block that it refers to is collected until it is dropped.
    pub async fn begin_snapshot(&self) -> Result<(Snapshot, PathBuf)> {
        let file =
            self.shared.file.clone().ok_or_else(|| Error::Refused("only SQLite is snapshotted".into()))?;
        let begin = self.write(Effect::Upkeep, |tx| {
            // Nothing announces a snapshot before it is complete.
            drop_all(tx, "SELECT id FROM snapshots WHERE complete = 0", &[])?;
            let snapshot = Snapshot { id: tx.next_id()?, taken: tx.now };
            tx.execute(
                "INSERT INTO snapshots (id, taken, complete, pins) VALUES (?1, ?2, 0, 1)",
                values![snapshot.id, snapshot.taken],
            )?;
            Ok(snapshot)
        });
        let snapshot = begin.await?;
        blocking(move || {
            let copy = file.with_extension("snapshot");
            sqlite::copy(&file, &copy).inspect_err(|_| drop(std::fs::remove_file(&copy)))?;
            Ok((snapshot, copy))
        })
        .await
    }

    /// Records the blocks that hold a snapshot.
    pub async fn complete_snapshot(&self, id: i64, content: NewContent) -> Result<()> {
        self.write(Effect::Upkeep, move |tx| complete(tx, id, &content)).await
    }

    /// The same for one that is kept off buckets. It has fewer copies on purpose, so they are not made up for.
    pub async fn complete_near_snapshot(&self, id: i64, content: NewContent) -> Result<()> {
        self.write(Effect::Upkeep, move |tx| {
            complete(tx, id, &content)?;
            let blocks = tx.all("SELECT block FROM extents WHERE content = ?1", values![id], Row::take)?;
            blocks.into_iter().try_for_each(|block| queue::remove(tx, block, None).map(drop))
        })
        .await
    }

    /// In a catalog that was restored from this snapshot: records its blocks, as far as the commit log has not.
    pub async fn adopt_snapshot(&self, snapshot: Snapshot, own: Vec<Block>) -> Result<()> {
        self.write(Effect::Upkeep, move |tx| {
            let Snapshot { id, taken } = snapshot;
            if tx.exists("SELECT 1 FROM snapshots WHERE id = ?1 AND complete = 1", values![id])? {
                return Ok(());
            }
            let row = "INSERT INTO snapshots (id, taken, complete, pins) VALUES (?1, ?2, 0, 1) ON CONFLICT DO NOTHING";
            tx.execute(row, values![id, taken])?;
            for block in &own {
                if get(tx, block.id)?.is_none() {
                    blocks::record(tx, block, 0, tx.now, 0)?;
                }
            }
            let extents = own.iter().map(|block| Extent { block: block.id, skip: 0, length: block.length });
            complete(tx, id, &NewContent::Extents { extents: extents.collect(), fresh: Vec::new() })
        })
        .await
    }

    pub async fn drop_snapshots(&self, ids: Range<i64>) -> Result<()> {
        let within = "SELECT id FROM snapshots WHERE id >= ?1 AND id < ?2";
        self.write(Effect::Upkeep, move |tx| drop_all(tx, within, values![ids.start, ids.end])).await
    }

    /// Lets the blocks of deleted objects be collected although a snapshot refers to them.
    pub async fn unpin_snapshots(&self) -> Result<()> {
        self.write(Effect::Upkeep, |tx| tx.execute("UPDATE snapshots SET pins = 0", &[]).map(drop)).await
    }

    /// Records that the nodes have the `note` of a snapshot. Only it, the one announced before it and the buckets'
    /// own are kept.
    pub async fn announce_snapshot(&self, id: i64, note: &impl Serialize) -> Result<()> {
        let note = json(note)?;
        self.write(Effect::Upkeep, move |tx| {
            let previous = announced(tx)?.map_or(id, |(previous, _)| previous);
            drop_all(tx, "SELECT id FROM snapshots WHERE id <> ?1 AND id <> ?2", values![id, previous])?;
            meta::set(tx, ANNOUNCED, &(id, &note))
        })
        .await
    }

    /// The note of the last snapshot that was announced.
    pub async fn announced_snapshot<T: DeserializeOwned>(&self) -> Result<Option<T>> {
        Ok(self.read(announced).await?.map(|(_, note)| serde_json::from_str(&note)).transpose()?)
    }

    pub async fn bucket_snapshots(&self) -> Result<BucketSnapshots> {
        Ok(self.value(ON_BUCKETS).await?.unwrap_or_default())
    }

    pub async fn change_bucket_snapshots(
        &self,
        change: impl Fn(&mut BucketSnapshots) + Send + 'static,
    ) -> Result<()> {
        self.write(Effect::Upkeep, move |tx| {
            let mut kept = meta::get(tx, ON_BUCKETS)?.unwrap_or_default();
            change(&mut kept);
            meta::set(tx, ON_BUCKETS, &kept)
        })
        .await
    }

    /// The last snapshot that was announced. The first release kept no other.
    pub async fn snapshot(&self) -> Result<Option<Snapshot>> {
        self.read(|tx| {
            let from = announced(tx)?.map_or(0, |(id, _)| id);
            let kept = "SELECT id, taken FROM snapshots WHERE complete = 1 AND id >= ?1 ORDER BY id LIMIT 1";
            tx.first(kept, values![from], |row| Ok(Snapshot { id: row.take()?, taken: row.take()? }))
        })
        .await
    }

    /// The blocks of all snapshots that are kept.
    pub async fn snapshot_blocks(&self) -> Result<Vec<BlockId>> {
        self.read(move |tx| tx.all(SNAPSHOT_BLOCKS, &[], Row::take)).await
    }

    /// About how many bytes are kept only for snapshots: deleted blocks, and the replicas of blocks that have been coded
    /// since. Very many count as endless.
    pub async fn pinned_bytes(&self) -> Result<u64> {
        let pinned =
            "SELECT length FROM blocks WHERE refs = 0 AND keep_until <= ?3 AND released >= ?1 UNION ALL
                      SELECT length * live * parity FROM stripes WHERE thinned = 0 AND id >= ?1 LIMIT ?2";
        self.read(move |tx| {
            let (now, pin) = (tx.settled, first_pin(tx)?);
            let lengths = tx.all(pinned, values![pin, MOST_COUNTED, now], Row::take::<u64>)?;
            Ok(if lengths.len() < MOST_COUNTED { lengths.iter().sum() } else { u64::MAX })
        })
        .await
    }

    /// Whether the blocks of deleted objects are kept for every snapshot.
    pub async fn pins_snapshots(&self) -> Result<bool> {
        self.read(|tx| Ok(!tx.exists("SELECT 1 FROM snapshots WHERE pins = 0 LIMIT 1", &[])?)).await
    }
}

fn complete(tx: &mut Tx<'_>, id: i64, content: &NewContent) -> Result<()> {
    if tx.execute("UPDATE snapshots SET complete = 1 WHERE id = ?1", values![id])? == 0 {
        return Err(Error::BlocksExpired);
    }
    content.store(tx, id)
}

pub(crate) fn announced(tx: &mut Tx<'_>) -> Result<Option<(i64, String)>> {
    meta::get(tx, ANNOUNCED)
}

pub(crate) fn drop_all(tx: &mut Tx<'_>, select: &str, parameters: &[Value<'_>]) -> Result<()> {
    let kept: BucketSnapshots = meta::get(tx, ON_BUCKETS)?.unwrap_or_default();
    let mut ids = tx.all(select, parameters, Row::take::<i64>)?;
    ids.retain(|id| !kept.values().any(|kept| kept.contains(id)));
    for id in ids {
        // No snapshot needs another's blocks, so they count as released before any.
        content::release_extents(tx, id, 1, tx.now)?;
        tx.execute("DELETE FROM snapshots WHERE id = ?1", values![id])?;
    }
    Ok(())
}
