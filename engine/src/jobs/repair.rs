//! Brings queued blocks to their replica count: makes new copies, and only then drops those that are damaged,
//! surplus or on a node that is leaving.
//!
//! A copy that was begun and never acknowledged is made again even if it reads back whole: its fsync may have failed.
//!
//! Where gateways share a catalog, those that do not run the jobs assist: they make missing copies, and drop none.

use std::future::pending;
use std::time::Duration;

use anabranch_catalog::{BlockId, Catalog, Hastening, Repair as Queued};
use async_trait::async_trait;
use futures::{TryStreamExt, stream};
use tokio::time::{Instant, sleep};

use super::due::{Due, POLL};
use super::job::{About, Job, Scope, Step};
use super::replicas::{Filled, REPAIR, fill_up};
use crate::{Engine, Error, Result};

const ASSIST: &str = "assist";
const DOING: &str = "Bringing blocks to their replica count";
/// Blocks that are worked on at once for each node that is up, and at most.
const AT_ONCE_A_NODE: usize = 6;
const MOST_AT_ONCE: usize = 128;
/// A page of the queue has so many times as many.
const ROUNDS: usize = 12;
/// Their buffers together take at most this part of the memory budget, unless one alone needs more.
const MEMORY_SHARE: u64 = 4;
/// When a block is tried again after a passing failure, and when only a change among the nodes can help. Such a
/// change makes all of them due at once.
const SOON: Duration = Duration::from_secs(10);
const LATER: Duration = Duration::from_secs(600);
/// A step reads no further page after this long. It is long, since the links fall idle while its last blocks end.
const STEP_TIME: Duration = Duration::from_secs(60);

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
        let is_wanted = || self.hastening.is_none() && !*engine.0.board.nodes_changed.lock();
        let step = work(engine, catalog, Role::Leads, is_wanted).await?;
        Ok(step.unwrap_or(Step::idle(if self.hastening.is_some() { Duration::ZERO } else { POLL })))
    }
}

#[async_trait]
impl Job for Assist {
    fn about(&self) -> About {
        About {
            name: ASSIST,
            description: "Makes missing replicas beside the gateway that runs repair",
            scope: Scope::EveryGateway,
        }
    }

    async fn step(&mut self, engine: &Engine, catalog: &Catalog) -> Result<Step> {
        let is_wanted = || engine.0.board.lead.lock().is_none() && !engine.is_paused(REPAIR);
        let step = if is_wanted() { work(engine, catalog, Role::Assists, is_wanted).await? } else { None };
        Ok(step.unwrap_or(Step::idle(4 * POLL)))
    }
}

/// `None` if nothing is due. It reads further pages of the queue for as long as it `is_wanted`.
async fn work(
    engine: &Engine,
    catalog: &Catalog,
    role: Role,
    is_wanted: impl Fn() -> bool + Sync,
) -> Result<Option<Step>> {
    let (started, view, catalog) = (Instant::now(), engine.0.pool.view(), &catalog.in_background());
    let at_once = (AT_ONCE_A_NODE * view.up().count()).clamp(1, MOST_AT_ONCE);
    let fewest = view.cluster.replicas.values().map(|replicas| replicas.count as u64).min().unwrap_or(0);
    let (short_of, memory) =
        ((role == Role::Assists).then_some(fewest), engine.0.tuning.memory_budget / MEMORY_SHARE);
    let Some(due) = Due::open(catalog, at_once * ROUNDS, short_of, memory).await? else { return Ok(None) };
    let _repairing = engine.0.board.repairing.lock().await;
    let name = if role == Role::Leads { REPAIR } else { ASSIST };
    let is_paused = &|| engine.is_paused(REPAIR) || engine.is_paused(name);
    let goes_on = &|| started.elapsed() < STEP_TIME && is_wanted();
    let groups = stream::try_unfold(due, |mut due| async move {
        Ok::<_, Error>(due.next(is_paused, goes_on).await?.map(|group| (group, due)))
    });
    let all = groups.try_for_each_concurrent(at_once, |(repairs, memory)| async move {
        for repair in repairs {
            carry_out(engine, catalog, repair, role).await?;
        }
        drop(memory);
        Ok(())
    });
    let report = async {
        sleep(POLL).await;
        engine.job_is_working(name, DOING.into()).await;
        pending().await
    };
    tokio::select! {
        biased;
        outcome = all => outcome?,
        () = report => {}
    }
    // It takes no rest, since the nodes' gates hold it back.
    Ok(Some(Step { wait: Duration::ZERO, doing: Some(DOING.into()) }))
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
