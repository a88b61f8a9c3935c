//! Asks nodes what they hold, and downloads a snapshot, with no catalog to go by. It changes nothing on them.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anabranch_catalog::BlockId;
use anabranch_config::{MasterKey, NodeSpec};
use anabranch_nodes::block::Shape;
use anabranch_nodes::log::{LogListing, Segment};
use anabranch_nodes::{BlockStore, Connect, Identity, NODE_FORMAT, ReplicaName, StoreError, verified_frames};
use futures::TryStreamExt;
use ring::digest::{Context, SHA256};
use tokio::fs;
use tokio::io::AsyncWriteExt;

use crate::pool::notes::{Manifest, Progress, SnapshotNote, in_the_way, read_identity};
use crate::pool::transfer::within;
use crate::{Error, Key, Result};

pub(crate) const PATIENCE: Duration = Duration::from_secs(10);
pub(crate) const BLOCK_PATIENCE: Duration = Duration::from_secs(120);

/// A node that answered.
pub(crate) struct Found {
    pub spec: NodeSpec,
    pub store: Arc<dyn BlockStore>,
    pub identity: Identity,
    pub progress: Progress,
    pub manifest: Option<Manifest>,
    /// `None` if it cannot hold the commit log.
    pub log: Option<LogListing>,
}

impl Found {
    pub fn segments(&self) -> &[Segment] {
        self.log.as_ref().map_or(&[], |log| &log.segments)
    }
}

/// Fails with [`Error::Unavailable`] for a node that a restore can do without.
pub(crate) async fn find(connector: &dyn Connect, spec: &NodeSpec) -> Result<Found> {
    let ask = async {
        let unnamed = connector.connect(spec, None).await?;
        let identity = match read_identity(&*unnamed).await {
            Ok(Some(identity)) => identity,
            found => {
                let advice = in_the_way(&*unnamed).await?.map(StoreError::WrongNode);
                return Err(advice
                    .or(found.err())
                    .unwrap_or_else(|| StoreError::WrongNode("it is empty".into())));
            }
        };
        let store = connector.connect(spec, Some(&identity)).await?;
        let (note, progress) = (SnapshotNote::read(&*store).await?, Progress::read(&*store).await?);
        let log = if identity.format > NODE_FORMAT { None } else { store.list_log().await? };
        Ok((note, progress, log, store, identity))
    };
    let answer = within(PATIENCE, ask).await;
    let (note, progress, log, store, identity) =
        answer.map_err(|error| Error::Unavailable(format!("{}: {error}", spec.location)))?;
    let newer = |what: &str, format| {
        let at = &spec.location;
        Err(Error::Refused(format!(
            "the {what} at {at} has format {format}, which is newer than this release"
        )))
    };
    match note {
        _ if identity.format > NODE_FORMAT => newer("node", identity.format),
        SnapshotNote::Newer(format) => newer("snapshot", format),
        note => {
            let manifest = note.known().filter(|manifest| manifest.cluster == identity.cluster);
            Ok(Found {
                spec: spec.clone(),
                store,
                identity,
                progress: progress.unwrap_or_default(),
                manifest,
                log,
            })
        }
    }
}

pub(crate) async fn download(
    nodes: &[Found],
    manifest: &Manifest,
    master: &MasterKey,
    file: &Path,
    progress: &(dyn Fn(u64) + Sync),
) -> Result<()> {
    let key = manifest.key.as_ref().map(|wrapped| Key::from(master.bytes).unwrap(wrapped)).transpose();
    let key = key.map_err(|_| {
        Error::Refused(
            "the snapshot is encrypted; set ANABRANCH_MASTER_KEY to the cluster's master key".into(),
        )
    })?;
    let mut file = fs::OpenOptions::new().write(true).create_new(true).mode(0o600).open(file).await?;
    let (mut digest, mut done) = (Context::new(&SHA256), 0);
    for &(block, length) in &manifest.blocks {
        progress(done);
        done += length;
        let (shape, mut frames) = (Shape { length, encrypted: key.is_some() }, Vec::new());
        let mut failure = String::new();
        // Twice round, since a replica that is damaged early may be sound where the next one is not.
        for node in nodes.iter().chain(nodes) {
            if (frames.len() as u64) < shape.frames()
                && let Err(error) =
                    within(BLOCK_PATIENCE, read_on(&*node.store, block, shape, &mut frames)).await
            {
                failure = format!(" ({}: {error})", node.spec.location);
            }
        }
        if (frames.len() as u64) < shape.frames() {
            return Err(Error::Unavailable(format!(
                "none of these nodes has a sound copy of its block {block}{failure}"
            )));
        }
        let key = key.as_ref().map(|key| key.for_block(block));
        for (index, frame) in (0..).zip(frames) {
            let frame = if let Some(key) = &key { key.open(index, frame)? } else { frame };
            digest.update(&frame);
            file.write_all(&frame).await?;
        }
    }
    if hex::encode(digest.finish()) != manifest.sha256 {
        return Err(Error::Damaged("it does not match its checksum".into()));
    }
    file.flush().await?;
    Ok(file.sync_all().await?)
}

/// Adds the frames of whichever generations of a block the node has.
async fn read_on(
    store: &dyn BlockStore,
    block: BlockId,
    shape: Shape,
    frames: &mut Vec<Vec<u8>>,
) -> Result<(), StoreError> {
    let before =
        ReplicaName { block: BlockId::from(u128::from(block).saturating_sub(1)), generation: u64::MAX };
    for listed in
        store.list(Some(before), 4).await?.iter().rev().filter(|listed| listed.replica.block == block)
    {
        let rest = frames.len() as u64..shape.frames();
        if !rest.is_empty() {
            let stored = store.get(listed.replica, shape.stored_range(rest.clone())).await?;
            let read =
                verified_frames(stored, block, shape, rest).map_ok(|frame| frames.push(frame.concat()));
            // What it lacks is asked of the next one.
            let _ = read.try_collect::<()>().await;
        }
    }
    Ok(())
}
