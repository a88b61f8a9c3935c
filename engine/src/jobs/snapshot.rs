//! Stores the SQLite catalog on the nodes, so that the gateway's disk is not a single point of loss.

use std::path::Path;
use std::time::Duration;

use anabranch_catalog::{Catalog, Content, Extent, NewContent, Snapshot};
use anabranch_config::STANDARD_TIER;
use anabranch_nodes::Note;
use async_trait::async_trait;
use bytes::Bytes;
use futures::TryStreamExt;
use futures::future::join_all;
use ring::digest::{Context, SHA256};
use tokio::time::{Instant, timeout};
use tokio_util::io::ReaderStream;

use super::{About, Job, Scope, Step};
use crate::control::Class;
use crate::manifest::{MANIFEST_FORMAT, Manifest};
use crate::write::Origin;
use crate::{Engine, Error, Key, Result, WriteOptions};

pub(super) const SNAPSHOT: &str = "snapshot";
/// Resting this many times as long as a snapshot took keeps them to 5% of the time.
const REST_FACTOR: u32 = 19;
const NOTE_PATIENCE: Duration = Duration::from_secs(5);

pub(super) struct Snapshots {
    due: Instant,
    /// The catalog's count of changes when the last snapshot began.
    covered: Option<u64>,
    /// How long the last few took. Only the shortest counts as their cost: a stalled node can hold up any one.
    took: [Duration; 3],
}

impl Snapshots {
    pub fn new(engine: &Engine) -> Self {
        Self {
            due: Instant::now() + engine.0.tuning.snapshot_interval,
            covered: None,
            took: Default::default(),
        }
    }
}

#[async_trait]
impl Job for Snapshots {
    fn about(&self) -> About {
        About {
            name: SNAPSHOT,
            description: "Stores a copy of the catalog on the nodes",
            scope: Scope::OneGateway,
        }
    }

    async fn step(&mut self, engine: &Engine, catalog: &Catalog) -> Result<Step> {
        let (started, changes) = (Instant::now(), catalog.changes());
        if started >= self.due && self.covered != Some(changes) {
            let outcome = engine.snapshot().await;
            self.took = [started.elapsed(), self.took[0], self.took[1]];
            let rest = self.took.into_iter().min().unwrap_or_default() * REST_FACTOR;
            self.due = (Instant::now() + rest).max(started + engine.0.tuning.snapshot_interval);
            self.covered = outcome.is_ok().then_some(changes);
        }
        Ok(Step::idle(self.due.saturating_duration_since(Instant::now()).max(Duration::from_secs(1))))
    }
}

impl Engine {
    pub(crate) async fn snapshot(&self) -> Result<()> {
        let _alone = self.0.board.snapshot.lock().await;
        let outcome = self.take_snapshot().await;
        let failure = outcome.as_ref().err().map(Error::to_string);
        let before = std::mem::replace(&mut *self.0.board.snapshot_failure.lock(), failure);
        if let Err(error) = &outcome {
            if before.is_none() {
                tracing::warn!(%error, "the catalog could not be snapshotted");
            }
            // Else the last snapshot would keep the very space from being freed that the next one needs.
            if matches!(error, Error::Full | Error::Catalog(anabranch_catalog::Error::Full)) {
                self.0.catalog.unpin_snapshots().await?;
            }
        }
        outcome
    }

    async fn take_snapshot(&self) -> Result<()> {
        let catalog = &self.0.catalog;
        // A catalog that is behind must not replace the newer snapshot that the nodes have.
        if let Some(reason) = catalog.safeguards().await?.deletes_held {
            return Err(Error::Refused(format!("no snapshot is taken while {reason}")));
        }
        let (snapshot, file) = catalog.begin_snapshot().await?;
        let stored = self.store_snapshot(snapshot, &file).await;
        tokio::fs::remove_file(&file).await?;
        if stored.is_err() {
            catalog.drop_snapshots(snapshot.id..snapshot.id + 1).await?;
        }
        let (note, view) = (Bytes::from(serde_json::to_vec(&stored?)?), self.0.pool.view());
        let notes =
            view.up().map(|member| timeout(NOTE_PATIENCE, member.write_note(Note::Snapshot, note.clone())));
        let told = join_all(notes).await.into_iter().filter(|outcome| *outcome == Ok(Ok(()))).count();
        if told <= view.cluster.replicas_in(STANDARD_TIER).unwrap_or(1) / 2 {
            return Err(Error::Unavailable(format!("only {told} nodes could be told of the snapshot")));
        }
        Ok(catalog.drop_snapshots(0..snapshot.id).await?)
    }

    /// Writes the file to the nodes, and reads it back.
    async fn store_snapshot(&self, snapshot: Snapshot, file: &Path) -> Result<Manifest> {
        let (catalog, cluster) = (&self.0.catalog, self.0.pool.view().cluster.clone());
        // A key that exists only on the gateway's disk would be lost with it.
        let key = cluster.key_held.then(Key::generate);
        let file = tokio::fs::File::open(file).await?;
        let options = WriteOptions {
            size: Some(file.metadata().await?.len()),
            key: key.clone(),
            ..WriteOptions::default()
        };
        let mut written = Context::new(&SHA256);
        let body =
            ReaderStream::with_capacity(file, 256 << 10).inspect_ok(|bytes| written.update(bytes)).err_into();
        let mut extents: Vec<Extent> = Vec::new();
        let publish = |content| {
            if let NewContent::Extents { extents: made, .. } = &content {
                extents.clone_from(made);
            }
            catalog.complete_snapshot(snapshot.id, content)
        };
        self.write_for(Origin::Snapshot, body, options).await?.commit(publish).await?;

        let blocks = catalog.blocks(extents.iter().map(|extent| extent.block).collect()).await?;
        let reading = self.read_as(
            Class::BACKGROUND,
            Content::Extents(extents.iter().copied().zip(blocks).collect()),
            key.clone(),
        );
        let mut read = Context::new(&SHA256);
        reading.await?.map_ok(|bytes| read.update(&bytes)).try_collect::<()>().await?;
        let sha256 = hex::encode(written.finish());
        if hex::encode(read.finish()) != sha256 {
            return Err(Error::Damaged("the snapshot did not read back as it was written".into()));
        }
        Ok(Manifest {
            format: MANIFEST_FORMAT,
            cluster: cluster.id,
            id: snapshot.id,
            taken: snapshot.taken,
            sha256,
            key: key.map(|key| self.0.master.wrap(&key)),
            blocks: extents.iter().map(|extent| (extent.block, extent.length)).collect(),
        })
    }
}
