//! Taking a snapshot of the SQLite catalog: a copy is audited, stored on the nodes, read back and announced.

pub mod announce;
pub mod mend;
pub mod reach;

use std::path::Path;

use anabranch_catalog::{
    Audit, Block, Catalog, Content, Error as CatalogError, Extent, NewContent, ReplicaState, Snapshot,
    Timestamp,
};
use futures::{FutureExt, TryStreamExt};
use ring::digest::{Context, SHA256};
use tokio_util::io::ReaderStream;

use crate::log::protection::Protection;
use crate::log::read::mark_of;
use crate::pool::class::Class;
use crate::pool::notes::{MANIFEST_FORMAT, Manifest};
use crate::state::board::SnapshotFailure;
use crate::write::options::Origin;
use crate::{Engine, Error, Key, Reading, Result, WriteOptions};

impl Engine {
    /// Takes one that goes to all nodes.
    pub(crate) async fn snapshot(&self) -> Result<()> {
        self.snapshot_with(false).await
    }

    /// Takes one that spares the buckets, if they have a recent one.
    pub(crate) async fn snapshot_thriftily(&self) -> Result<()> {
        self.snapshot_with(true).await
    }

    async fn snapshot_with(&self, is_thrifty: bool) -> Result<()> {
        let (catalog, mut covered) = (&self.0.catalog, self.0.board.snapshot.lock().await);
        let (changes, may_spare) = (catalog.changes(), is_thrifty && !self.has_lost_snapshot().await?);
        let last_wide = if may_spare { self.recent_wide_snapshot().await? } else { None };
        let outcome = match self.take_snapshot(last_wide).await {
            Err(Error::Full | Error::Unavailable(_)) if last_wide.is_some() => self.take_snapshot(None).await,
            outcome => outcome,
        };
        *covered = outcome.is_ok().then_some(changes);
        let failure = outcome.as_ref().err().map(|error| SnapshotFailure {
            reason: error.to_string(),
            lacks_room: matches!(error, Error::Full | Error::Catalog(CatalogError::Full)),
        });
        let before = std::mem::replace(&mut *self.0.board.snapshot_failure.lock(), failure);
        if let Err(error) = &outcome {
            if before.is_none() {
                tracing::warn!(%error, "the catalog could not be snapshotted");
            }
            // The older of the two is given up for the room that it takes and pins. The newer never is, nor
            // the buckets' own.
            if let (Error::Full, Some(last)) = (error, catalog.snapshot().await?) {
                catalog.drop_snapshots(0..last.id).await?;
            }
        }
        outcome
    }

    /// At a stop: takes one if the nodes lack anything without it.
    pub(crate) async fn snapshot_if_changed(&self) -> Result<()> {
        let last = self.0.catalog.announced_snapshot::<Manifest>().await?;
        let is_near = last.is_some_and(|last| last.last_wide.is_some());
        let is_wanted = match self.protection().await? {
            // Buckets get no log.
            Some(Protection::Whole(last, state)) => {
                self.has_standard_bucket() && (is_near || last.lacks_changes(&state))
            }
            _ => is_near || self.has_changed().await,
        };
        if is_wanted || self.has_lost_snapshot().await? {
            return self.snapshot().await;
        }
        self.doubt_notes(true);
        self.keep_up_snapshot().await
    }

    /// Whether the catalog has changed enough, or the older of the two snapshots should go: it keeps deleted blocks
    /// from being freed, is not encrypted though it could be, or cannot be read. Or the buckets are due for one.
    pub(crate) async fn wants_snapshot(&self) -> Result<bool> {
        let catalog = &self.0.catalog;
        let (last, logged) = match self.protection().await? {
            Some(Protection::Whole(last, state)) if !self.0.tuning.snapshots_by_time => {
                (Some(*last), Some(state))
            }
            _ if self.has_changed().await => return Ok(true),
            _ => (catalog.announced_snapshot::<Manifest>().await?, None),
        };
        let Some(last) = last else { return Ok(true) };
        let is_bare = self.0.pool.view().cluster.key_held && last.kept().any(|kept| kept.key.is_none());
        let (is_near, has_bucket) = (last.last_wide.is_some(), self.has_standard_bucket());
        let buckets_lag = is_near || (has_bucket && logged.as_ref().is_some_and(|it| last.lacks_changes(it)));
        if is_bare || (buckets_lag && self.are_buckets_due(&last).await?) || self.has_lost_snapshot().await? {
            return Ok(true);
        }
        // What the buckets' snapshot pins, only the next wide one can free.
        let may_unpin = !(is_near && has_bucket);
        match logged {
            Some(state) => self.has_outgrown(&last, &state, may_unpin).await,
            None => Ok(may_unpin && catalog.pinned_bytes().await? > 0),
        }
    }

    async fn has_lost_snapshot(&self) -> Result<bool> {
        let catalog = &self.0.catalog;
        // This is asked every second, and a large snapshot has thousands of blocks. One that is lost waits for repair.
        if !catalog.has_blocks_without_copy().await? {
            return Ok(false);
        }
        let is_lost =
            |block: &Block| block.replicas.iter().all(|replica| replica.state != ReplicaState::Present);
        Ok(catalog.blocks(catalog.snapshot_blocks().await?).await?.iter().any(is_lost))
    }

    async fn has_changed(&self) -> bool {
        *self.0.board.snapshot.lock().await != Some(self.0.catalog.changes())
    }

    async fn take_snapshot(&self, last_wide: Option<Timestamp>) -> Result<()> {
        let catalog = &self.0.catalog;
        // Small objects that were mended since the first copy make a second one worth while.
        for may_retry in [true, false] {
            self.refuse_while_held().await?;
            self.0.log.closing.notify_one();
            let (snapshot, file) = match catalog.begin_snapshot().await {
                Err(CatalogError::Corrupt(damage)) => {
                    self.follow_audit(Audit { damage: Some(damage), inlines: Vec::new() }).await?;
                    continue;
                }
                begun => begun?,
            };
            let stored = async {
                let is_mended = self.follow_audit(catalog.audit(Some(file.clone())).await?).await?;
                self.refuse_while_held().await?;
                if is_mended && may_retry {
                    Ok(None)
                } else {
                    self.store_snapshot(snapshot, last_wide, &file).await.map(Some)
                }
            };
            let stored = stored.await;
            tokio::fs::remove_file(&file).await?;
            if let Ok(Some(manifest)) = stored {
                return self.announce_snapshot(manifest).await;
            }
            catalog.drop_snapshots(snapshot.id..snapshot.id + 1).await?;
            stored?;
        }
        self.refuse_while_held().await
    }

    /// A catalog that is outdated or damaged must not replace the snapshot that the nodes have.
    async fn refuse_while_held(&self) -> Result<()> {
        match self.0.catalog.safeguards().await?.hold() {
            Some(reason) => Err(Error::Refused(format!("no snapshot is taken while {reason}"))),
            None => Ok(()),
        }
    }

    /// Writes the file to the nodes, and reads it back.
    async fn store_snapshot(
        &self,
        snapshot: Snapshot,
        last_wide: Option<Timestamp>,
        file: &Path,
    ) -> Result<Manifest> {
        let (catalog, cluster) = (&self.0.catalog, self.0.pool.view().cluster.clone());
        let objects = catalog.bucket_usage().await?.values().map(|usage| usage.items).sum();
        // A key that exists only on the gateway's disk would be lost with it.
        let key = cluster.key_held.then(Key::generate);
        let copy = file.to_owned();
        let log = tokio::task::spawn_blocking(move || Catalog::log_state_of(&copy)).await??;
        let file = tokio::fs::File::open(file).await?;
        let options = WriteOptions {
            size: Some(file.metadata().await?.len()),
            key: key.clone(),
            ..WriteOptions::default()
        };
        let mut written = Context::new(&SHA256);
        let body =
            ReaderStream::with_capacity(file, 256 << 10).inspect_ok(|bytes| written.update(bytes)).err_into();
        let mut blocks = Vec::new();
        let publish = |content| {
            if let NewContent::Extents { extents, .. } = &content {
                blocks.extend(extents.iter().map(|extent| (extent.block, extent.length)));
            }
            match last_wide {
                Some(_) => catalog.complete_near_snapshot(snapshot.id, content).left_future(),
                None => catalog.complete_snapshot(snapshot.id, content).right_future(),
            }
        };
        let origin = if last_wide.is_some() { Origin::NearSnapshot } else { Origin::Snapshot };
        self.write_for(origin, body, options).await?.commit(publish).await?;
        let manifest = Manifest {
            format: MANIFEST_FORMAT,
            cluster: cluster.id,
            id: snapshot.id,
            taken: snapshot.taken,
            sha256: hex::encode(written.finish()),
            key: key.map(|key| self.0.master.wrap(&key)),
            blocks,
            epoch: cluster.epoch,
            lineage: cluster.lineage,
            objects: Some(objects),
            previous: None,
            last_wide,
            log: log.as_ref().map(mark_of),
            is_logged: log.as_ref().is_some_and(|log| !log.is_in_gap),
            log_lineage: cluster.log_lineage,
            log_bytes: log.map_or(0, |log| log.bytes),
        };
        let mut read = Context::new(&SHA256);
        self.read_snapshot(&manifest).await?.map_ok(|bytes| read.update(&bytes)).try_collect::<()>().await?;
        if hex::encode(read.finish()) != manifest.sha256 {
            return Err(Error::Damaged("the snapshot did not read back as it was written".into()));
        }
        Ok(manifest)
    }

    async fn read_snapshot(&self, manifest: &Manifest) -> Result<Reading> {
        let blocks = self.0.catalog.blocks(manifest.blocks.iter().map(|(block, _)| *block).collect()).await?;
        if blocks.len() < manifest.blocks.len() {
            return Err(Error::Damaged("the snapshot is no longer kept".into()));
        }
        let whole = blocks
            .into_iter()
            .map(|block| (Extent { block: block.id, skip: 0, length: block.length }, block));
        let key = manifest.key.as_ref().map(|wrapped| self.0.master.unwrap(wrapped)).transpose()?;
        self.read_as(Class::BACKGROUND, Content::Extents(whole.collect()), key).await
    }
}
