//! Makes a catalog of the best snapshot and the commit log that the nodes hold.

use std::path::Path;

use anabranch_catalog::{Catalog, Cluster, Node, NodeState};
use anabranch_config::{NodeSpec, STANDARD_TIER, counted};
use futures::future::join_all;

use super::choice::{candidates, describe, doubt};
use super::fetch::{Found, download, find};
use super::files::remove_draft;
use super::replay::{Caught, catch_up, unheard};
use super::request::{RESTORED_ROT, Restore, RestoreStep, Restored};
use super::revive::{rekey, revive};
use crate::log::read::last_in;
use crate::log::vet::beyond_lineage;
use crate::membership::epoch::Seen;
use crate::membership::refresh::spec_of;
use crate::operator::master::count_locked_out;
use crate::pool::notes::Manifest;
use crate::{Error, Key, Result};

/// The nodes that have been asked.
#[derive(Default)]
struct Survey {
    found: Vec<Found>,
    silent: Vec<NodeSpec>,
    /// Why they are.
    reasons: String,
}

pub(crate) async fn rebuild(restore: &Restore, draft: &Path) -> Result<Restored> {
    let mut survey = Survey::default();
    survey.add_named(restore).await?;
    loop {
        let (manifest, passed_over) = fetch_best(restore, &survey, draft).await?;
        let (master, report) = (Key::from(restore.master_key.bytes), &restore.progress);
        let replaying = |done, total| report(RestoreStep::Replaying, done, total);
        let caught = match restore.without_log {
            true => Caught::nothing(&manifest),
            false => catch_up(draft, &survey.found, &manifest, &master, &replaying).await?,
        };
        let catalog = Catalog::sqlite(draft.into(), restore.options.clone()).await?;
        let restored = async {
            // Further nodes may know a newer snapshot, have the blocks of one that was passed over, or more of the log.
            let has_grown = survey.add_recorded(restore, catalog.nodes().await?).await?;
            let best = candidates(&survey.found, restore.snapshot)?.first().map(|best| best.id);
            if has_grown
                && (best != Some(manifest.id) || caught.shortfall(&survey.found, &manifest).is_some())
            {
                return Ok(None);
            }
            finish(restore, &survey, &catalog, &manifest, &caught, passed_over).await.map(Some)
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
        let downloading = |done| (restore.progress)(RestoreStep::Downloading, done, manifest.size());
        match download(&survey.found, &manifest, &restore.master_key, draft, &downloading).await {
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
    caught: &Caught,
    passed_over: Option<String>,
) -> Result<Restored> {
    let (cluster, pool) = tokio::try_join!(Cluster::load(catalog), catalog.nodes())?;
    let (found, master) = (&survey.found, Key::from(restore.master_key.bytes));
    let newer = found
        .iter()
        .flat_map(|node| &node.manifest)
        .find(|other| other.covers(manifest) && !manifest.covers(other) && !caught.includes(manifest, other));
    let unheard = match caught.was_on {
        true => unheard(&*restore.connector, &master, found, (&cluster, &pool)).await,
        false => None,
    };
    let doubt = newer
        .map(|newer| passed_over.unwrap_or_else(|| format!("the {} is newer", describe(newer))))
        .or_else(|| doubt(found, &survey.silent, &pool, cluster.replicas_in(STANDARD_TIER).unwrap_or(1)))
        .or_else(|| caught.shortfall(found, manifest))
        .or_else(|| {
            let mut noted =
                found.iter().filter(|node| caught.was_on && node.progress.epoch == manifest.epoch);
            let has_more = noted.any(|node| node.progress.joins > cluster.joins);
            has_more.then(|| "nodes have joined that were not found; name them with --node".into())
        })
        .or_else(|| {
            let node = found
                .iter()
                .find(|node| beyond_lineage(node.segments(), &cluster, node.identity.node) > 0)?;
            Some(format!(
                "{} has commits of an earlier catalog, which this one was restored without; to get those \
                 instead, choose a snapshot of that catalog with --snapshot",
                node.spec.location
            ))
        })
        .or_else(|| unheard.as_ref().filter(|it| it.is_grave).map(|it| it.reason.clone()));
    if let Some(doubt) = doubt.as_ref().filter(|_| !restore.accept_lost_writes) {
        let with_log = match caught.records {
            0 => String::new(),
            records => format!(" and {} of the commit log", counted(records, "record", "records")),
        };
        return Err(Error::Refused(format!(
            "{doubt}{}. Bring back any nodes that are away, and name those that have moved. To restore the \
             {}{with_log} all the same, and lose whatever was written after that, pass --accept-lost-writes",
            survey.reasons,
            describe(manifest)
        )));
    }
    (restore.progress)(RestoreStep::Checking, 0, 0);
    if let Some(damage) = catalog.audit(None).await?.damage {
        return Err(Error::Damaged(format!(
            "the catalog in the {} is damaged: {damage}; choose an earlier one with --snapshot",
            describe(manifest)
        )));
    }
    let dropped_keys = rekey(catalog, &restore.master_key, restore.abandon_encrypted).await?;
    let random = (restore.seed ^ (restore.seed >> 64)) as u64;
    let mut seen = Seen::default();
    seen.record(manifest.epoch, caught.sequence);
    seen.listed = found.iter().map(|node| node.identity.node).collect();
    for node in found {
        seen.epoch(node.identity.epoch);
        node.manifest.iter().flat_map(Manifest::kept).for_each(|note| seen.snapshot(note.epoch, note.id));
        node.segments().iter().for_each(|segment| seen.record(segment.name.epoch, last_in([segment])));
    }
    seen.surpass(catalog, random, caught.was_on && doubt.is_none()).await?;
    let total = pool.iter().map(|node| node.usage.items).sum();
    let listing = |done: u64| (restore.progress)(RestoreStep::Listing, done.min(total), total);
    let listed = revive(catalog, manifest, found, &restore.master_key, &listing).await?;
    if caught.differs {
        catalog.record_damage(RESTORED_ROT.into()).await?;
    }
    let listed: Vec<_> = listed.iter().map(|node| node.identity.node).collect();
    let mut unreachable = catalog.nodes().await?;
    unreachable.retain(|node| node.state != NodeState::Removed && !listed.contains(&node.id));
    let locations = survey.found.iter().map(|node| node.spec.location.clone());
    Ok(Restored {
        taken: caught.time.unwrap_or(manifest.taken),
        replayed: caught.records,
        log_was_off: caught.was_off(found, manifest),
        differs_from_lost: caught.differs,
        buckets: catalog.buckets(None).await?.len(),
        objects: catalog.bucket_usage().await?.values().map(|usage| usage.items).sum(),
        quarantined: catalog.quarantined().await?.items,
        unreachable: unreachable.into_iter().map(|node| node.name).collect(),
        unnamed: locations.filter(|at| restore.nodes.iter().all(|named| named.location != *at)).collect(),
        locked_out: count_locked_out(catalog, &master).await?,
        missing_blocks: catalog.blocks_beyond(listed).await?,
        doubt: doubt.or(unheard.map(|it| it.reason)),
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
