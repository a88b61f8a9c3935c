//! Rebuilds a SQLite catalog from the newest snapshot and the commit log that the nodes hold.
//!
//! It only reads the nodes. The catalog gets a higher epoch than any of them, and so takes them over once a gateway
//! is started on it.

pub mod choice;
pub mod fetch;
pub mod files;
pub mod rebuild;
pub mod recover;
pub mod replay;
pub mod request;
pub mod revive;

use anabranch_catalog::{Catalog, Cluster};
use tokio::fs;

use self::files::{install, remove_draft};
use self::rebuild::rebuild;
use self::request::{Restore, Restored};
use crate::{Error, Result};

/// Nothing is at `catalog_file` unless it succeeds.
pub async fn restore(restore: Restore) -> Result<Restored> {
    let target = &restore.catalog_file;
    if fs::try_exists(target).await? {
        return Err(Error::Refused(format!(
            "{} exists; move it away, or restore into an empty directory",
            target.display()
        )));
    }
    let draft = target.with_extension("restoring");
    let restored = async {
        let restored = rebuild(&restore, &draft).await?;
        install(&draft, target).await.map(|()| restored)
    };
    let restored = restored.await;
    remove_draft(&draft).await?;
    restored
}

/// Has the next gateway that starts on a catalog make it the current one, whatever the nodes have seen since.
pub async fn take_over_at_next_start(catalog: &Catalog) -> Result<()> {
    Cluster::load(catalog).await?;
    let update = Cluster::update(catalog, |cluster| {
        cluster.take_over = true;
        Ok(())
    });
    Ok(update.await.map(drop)?)
}
