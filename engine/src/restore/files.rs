//! The files of a catalog that is being restored.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anabranch_catalog::Timestamp;
use tokio::fs;

use crate::Result;

pub(crate) async fn install(draft: &Path, target: &Path) -> Result<()> {
    // A WAL that lies beside a database is replayed into it. This one belongs to a catalog that was moved away.
    let log = beside(target, "-wal");
    if fs::try_exists(&log).await? {
        fs::rename(&log, beside(&log, &format!(".{}", Timestamp::from(std::time::SystemTime::now()).0)))
            .await?;
    }
    remove(&beside(target, "-shm")).await?;
    fs::rename(draft, target).await?;
    let directory = target.parent().filter(|parent| !parent.as_os_str().is_empty());
    Ok(fs::File::open(directory.unwrap_or(Path::new("."))).await?.sync_all().await?)
}

/// Also removes the copy that migrating an older snapshot has left.
pub(crate) async fn remove_draft(draft: &Path) -> Result<()> {
    for suffix in ["", "-wal", "-shm", "-journal", ".format-1"] {
        remove(&beside(draft, suffix)).await?;
    }
    Ok(())
}

async fn remove(file: &Path) -> Result<()> {
    match fs::remove_file(file).await {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error.into()),
        _ => Ok(()),
    }
}

pub(crate) fn beside(file: &Path, suffix: &str) -> PathBuf {
    let mut name = file.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}
