//! Reclaims the blocks that nothing needs any more.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use anabranch_catalog::{Block, Catalog, Error as CatalogError, Removal, ReplicaState};
use anabranch_nodes::{ReplicaName, StoreError};
use async_trait::async_trait;
use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::json;
use tokio::time::Instant;

use super::copy::Verdict;
use super::job::{About, Job, Scope, Step};
use crate::pool::member::Member;
use crate::pool::transfer::within;
use crate::{Engine, Result};

const COLLECT: &str = "collect";
const BATCH: usize = 256;
/// A node that takes longer is left to finish by itself, and asked again.
const PATIENCE: Duration = Duration::from_secs(30);
/// For this long it is believed that a block's other copies are as they were verified.
const FRESH: Duration = Duration::from_secs(10);
const VERIFIED_AT_ONCE: usize = 8;
const TIMEKEEPING: Duration = Duration::from_mins(1);

#[derive(Default)]
pub(crate) struct Collect {
    kept_time: Option<Instant>,
}

/// What becomes of a replica that is due for deletion.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Fate {
    Deleted,
    /// Its block is short of other copies.
    Spared,
    /// Its node could not say whether it is sound.
    Undecided,
}

#[async_trait]
impl Job for Collect {
    fn about(&self) -> About {
        About {
            name: COLLECT,
            description: "Frees the space of deleted and overwritten objects",
            scope: Scope::OneGateway,
        }
    }

    async fn step(&mut self, engine: &Engine, catalog: &Catalog) -> Result<Step> {
        let (started, view) = (Instant::now(), engine.0.pool.view());
        if self.kept_time.is_none_or(|at| at.elapsed() >= TIMEKEEPING) {
            self.kept_time = Some(started);
            catalog.keep_time().await?;
        }
        let collected = usize::from(catalog.release_deleted().await?) + catalog.collect(BATCH).await?;
        let trimmed = catalog.trim_outbox().await?;
        for (webhook, count) in &trimmed {
            if let Some(webhook) = webhook {
                tracing::warn!(webhook, count, "the oldest events were dropped, since the backlog is full");
            }
        }
        let deleted: usize =
            try_join_all(view.up().map(|member| engine.delete_due(catalog, member))).await?.iter().sum();
        Ok(match collected + deleted + trimmed.iter().filter(|(_, count)| *count as usize > BATCH).count() {
            0 => Step::idle(Duration::from_secs(1)),
            _ => Step::paced(engine, started.elapsed() / 3, "Deleting replicas".into()),
        })
    }
}

impl Engine {
    /// Has a node delete a batch of what the catalog has let go, and returns how many replicas were dealt with.
    pub(crate) async fn delete_due(&self, catalog: &Catalog, member: &Arc<Member>) -> Result<usize> {
        let setbacks = &self.0.board.setbacks;
        if !setbacks.allow(COLLECT, member) || catalog.due_removals(member.id, 1).await?.is_empty() {
            return Ok(0);
        }
        if let failure @ Err(_) = within(PATIENCE, self.look_at_progress(member)).await {
            setbacks.note(COLLECT, member, failure);
            return Ok(0);
        }
        // The look may have shown that the catalog is outdated, and then nothing is due any more.
        let due = catalog.due_removals(member.id, BATCH).await?;
        let fates = self.fates(catalog, member, &due).await?;
        let [doomed, spared] = [Fate::Deleted, Fate::Spared].map(|wanted| {
            due.iter()
                .zip(&fates)
                .filter(|(_, fate)| **fate == wanted)
                .map(|(due, _)| *due)
                .collect::<Vec<_>>()
        });
        let kept = spared.len();
        if kept > 0 {
            catalog.reinstate(member.id, spared).await?;
            let summary =
                format!("Node {} keeps {kept} replicas, since other copies are lacking", member.name());
            self.decided(COLLECT, summary, json!({ "node": member.name() }));
        }
        let names: Vec<_> = doomed.iter().map(name).collect();
        let delete = async { member.call(member.store()?.delete(&names)).await };
        if names.is_empty() && fates.contains(&Fate::Undecided) {
            setbacks.note(COLLECT, member, Err::<(), _>("replicas cannot be read before they are deleted"));
        }
        // A restore must not bring back a catalog that still counts on them. But on disks too full for the log,
        // only deleting makes room, and the changes that wait then are upkeep, which a restore does without.
        if names.is_empty() || !matches!(catalog.flush_log().await, Ok(()) | Err(CatalogError::NoRoomToLog)) {
            return Ok(kept);
        }
        if setbacks.note(COLLECT, member, within(PATIENCE, delete).await).is_none() {
            return Ok(kept);
        }
        catalog.finish_removals(member.id, doomed).await?;
        self.0.counts.deleted_replicas.add(names.len() as u64);
        Ok(kept + names.len())
    }

    /// The other copies of a block can fail while a removal waits, above all for a node that was away.
    async fn fates(&self, catalog: &Catalog, member: &Member, due: &[Removal]) -> Result<Vec<Fate>> {
        let (now, returned) = (self.now(), member.returned());
        let is_stale =
            |due: &Removal| due.verified <= returned || !(now - FRESH..=now).contains(&due.verified);
        let stale = due.iter().filter(|due| is_stale(due)).map(|due| due.block);
        let blocks = catalog.blocks(stale.collect()).await?;
        let each = due.iter().map(async |due| match blocks.iter().find(|block| block.id == due.block) {
            Some(block) => self.fate(catalog, member, block, due).await,
            None => Ok(Fate::Deleted),
        });
        stream::iter(each.collect::<Vec<_>>()).buffered(VERIFIED_AT_ONCE).try_collect().await
    }

    async fn fate(&self, catalog: &Catalog, member: &Member, block: &Block, due: &Removal) -> Result<Fate> {
        // It was queued twice, by a drain and by a check, and has been spared already.
        if block.replicas.iter().any(|kept| (kept.node, kept.generation) == (member.id, due.generation)) {
            return Ok(Fate::Spared);
        }
        let is_whole = match member.verify(name(due)).await {
            Ok(()) => true,
            Err(StoreError::Damaged(_)) => false,
            Err(StoreError::Missing) => return Ok(Fate::Deleted),
            Err(_) => return Ok(Fate::Undecided),
        };
        let stripe = self.stripe_of(catalog, block).await?;
        if let Some(stripe) = stripe.as_ref().filter(|stripe| stripe.parity + 1 >= self.replica_count(block))
            && self.verified_homes(catalog, stripe).await?.is_some()
        {
            return Ok(Fate::Deleted);
        }
        let mut sound = BTreeSet::new();
        for replica in &block.replicas {
            let is_sound = match replica.state {
                ReplicaState::Present => self.examine(catalog, block.id, *replica).await? == Verdict::Sound,
                ReplicaState::Retired if replica.node == member.id => member
                    .verify(ReplicaName { block: block.id, generation: replica.generation })
                    .await
                    .is_ok(),
                _ => false,
            };
            sound.extend(is_sound.then_some(replica.node));
        }
        // A damaged copy is worth its sound frames while there is no whole one.
        let wanted = if block.stripe().is_some() { self.replica_count(block) } else { self.wanted(block) };
        let needed = if is_whole { wanted } else { 1 };
        Ok(if sound.len() >= needed || sound.contains(&member.id) { Fate::Deleted } else { Fate::Spared })
    }
}

fn name(removal: &Removal) -> ReplicaName {
    ReplicaName { block: removal.block, generation: removal.generation }
}
