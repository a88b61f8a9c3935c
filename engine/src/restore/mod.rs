//! Rebuilds a SQLite catalog from the newest snapshot that the nodes hold.

mod fetch;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anabranch_catalog::{self as catalog, Block, Catalog, Cluster, NodeState, SizeReason, Timestamp};
use anabranch_config::{MasterKey, NodeSpec, STANDARD_TIER, Tuning};
use anabranch_nodes::Connect;
use futures::future::join_all;
use tokio::fs;

use crate::manifest::Manifest;
use crate::{Engine, Error, Key, Result, Setup};
use fetch::{Found, download, find};

/// How long the restored snapshot's own blocks are kept, in case the restore has to be repeated.
const KEEP_SNAPSHOT: Duration = Duration::from_hours(24);

pub struct Restore {
    /// Where the catalog is to be. It must not exist.
    pub catalog_file: PathBuf,
    pub options: catalog::Options,
    pub connector: Arc<dyn Connect>,
    /// As many of the cluster's nodes as there are. Their locations replace the recorded ones.
    pub nodes: Vec<NodeSpec>,
    /// If it was not supplied and is not the cluster's, it becomes the cluster's.
    pub master_key: MasterKey,
    /// Go on without the cluster's master key although objects are encrypted under it.
    pub abandon_encrypted: bool,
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
    /// Set if the master key is new: the access keys that were lost with the old one.
    pub dropped_keys: Option<u64>,
}

/// Nothing is at `catalog_file` unless it succeeds, and it deletes nothing from the nodes.
pub async fn restore(restore: Restore) -> Result<Restored> {
    let target = restore.catalog_file.clone();
    if fs::try_exists(&target).await? {
        return Err(Error::Refused(format!(
            "{} exists; move it away, or restore into an empty directory",
            target.display()
        )));
    }
    let (found, errors): (Vec<_>, Vec<_>) =
        join_all(restore.nodes.iter().map(|spec| find(&*restore.connector, spec)))
            .await
            .into_iter()
            .partition(Result::is_ok);
    let found: Vec<Found> = found.into_iter().flatten().collect();
    if found.windows(2).any(|pair| pair[0].identity.cluster != pair[1].identity.cluster) {
        return Err(Error::Refused("these nodes belong to different clusters; name those of one".into()));
    }
    let mut manifests: Vec<_> = found.iter().filter_map(|node| node.manifest.clone()).collect();
    manifests.sort_by_key(|manifest| manifest.id);
    // An older one's blocks may have been collected, so it is no fallback.
    let Some(manifest) = manifests.pop() else {
        let reasons: String =
            errors.into_iter().filter_map(Result::err).map(|error| format!("; {error}")).collect();
        return Err(Error::Refused(format!("none of these nodes holds a catalog snapshot{reasons}")));
    };
    let draft = target.with_extension("restoring");
    remove_database(&draft).await?;
    download(&found, &manifest, &restore.master_key, &draft).await?;
    let moved = found.into_iter().map(|node| (node.identity.node, node.spec)).collect();
    let catalog = Catalog::sqlite(draft.clone(), restore.options.clone()).await?;
    let restored = revive(&catalog, restore, &manifest, moved).await;
    catalog.close().await?;
    if restored.is_ok() {
        remove_database(&target).await?;
        fs::rename(&draft, &target).await?;
        fs::File::open(
            target.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new(".")),
        )
        .await?
        .sync_all()
        .await?;
    }
    remove_database(&draft).await?;
    restored
}

/// Brings the snapshot in line with the nodes as they are now.
async fn revive(
    catalog: &Catalog,
    restore: Restore,
    manifest: &Manifest,
    moved: Vec<(i64, NodeSpec)>,
) -> Result<Restored> {
    let Restore { connector, master_key, abandon_encrypted, seed, .. } = restore;
    let dropped_keys = rekey(catalog, &master_key, abandon_encrypted).await?;
    catalog.mark_restored().await?;
    catalog.drop_snapshots(0..i64::MAX).await?;
    while catalog.collect(1000).await? > 0 {}
    let own = manifest.blocks.iter().map(|&(id, length)| {
        let (encrypted, tier) = (manifest.key.is_some(), STANDARD_TIER.into());
        Block { id, length, encrypted, tier, formula: 0, bound: SizeReason::Floor, replicas: Vec::new() }
    });
    catalog.register_blocks(own.collect(), catalog.now() + KEEP_SNAPSHOT).await?;

    let master = Key::from(master_key.bytes);
    let moved = moved
        .into_iter()
        .map(|(id, spec)| Ok((id, crate::membership::record_of(&master, &spec)?)))
        .collect::<Result<Vec<_>>>()?;
    let relocate = catalog.change_nodes(move |nodes| {
        for (id, given) in &moved {
            match nodes.iter_mut().find(|node| node.id == *id) {
                Some(node) => {
                    node.location.clone_from(&given.location);
                    node.wrapped_options = given.wrapped_options.clone().or(node.wrapped_options.take());
                }
                // It joined after the snapshot, and may hold replicas that have moved to it since.
                None => nodes.push(catalog::Node {
                    id: *id,
                    state: NodeState::Active,
                    adopting: true,
                    progress: 1 << 32,
                    ..given.clone()
                }),
            }
        }
        Ok(())
    });
    relocate.await?;
    let (tuning, nodes, accounts) = (Tuning::default(), Vec::new(), Vec::new());
    let engine = Engine::open(Setup {
        catalog: catalog.clone(),
        connector,
        master_key,
        seed,
        tuning,
        nodes,
        accounts,
    })
    .await?;
    let mut unreachable = Vec::new();
    for member in engine.0.pool.view().members.values() {
        if !(member.is_up() && engine.adopt(catalog, member).await?) {
            unreachable.push(member.name());
        }
    }
    engine.request(crate::jobs::CENSUS, None).await?;
    let usage = catalog.bucket_usage().await?;
    Ok(Restored {
        taken: manifest.taken,
        buckets: catalog.buckets(None).await?.len(),
        objects: usage.values().map(|usage| usage.items).sum(),
        quarantined: catalog.quarantined().await?.items,
        unreachable,
        dropped_keys,
    })
}

/// Puts the catalog under a new master key if the old one is lost, and then says how many access keys that cost.
async fn rekey(catalog: &Catalog, master_key: &MasterKey, abandon_encrypted: bool) -> Result<Option<u64>> {
    let master = Key::from(master_key.bytes);
    if master.unwrap(&Cluster::load(catalog).await?.key_check).is_ok() {
        return Ok(None);
    }
    if master_key.supplied {
        return Err(Error::Refused("ANABRANCH_MASTER_KEY is not this cluster's master key".into()));
    }
    let encrypted = catalog.count_managed_encryption().await?;
    if encrypted > 0 && !abandon_encrypted {
        return Err(Error::Refused(format!(
            "{encrypted} objects are encrypted under the master key; set ANABRANCH_MASTER_KEY, or pass --abandon-encrypted to restore the rest"
        )));
    }
    let update = Cluster::update(catalog, move |cluster| {
        (cluster.key_check, cluster.key_held) = (master.wrap(&Key::generate()), false);
        Ok(())
    });
    update.await?;
    Ok(Some(catalog.drop_wrapped_secrets().await?))
}

/// A log left beside a database of the same name would be replayed into it.
async fn remove_database(file: &Path) -> Result<()> {
    for suffix in ["", "-wal", "-shm"] {
        let mut name = file.as_os_str().to_owned();
        name.push(suffix);
        match fs::remove_file(name).await {
            Err(error) if error.kind() != std::io::ErrorKind::NotFound => return Err(error.into()),
            _ => {}
        }
    }
    Ok(())
}
