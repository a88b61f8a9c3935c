//! Brings a downloaded snapshot in line with the nodes as they are now.

use std::sync::atomic::{AtomicU64, Ordering};

use anabranch_catalog::{
    Block, Catalog, Layout, Node, NodeState, Replica, ReplicaState, SizeReason, Snapshot, Timestamp,
};
use anabranch_config::{MasterKey, STANDARD_TIER, counted};
use futures::future::try_join_all;
use tokio::sync::Semaphore;

use super::fetch::{BLOCK_PATIENCE, Found};
use crate::jobs::census::CENSUS;
use crate::jobs::check::{LISTED_AT_ONCE, compare_page};
use crate::membership::add::returning;
use crate::membership::record_of;
use crate::pool::notes::Manifest;
use crate::pool::transfer::within;
use crate::{Error, Key, KeyLoss, Result, replace_master_key};

/// Returns the nodes that could be listed from end to end.
pub(crate) async fn revive<'a>(
    catalog: &Catalog,
    manifest: &Manifest,
    found: &'a [Found],
    master_key: &MasterKey,
    progress: &(dyn Fn(u64) + Sync),
) -> Result<Vec<&'a Found>> {
    catalog.forget_damage().await?;
    catalog.forget_unpublished(Timestamp(i64::MAX)).await?;
    adopt(catalog, manifest).await?;
    relocate(catalog, found, &Key::from(master_key.bytes)).await?;
    let done = AtomicU64::new(0);
    let count = |more| progress(done.fetch_add(more, Ordering::Relaxed) + more);
    let turns = Semaphore::new(LISTED_AT_ONCE);
    let each = found.iter().map(async |node| {
        let _turn = turns.acquire().await;
        take_in(catalog, node, &count).await
    });
    let listed = try_join_all(each).await?;
    // Only now, so that the blocks of earlier snapshots and deleted objects were not taken for lost writes.
    let alone = Manifest { previous: None, last_wide: None, ..manifest.clone() };
    catalog.announce_snapshot(manifest.id, &alone).await?;
    catalog.drop_snapshots(0..manifest.id).await?;
    while catalog.collect(1000).await? > 0 {}
    catalog.remember(&format!("request/{CENSUS}/0"), ()).await?;
    Ok(found.iter().zip(listed).filter_map(|(node, is_listed)| is_listed.then_some(node)).collect())
}

/// Puts the catalog under a new master key if the old one is lost, and then says how many access keys that cost.
pub(crate) async fn rekey(
    catalog: &Catalog,
    master_key: &MasterKey,
    abandon_encrypted: bool,
) -> Result<Option<u64>> {
    let Some(KeyLoss { objects, access_keys, .. }) = KeyLoss::of(catalog, Some(master_key)).await? else {
        return Ok(None);
    };
    if master_key.supplied {
        return Err(Error::Refused("ANABRANCH_MASTER_KEY is not this cluster's master key".into()));
    }
    if objects > 0 && !abandon_encrypted {
        return Err(Error::Refused(format!(
            "{} encrypted under the master key; set ANABRANCH_MASTER_KEY, or pass --abandon-encrypted to \
             restore the rest",
            counted(objects, "object is", "objects are")
        )));
    }
    replace_master_key(catalog, master_key).await?;
    Ok(Some(access_keys))
}

/// A snapshot is a copy from before its own blocks were written. They are recorded, so that it stays whole until
/// two newer ones are on the nodes.
async fn adopt(catalog: &Catalog, manifest: &Manifest) -> Result<()> {
    let own = manifest.blocks.iter().map(|&(id, length)| {
        let (encrypted, tier) = (manifest.key.is_some(), STANDARD_TIER.into());
        let (bound, layout) = (SizeReason::Floor, Layout::Replicated);
        Block { id, length, encrypted, tier, formula: 0, bound, layout, replicas: Vec::new() }
    });
    Ok(catalog.adopt_snapshot(Snapshot { id: manifest.id, taken: manifest.taken }, own.collect()).await?)
}

async fn relocate(catalog: &Catalog, found: &[Found], master: &Key) -> Result<()> {
    let given = found.iter().map(|node| Ok(returning(node.identity.node, &record_of(master, &node.spec)?)));
    let given = given.collect::<Result<Vec<_>>>()?;
    let relocate = catalog.change_nodes(move |nodes| {
        for given in &given {
            let is_taken = nodes.iter().any(|node| node.name == given.name && node.id != given.id);
            let name = if is_taken { format!("{}-{}", given.name, given.id) } else { given.name.clone() };
            match nodes.iter_mut().find(|node| node.id == given.id) {
                Some(node) if node.state == NodeState::Removed => {}
                Some(node) => {
                    node.location.clone_from(&given.location);
                    node.wrapped_options = given.wrapped_options.clone().or(node.wrapped_options.take());
                }
                // It joined after the snapshot, and may hold replicas that have moved to it since.
                None => nodes.push(Node { name, ..given.clone() }),
            }
        }
        Ok(())
    });
    Ok(relocate.await.map(drop)?)
}

/// Records what a node holds and lacks. Returns whether it could be listed to the end.
async fn take_in(catalog: &Catalog, node: &Found, count: &(dyn Fn(u64) + Sync)) -> Result<bool> {
    let (id, mut after) = (node.identity.node, Some(Default::default()));
    if catalog.nodes().await?.iter().any(|node| node.id == id && node.state == NodeState::Removed) {
        return Ok(false);
    }
    while let Some(cursor) = after {
        let list = async |from, limit| {
            let page = within(BLOCK_PATIENCE, node.store.list(from, limit)).await;
            page.inspect(|page| count(page.len() as u64))
        };
        let Ok(page) = compare_page(catalog, id, cursor, list).await? else { return Ok(false) };
        for (name, _) in page.faults {
            let damaged =
                Replica { node: id, generation: name.generation, state: ReplicaState::Damaged, spare: false };
            catalog.settle_replicas(name.block, vec![damaged]).await?;
        }
        catalog.sweep(id, page.strays).await?;
        after = page.next;
    }
    Ok(true)
}
