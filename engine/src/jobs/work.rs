//! What each job has left to do, from running totals alone.

use std::time::Duration;

use anabranch_catalog::{Catalog, NodeId, NodeState};
use anabranch_config::STANDARD_TIER;
use tokio::time::Instant;

use super::census::{CENSUS, unfinished};
use super::check::Check;
use super::pass::{Pass, Walk};
use super::replicas::REPAIR;
use super::scrub::Scrub;
use crate::erasure::regroup::ERASURE;
use crate::pool::view::View;
use crate::state::progress::ProgressUnit;
use crate::{Engine, Result};

/// Coding counts as under way across this long a search for more to code.
const CODING_GAP: Duration = Duration::from_secs(10);

/// Something that goes at a pace of its own: all of a job's work, or that on one node.
pub(crate) struct Work {
    pub job: &'static str,
    pub node: Option<NodeId>,
    pub unit: ProgressUnit,
    pub left: u64,
    /// `None` if it is not counted, and must be told from how `left` shrinks.
    pub done: Option<u64>,
    /// Some of what is left may never be done.
    pub at_most: bool,
    /// It is paused, or not all of it has been found, so its pace says nothing of its end.
    pub is_unsteady: bool,
}

#[derive(Default)]
pub(crate) struct Survey {
    /// When the erasure job was last seen at work.
    coded: Option<Instant>,
}

/// The value that has the bytes which a node held when its drain began.
pub(crate) fn drain_start(node: NodeId) -> String {
    format!("drain/{node}")
}

impl Work {
    fn new(engine: &Engine, job: &'static str, unit: ProgressUnit, left: u64) -> Self {
        Self { job, node: None, unit, left, done: None, at_most: false, is_unsteady: engine.is_paused(job) }
    }
}

impl Survey {
    pub async fn take(&mut self, engine: &Engine, catalog: &Catalog) -> Result<Vec<Work>> {
        let view = engine.0.pool.view();
        let mut all = drains(engine, catalog, &view).await?;
        all.extend(repair(engine, catalog, &view).await?);
        all.extend(passes::<Check>(engine, catalog, &view).await?);
        all.extend(passes::<Scrub>(engine, catalog, &view).await?);
        all.extend(self.coding(engine, catalog, &view).await?);
        Ok(all)
    }

    async fn coding(&mut self, engine: &Engine, catalog: &Catalog, view: &View) -> Result<Option<Work>> {
        if engine.0.board.reports.lock().get(ERASURE).is_some_and(|report| report.doing.is_some()) {
            self.coded = Some(Instant::now());
        }
        if self.coded.is_none_or(|at| at.elapsed() > CODING_GAP) {
            return Ok(None);
        }
        let (coded, is_on) = (catalog.coded().await?.bytes, view.cluster.erasure);
        let left = if is_on {
            // No total tells cool blocks from those that are still read. Objects that share blocks take less room.
            let objects: u64 = catalog.bucket_usage().await?.values().map(|usage| usage.bytes).sum();
            let stored: u64 = view.members.values().map(|member| member.record().usage.bytes).sum();
            let replicas = view.cluster.replicas_in(STANDARD_TIER).unwrap_or(1).max(1) as u64;
            objects.saturating_sub(coded).min(stored / replicas)
        } else {
            coded
        };
        Ok((left > 0)
            .then(|| Work { at_most: is_on, ..Work::new(engine, ERASURE, ProgressUnit::Bytes, left) }))
    }
}

async fn repair(engine: &Engine, catalog: &Catalog, view: &View) -> Result<Option<Work>> {
    // A busy store always has some blocks queued whose copies are on their way. They are no work yet.
    if engine.0.board.repairing.try_lock().is_ok() && catalog.due_repairs(1).await?.is_empty() {
        return Ok(None);
    }
    let mut work = Work::new(engine, REPAIR, ProgressUnit::Blocks, catalog.backlog().await?.queued());
    // A draining node is counted over and over, which finds little that is new.
    let is_draining = |node: Option<NodeId>| {
        let member = node.and_then(|node| view.members.get(&node));
        member.is_some_and(|member| member.record().state == NodeState::Draining)
    };
    work.is_unsteady |= !unfinished(catalog).await?.into_iter().all(is_draining);
    Ok(Some(work).filter(|work| work.left > 0))
}

async fn drains(engine: &Engine, catalog: &Catalog, view: &View) -> Result<Vec<Work>> {
    let mut drains = Vec::new();
    for node in view.members.values().map(|member| member.record()) {
        if node.state == NodeState::Draining {
            let (start, left) = (catalog.value::<u64>(&drain_start(node.id)).await?, node.usage.bytes);
            drains.push(Work {
                node: Some(node.id),
                done: start.map(|start| start.saturating_sub(left)),
                // It is repair that moves the replicas.
                is_unsteady: engine.is_paused(REPAIR),
                ..Work::new(engine, CENSUS, ProgressUnit::Bytes, left)
            });
        }
    }
    Ok(drains)
}

/// The passes that are under way, and those that have ended since the first of them began.
async fn passes<W: Walk>(engine: &Engine, catalog: &Catalog, view: &View) -> Result<Vec<Work>> {
    let passes = Pass::all::<W>(catalog).await?;
    let tallied = view.up().filter_map(|member| {
        let pass = passes.get(&member.id.to_string())?;
        Some((member, pass, pass.tally?))
    });
    let tallied: Vec<_> = tallied.collect();
    let under_way = tallied.iter().filter(|(_, pass, _)| pass.after.is_some());
    let Some(first) = under_way.map(|(.., tally)| tally.began).min() else { return Ok(Vec::new()) };
    let each = tallied.iter().filter_map(|(member, pass, tally)| {
        let usage = member.record().usage;
        let held = if W::UNIT == ProgressUnit::Bytes { usage.bytes } else { usage.items };
        let left = match pass.after {
            // What was deleted behind the pass has been counted, and is no longer held.
            Some(_) => held.saturating_sub(tally.covered).max(1),
            None if pass.finished? >= first => 0,
            None => return None,
        };
        let work = Work::new(engine, W::NAME, W::UNIT, left);
        Some(Work { node: Some(member.id), done: Some(tally.covered), ..work })
    });
    Ok(each.collect())
}
