//! Brings queued blocks to their replica count: makes new copies, and only then drops those that are damaged,
//! surplus or on a node that is leaving.
//!
//! A copy that was begun and never acknowledged is made again even if it reads back whole: its fsync may have failed.
//!
//! Where gateways share a catalog, those that do not run the jobs assist: they make missing copies, and drop none.

use std::collections::HashMap;
use std::time::Duration;

use anabranch_catalog::{BlockId, Catalog, Hastening, Repair as Queued};
use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::Instant;

use super::job::{About, Job, Scope, Step};
use super::replicas::{Filled, REPAIR, fill_up};
use crate::state::memory::Budget;
use crate::{Engine, Error, Result};

/// Blocks that are worked on at once for each node that is up, and at most.
const AT_ONCE_A_NODE: usize = 6;
const MOST_AT_ONCE: usize = 128;
/// A step takes so many times as many, so that little of it is spent waiting for its last block.
const ROUNDS: usize = 12;
/// Their buffers together take at most this part of the memory budget, unless one alone needs more.
const MEMORY_SHARE: u64 = 4;
/// When a block is tried again after a passing failure, and when only a change among the nodes can help. Such a
/// change makes all of them due at once.
const SOON: Duration = Duration::from_secs(10);
const LATER: Duration = Duration::from_secs(600);
const POLL: Duration = Duration::from_millis(500);
/// A step begins no further block after this long, so that one with fewer copies does not wait for it.
const STEP_TIME: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(crate) struct Repair {
    hastening: Option<Hastening>,
}

pub(crate) struct Assist;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Leads,
    Assists,
}

#[async_trait]
impl Job for Repair {
    fn about(&self) -> About {
        About {
            name: REPAIR,
            description: "Rebuilds missing and damaged replicas, and drops surplus ones",
            scope: Scope::OneGateway,
        }
    }

    async fn step(&mut self, engine: &Engine, catalog: &Catalog) -> Result<Step> {
        if std::mem::take(&mut *engine.0.board.nodes_changed.lock()) {
            self.hastening = Some(Hastening::default());
        }
        if let Some(from) = self.hastening {
            self.hastening = catalog.hasten_repairs(from).await?;
        }
        let step = work(engine, catalog, Role::Leads).await?;
        Ok(step.unwrap_or(Step::idle(if self.hastening.is_some() { Duration::ZERO } else { POLL })))
    }
}

#[async_trait]
impl Job for Assist {
    fn about(&self) -> About {
        About {
            name: "assist",
            description: "Makes missing replicas beside the gateway that runs repair",
            scope: Scope::EveryGateway,
        }
    }

    async fn step(&mut self, engine: &Engine, catalog: &Catalog) -> Result<Step> {
        let is_wanted = engine.0.board.lead.lock().is_none() && !engine.is_paused(REPAIR);
        let step = if is_wanted { work(engine, catalog, Role::Assists).await? } else { None };
        Ok(step.unwrap_or(Step::idle(4 * POLL)))
    }
}

/// `None` if nothing is due.
async fn work(engine: &Engine, catalog: &Catalog, role: Role) -> Result<Option<Step>> {
    let (started, view, catalog) = (Instant::now(), engine.0.pool.view(), &catalog.in_background());
    let at_once = (AT_ONCE_A_NODE * view.up().count()).clamp(1, MOST_AT_ONCE);
    let fewest = view.cluster.replicas.values().map(|replicas| replicas.count as u64).min().unwrap_or(0);
    let due = match role {
        Role::Leads if !catalog.is_shared() => catalog.due_repairs(at_once * ROUNDS).await?,
        Role::Leads => catalog.claim_repairs(at_once * ROUNDS, None).await?,
        Role::Assists => catalog.claim_repairs(at_once * ROUNDS, Some(fewest)).await?,
    };
    if due.is_empty() {
        return Ok(None);
    }
    let _repairing = engine.0.board.repairing.lock().await;
    let memory = &Budget::new(engine.0.tuning.memory_budget / MEMORY_SHARE);
    let is_urgent = due.iter().any(|repair| repair.copies <= 1);
    let groups = stream::iter(grouped(catalog, due).await?).map(|(bytes, repairs)| async move {
        let _turn = memory.wait_for(bytes).await;
        if started.elapsed() >= STEP_TIME {
            return Ok(repairs);
        }
        for repair in repairs {
            carry_out(engine, catalog, repair, role).await?;
        }
        Ok::<_, Error>(Vec::new())
    });
    let left: Vec<_> = groups.buffer_unordered(at_once).try_concat().await?;
    if catalog.is_shared() && !left.is_empty() {
        catalog.return_repairs(left).await?;
    }
    // The nodes' gates hold repair back too, so it rests far less than a scrub does.
    let worked = if is_urgent { Duration::ZERO } else { started.elapsed().min(SOON) / 60 };
    Ok(Some(Step::paced(engine, worked, "Bringing blocks to their replica count".into())))
}

/// Repairs that have to follow each other, since their blocks share a stripe, with the memory that one may need.
async fn grouped(catalog: &Catalog, due: Vec<Queued>) -> Result<Vec<(u64, Vec<Queued>)>> {
    let blocks = catalog.blocks(due.iter().map(|repair| repair.block).collect()).await?;
    let blocks: HashMap<_, _> = blocks.iter().map(|block| (block.id, block)).collect();
    let (mut groups, mut places) = (Vec::<(u64, Vec<Queued>)>::new(), HashMap::new());
    for repair in due {
        let (length, stripe) =
            blocks.get(&repair.block).map_or((0, None), |block| (block.length, block.stripe()));
        let place = stripe.map_or(groups.len(), |stripe| *places.entry(stripe).or_insert(groups.len()));
        match groups.get_mut(place) {
            Some((_, repairs)) => repairs.push(repair),
            // A copy is read and put together. A shard is rebuilt from several others.
            None => groups.push((length * if stripe.is_some() { 8 } else { 2 }, vec![repair])),
        }
    }
    Ok(groups)
}

async fn carry_out(engine: &Engine, catalog: &Catalog, repair: Queued, role: Role) -> Result<()> {
    let retry = match reconcile(engine, catalog, repair.block, role).await {
        Ok(retry) => retry,
        Err(error @ Error::Catalog(_)) => return Err(error),
        Err(error) => {
            tracing::debug!(%error, "a repair is put off");
            Some(if matches!(error, Error::Damaged(_) | Error::Full) { LATER } else { SOON })
        }
    };
    Ok(catalog.finish_repair(repair, retry.map(|retry| engine.now() + retry)).await?)
}

/// Returns when to try again, if the block is not yet as it should be.
async fn reconcile(engine: &Engine, catalog: &Catalog, id: BlockId, role: Role) -> Result<Option<Duration>> {
    let Some(working) = engine.0.board.work_on(id) else { return Ok(Some(SOON)) };
    let Some(mut block) = catalog.blocks(vec![id]).await?.pop() else { return Ok(None) };
    if let Some(stripe) = block.stripe() {
        drop(working);
        if role == Role::Assists {
            return Ok(Some(Duration::ZERO));
        }
        return engine.mend_stripe(catalog, stripe).await.map(|()| None);
    }
    let wanted = engine.wanted(&block);
    let Filled { sorted, fresh, was_refused } = fill_up(engine, catalog, &mut block, wanted).await?;
    let promoted: Vec<_> = sorted.keepers.iter().filter(|keeper| keeper.spare).copied().collect();
    if role == Role::Assists && !(promoted.is_empty() && sorted.going.is_empty()) {
        // It has its copies now, so only the gateway that leads will claim it.
        return Ok(Some(POLL));
    }
    if !promoted.is_empty() {
        catalog.promote_replicas(id, promoted).await?;
    }
    let is_done = sorted.going.is_empty()
        || engine.retire(catalog, &block, &sorted.going, &sorted.keepers, &fresh).await?;
    let spreading = (!sorted.unused_zones.is_empty()).then_some(if was_refused { SOON } else { LATER });
    Ok((!is_done).then_some(SOON).or(spreading))
}
