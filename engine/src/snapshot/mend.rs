//! What follows when the catalog has rotted. Small objects are mended from a snapshot and the commit log, and any
//! other damage keeps the catalog from replacing one.

use std::path::Path;

use anabranch_catalog::{Audit, ContentId};
use futures::TryStreamExt;
use futures::future::join_all;
use serde_json::json;
use tokio::fs;
use tokio::io::AsyncWriteExt;

use crate::log::read::{Shelf, replay};
use crate::pool::notes::Manifest;
use crate::{Engine, Error, Result};

impl Engine {
    /// Returns whether anything was mended. The caller keeps snapshots from being taken meanwhile.
    pub(crate) async fn follow_audit(&self, Audit { damage, inlines }: Audit) -> Result<bool> {
        let catalog = &self.0.catalog;
        if let Some(damage) = damage {
            if catalog.safeguards().await?.damage.is_none() {
                tracing::error!("the catalog is damaged: {damage}; it is no longer snapshotted");
                self.decided("audit", format!("Deletes are held: the catalog is damaged: {damage}"), ());
                catalog.record_damage(damage).await?;
            }
            return Ok(false);
        }
        let known = catalog.damaged_inlines().await?;
        if inlines == known {
            return Ok(false);
        }
        let (found, mut left) = (inlines.len(), inlines);
        if let (Some(manifest), Some(file)) =
            (catalog.announced_snapshot::<Manifest>().await?, catalog.file())
        {
            let file = file.with_extension("earlier");
            for kept in manifest.kept() {
                if !left.is_empty() {
                    let mended = self.mend_from(kept, &file, left).await;
                    let _ = fs::remove_file(&file).await;
                    left = mended?;
                }
            }
        }
        let (mended, lost) = (found - left.len(), left.len());
        catalog.record_damaged_inlines(left).await?;
        if found > 0 {
            let summary =
                format!("{found} small objects have rotted in the catalog, and {mended} were mended");
            tracing::warn!("{summary}");
            self.decided("audit", summary, json!({ "mended": mended, "lost": lost }));
        }
        Ok(mended > 0)
    }

    /// Adds to a downloaded snapshot what the commit log has of the time since.
    async fn replay_onto(&self, file: &Path, epoch: u64) -> Result<()> {
        let view = self.0.pool.view();
        let shelves = view.up().map(async |member| {
            let store = member.store().ok()?;
            let listing = member.call(store.list_log()).await.ok()??;
            Some(Shelf::new(member.id, store, epoch, &listing.segments))
        });
        let shelves: Vec<_> = join_all(shelves).await.into_iter().flatten().collect();
        match replay(file, &shelves, &self.0.master, &|_, _| {}).await? {
            Some(replayed) => Ok(tokio::task::spawn_blocking(|| replayed.replay.commit()).await??),
            None => Ok(()),
        }
    }

    /// Returns those that the snapshot does not have. It fails while the snapshot is only out of reach, and so keeps
    /// the next one from taking its place.
    async fn mend_from(
        &self,
        manifest: &Manifest,
        file: &Path,
        damaged: Vec<ContentId>,
    ) -> Result<Vec<ContentId>> {
        let download = async {
            let mut reading = self.read_snapshot(manifest).await?;
            let mut copy =
                fs::File::options().write(true).create(true).truncate(true).mode(0o600).open(file).await?;
            while let Some(bytes) = reading.try_next().await? {
                copy.write_all(&bytes).await?;
            }
            Ok(copy.flush().await?)
        };
        match download.await {
            Ok(()) => {
                self.replay_onto(file, manifest.epoch).await?;
                Ok(self.0.catalog.mend(file.into(), damaged).await?)
            }
            Err(Error::Damaged(_) | Error::WrongKey) => Ok(damaged),
            Err(error) => Err(error),
        }
    }
}
