//! Rebuilds a SQLite catalog from the newest snapshot that the nodes hold.
//!
//! It only reads the nodes. The catalog gets a higher epoch than any of them, and so takes them over once a gateway
//! is started on it.

pub mod choice;
pub mod fetch;
pub mod revive;

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anabranch_catalog as catalog;
use anabranch_catalog::{Catalog, Cluster, Node, NodeState, Timestamp};
use anabranch_config::{MasterKey, NodeSpec, STANDARD_TIER};
use anabranch_nodes::Connect;
use futures::future::join_all;
use tokio::fs;

use self::choice::{candidates, describe, doubt, newer_than};
use self::fetch::{Found, download, find};
use self::revive::{rekey, revive};
use crate::membership::refresh::spec_of;
use crate::operator::master::count_locked_out;
use crate::pool::notes::Manifest;
use crate::{Error, Key, Result};

pub struct Restore {
    /// Where the catalog is to be. It must not exist.
    pub catalog_file: PathBuf,
    pub options: catalog::Options,
    pub connector: Arc<dyn Connect>,
    /// Some or all of the cluster's nodes. Their locations replace the recorded ones, and the others are looked for
    /// where the snapshot has them.
    pub nodes: Vec<NodeSpec>,
    /// If it was not supplied and is not the cluster's, it becomes the cluster's.
    pub master_key: MasterKey,
    /// Go on without the cluster's master key although objects are encrypted under it.
    pub abandon_encrypted: bool,
    /// Go on although a newer snapshot exists, or may.
    pub accept_lost_writes: bool,
    /// The id of the snapshot to restore, if not the newest.
    pub snapshot: Option<i64>,
    pub seed: u128,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Restored {
    pub taken: Timestamp,
    pub buckets: usize,
    pub objects: u64,
    /// Replicas that the snapshot does not know. They are kept until an operator gives them up.
    pub quarantined: u64,
    /// Nodes that did not answer. What they hold is taken in when they do.
    pub unreachable: Vec<String>,
    /// The locations of nodes that were not named, and answered where the snapshot has them.
    pub unnamed: Vec<String>,
    /// Blocks of objects that none of the other nodes lists.
    pub missing_blocks: u64,
    /// Objects that are encrypted under a master key that was given up.
    pub locked_out: u64,
    /// Why this may not be the newest state, which the caller has accepted.
    pub doubt: Option<String>,
    /// Set if the master key is new: the access keys that were lost with the old one.
    pub dropped_keys: Option<u64>,
}

/// The nodes that have been asked.
#[derive(Default)]
struct Survey {
    found: Vec<Found>,
    silent: Vec<NodeSpec>,
    /// Why they are.
    reasons: String,
}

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

async fn rebuild(restore: &Restore, draft: &Path) -> Result<Restored> {
    let mut survey = Survey::default();
    survey.add_named(restore).await?;
    loop {
        let (manifest, passed_over) = fetch_best(restore, &survey, draft).await?;
        let catalog = Catalog::sqlite(draft.into(), restore.options.clone()).await?;
        let restored = async {
            // Further nodes may know a newer snapshot, or have the blocks of one that was passed over.
            let has_grown = survey.add_recorded(restore, catalog.nodes().await?).await?;
            if has_grown
                && candidates(&survey.found, restore.snapshot)?.first().map(|best| best.id)
                    != Some(manifest.id)
            {
                return Ok(None);
            }
            finish(restore, &survey, &catalog, &manifest, passed_over).await.map(Some)
        };
        let restored = restored.await;
        catalog.close().await?;
        if let Some(restored) = restored? {
            return Ok(restored);
        }
    }
}

/// Downloads the best snapshot that can be read, and says why a better one could not be.
async fn fetch_best(restore: &Restore, survey: &Survey, draft: &Path) -> Result<(Manifest, Option<String>)> {
    let mut passed_over = None;
    for manifest in candidates(&survey.found, restore.snapshot)? {
        remove_draft(draft).await?;
        match download(&survey.found, &manifest, &restore.master_key, draft).await {
            Ok(()) => return Ok((manifest, passed_over)),
            Err(Error::Unavailable(reason) | Error::Damaged(reason)) => {
                passed_over.get_or_insert(format!("the {} cannot be read: {reason}", describe(&manifest)));
            }
            Err(error) => return Err(error),
        }
    }
    if survey.found.iter().any(|node| node.progress.shared) {
        return Err(Error::Refused(
            "these nodes are used with a catalog in PostgreSQL; name it with --catalog, or restore it from \
             its own backups"
                .into(),
        ));
    }
    let failure = passed_over.unwrap_or_else(|| "none of these nodes holds a catalog snapshot".into());
    Err(Error::Refused(format!("{failure}; name more nodes{}", survey.reasons)))
}

async fn finish(
    restore: &Restore,
    survey: &Survey,
    catalog: &Catalog,
    manifest: &Manifest,
    passed_over: Option<String>,
) -> Result<Restored> {
    let (cluster, pool) = tokio::try_join!(Cluster::load(catalog), catalog.nodes())?;
    let doubt = passed_over
        .or_else(|| {
            newer_than(manifest, &survey.found).map(|newer| format!("the {} is newer", describe(newer)))
        })
        .or_else(|| {
            doubt(&survey.found, &survey.silent, &pool, cluster.replicas_in(STANDARD_TIER).unwrap_or(1))
        });
    if let Some(doubt) = doubt.as_ref().filter(|_| !restore.accept_lost_writes) {
        return Err(Error::Refused(format!(
            "{doubt}. Bring back any nodes that are away, and name those that have moved. To restore the \
             {} all the same, and lose whatever was written after it, pass --accept-lost-writes",
            describe(manifest)
        )));
    }
    if let Some(damage) = catalog.audit(None).await?.damage {
        return Err(Error::Damaged(format!(
            "the catalog in the {} is damaged: {damage}; choose an earlier one with --snapshot",
            describe(manifest)
        )));
    }
    let dropped_keys = rekey(catalog, &restore.master_key, restore.abandon_encrypted).await?;
    let random = (restore.seed ^ (restore.seed >> 64)) as u64;
    let listed = revive(catalog, manifest, &survey.found, &restore.master_key, random).await?;
    let listed: Vec<_> = listed.iter().map(|node| node.identity.node).collect();
    let mut unreachable = catalog.nodes().await?;
    unreachable.retain(|node| node.state != NodeState::Removed && !listed.contains(&node.id));
    let locations = survey.found.iter().map(|node| node.spec.location.clone());
    Ok(Restored {
        taken: manifest.taken,
        buckets: catalog.buckets(None).await?.len(),
        objects: catalog.bucket_usage().await?.values().map(|usage| usage.items).sum(),
        quarantined: catalog.quarantined().await?.items,
        unreachable: unreachable.into_iter().map(|node| node.name).collect(),
        unnamed: locations.filter(|at| restore.nodes.iter().all(|named| named.location != *at)).collect(),
        locked_out: count_locked_out(catalog, &Key::from(restore.master_key.bytes)).await?,
        missing_blocks: catalog.blocks_beyond(listed).await?,
        doubt,
        dropped_keys,
    })
}

impl Survey {
    async fn add_named(&mut self, restore: &Restore) -> Result<()> {
        let answers = join_all(restore.nodes.iter().map(|spec| find(&*restore.connector, spec))).await;
        for (spec, answer) in restore.nodes.iter().zip(answers) {
            let node = match answer {
                Err(Error::Unavailable(reason)) => {
                    self.silent.push(spec.clone());
                    self.reasons += &format!("; {reason}");
                    continue;
                }
                answer => answer?,
            };
            for other in &self.found {
                let both = format!("{} and {}", other.spec.location, spec.location);
                if other.identity.cluster != node.identity.cluster {
                    return Err(Error::Refused(format!(
                        "{both} belong to different clusters; name the nodes of one"
                    )));
                }
                if other.identity.is(&node.identity) {
                    return Err(Error::Refused(format!("{both} are the same node; name only the original")));
                }
            }
            self.found.push(node);
        }
        Ok(())
    }

    /// Asks the nodes that a snapshot records and that nobody has named. Returns whether any answered.
    async fn add_recorded(&mut self, restore: &Restore, mut pool: Vec<Node>) -> Result<bool> {
        pool.retain(|node| {
            node.state != NodeState::Removed
                && self.found.iter().all(|found| found.identity.node != node.id)
                && restore.nodes.iter().all(|named| named.location != node.location)
        });
        let (master, before) = (Key::from(restore.master_key.bytes), self.found.len());
        let answers = pool.iter().map(async |node| find(&*restore.connector, &spec_of(&master, node)?).await);
        for (record, answer) in pool.iter().zip(join_all(answers).await) {
            let is_it = |node: &Found| {
                node.identity.node == record.id
                    && self.found.iter().all(|it| it.identity.cluster == node.identity.cluster)
            };
            match answer {
                Ok(node) if is_it(&node) => self.found.push(node),
                Err(error @ Error::Refused(_)) => return Err(error),
                _ => {}
            }
        }
        Ok(self.found.len() > before)
    }
}

async fn install(draft: &Path, target: &Path) -> Result<()> {
    // A log that lies beside a database is replayed into it. This one belongs to a catalog that was moved away.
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
async fn remove_draft(draft: &Path) -> Result<()> {
    for suffix in ["", "-wal", "-shm", ".format-1"] {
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

fn beside(file: &Path, suffix: &str) -> PathBuf {
    let mut name = file.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}
