//! Snapshots of a SQLite catalog, which pin the blocks that they refer to.

use std::ops::Range;
use std::path::PathBuf;

use crate::catalog::{Effect, blocking};
use crate::sql::{Row, Tx, Value, values};
use crate::{Catalog, Error, NewContent, Result, Timestamp, content, sqlite};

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
            tx.execute("INSERT INTO snapshots VALUES (?1, ?2, 0, 1)", values![snapshot.id, snapshot.taken])?;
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
        self.write(Effect::Upkeep, move |tx| {
            if tx.execute("UPDATE snapshots SET complete = 1 WHERE id = ?1", values![id])? == 0 {
                return Err(Error::BlocksExpired);
            }
            content.store(tx, id)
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

    /// The oldest complete snapshot: older ones go as soon as a newer one is announced.
    pub async fn snapshot(&self) -> Result<Option<Snapshot>> {
        let kept = "SELECT id, taken FROM snapshots WHERE complete = 1 ORDER BY id LIMIT 1";
        self.read(move |tx| tx.first(kept, &[], |row| Ok(Snapshot { id: row.take()?, taken: row.take()? })))
            .await
    }

    /// How many versions and uploads are encrypted under the master key. Reads them all.
    pub async fn count_managed_encryption(&self) -> Result<u64> {
        let count = r#"SELECT (SELECT COUNT(*) FROM versions WHERE attributes LIKE ?1)
                            + (SELECT COUNT(*) FROM uploads WHERE attributes LIKE ?1)"#;
        let pattern = r#"%"encryption":{"Managed":%"#;
        self.read(move |tx| Ok(tx.first(count, values![pattern], Row::take)?.unwrap_or(0))).await
    }

    /// Drops the secrets that a lost master key had wrapped, and returns how many access keys went.
    pub async fn drop_wrapped_secrets(&self) -> Result<u64> {
        self.write(Effect::Settings, |tx| {
            tx.execute("UPDATE nodes SET wrapped_options = NULL", &[])?;
            tx.execute("DELETE FROM access_keys WHERE revoked = 0", &[])
        })
        .await
    }
}

pub(crate) fn drop_all(tx: &mut Tx<'_>, select: &str, parameters: &[Value<'_>]) -> Result<()> {
    for id in tx.all(select, parameters, Row::take::<i64>)? {
        // No snapshot needs another's blocks, so none pins them.
        content::release_extents(tx, id, 0, tx.now)?;
        tx.execute("DELETE FROM snapshots WHERE id = ?1", values![id])?;
    }
    Ok(())
}
