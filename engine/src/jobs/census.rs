//! Follows changes in membership: gives up nodes that stay away, finishes drains, and finds the blocks that such a
//! change leaves with too few or too many replicas, or with them in too few zones.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anabranch_catalog::{Block, BlockId, Catalog, Node, NodeId, NodeState};
use async_trait::async_trait;
use futures::{TryStreamExt, stream};
use serde_json::json;
use tokio::time::Instant;

use super::check::{Check, LISTED_AT_ONCE};
use super::job::{About, Job, Scope, Step};
use super::pass::Walk;
use super::replicas::Sorted;
use crate::erasure::standing::unsettled;
use crate::pool::member::Member;
use crate::{Engine, Result};

pub(crate) const CENSUS: &str = "census";
/// The nodes of each zone, as they were at the last census.
const ZONES: &str = "zones";
const PAGE: usize = 500;
/// On PostgreSQL each block takes a few round trips to queue, and a page is one transaction.
const SHARED_PAGE: usize = 50;
/// With so many blocks queued, it leaves repair half the time even without clients.
const FAR_AHEAD: u64 = 4096;
/// A write that was under way can add to a draining node after it has been gone through.
const RECOUNT_DRAINING: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(crate) struct Census {
    recounted: Option<Instant>,
}

#[async_trait]
impl Job for Census {
    fn about(&self) -> About {
        About {
            name: CENSUS,
            description: "Replaces nodes that stay away, and carries out drains",
            scope: Scope::OneGateway,
        }
    }

    async fn step(&mut self, engine: &Engine, catalog: &Catalog) -> Result<Step> {
        let cursors = catalog.values::<BlockId>("census/").await?;
        let recount = cursors.is_empty() && self.recounted.is_none_or(|at| at.elapsed() > RECOUNT_DRAINING);
        let mut adopting = Vec::new();
        for member in engine.0.pool.view().members.values() {
            follow(engine, catalog, member).await?;
            if member.record().adopting && member.is_up() {
                adopting.push(Ok(member.clone()));
            }
            if recount && member.record().state == NodeState::Draining {
                self.recounted = Some(Instant::now());
                engine.request(CENSUS, Some(member.id)).await?;
            }
        }
        stream::iter(adopting)
            .try_for_each_concurrent(
                LISTED_AT_ONCE,
                |member| async move { engine.adopt(catalog, &member).await },
            )
            .await?;
        engine.note_devices().await?;
        follow_zones(engine, catalog).await?;
        let requests = catalog.values::<()>("request/census/").await?;
        for (scope, ()) in &requests {
            catalog.remember(&format!("census/{scope}"), BlockId::nil()).await?;
            catalog.forget(&format!("request/census/{scope}")).await?;
        }
        if !requests.is_empty() {
            return Ok(Step::idle(Duration::ZERO));
        }
        let Some((scope, after)) = cursors.first() else { return Ok(Step::idle(Duration::from_secs(1))) };
        let started = Instant::now();
        match count(engine, catalog, node_of(scope), *after).await? {
            Some(last) => catalog.remember(&format!("census/{scope}"), last).await?,
            None => catalog.forget(&format!("census/{scope}")).await?,
        }
        let is_far_ahead = catalog.backlog().await?.queued() >= FAR_AHEAD;
        let step = Step::paced(engine, started.elapsed(), "Counting replicas".into());
        Ok(Step { wait: step.wait.max(started.elapsed() * u32::from(is_far_ahead)), ..step })
    }
}

/// The nodes whose blocks are still to be gone through. `None` stands for all blocks.
pub(crate) async fn unfinished(catalog: &Catalog) -> Result<Vec<Option<NodeId>>> {
    // In this order, since a request is forgotten only once it has a cursor.
    let requested = catalog.values::<()>("request/census/").await?.into_iter().map(|(scope, ())| scope);
    let begun = catalog.values::<BlockId>("census/").await?.into_iter().map(|(scope, _)| scope);
    Ok(requested.chain(begun).map(|scope| node_of(&scope)).collect())
}

fn node_of(scope: &str) -> Option<NodeId> {
    scope.parse().ok().filter(|node| *node != 0)
}

/// Records that a node is lost, back, or done draining.
async fn follow(engine: &Engine, catalog: &Catalog, member: &Member) -> Result<()> {
    let (Node { id, name, state, lost, usage, .. }, away_for) = (member.record(), member.away_for());
    let is_lost = away_for.is_some_and(|away| lost || away >= engine.0.tuning.replace_after);
    let next = match state {
        NodeState::Draining if usage.items == 0 && !(member.is_up() && catalog.has_removals(id).await?) => {
            NodeState::Drained
        }
        NodeState::Drained if usage.items > 0 => NodeState::Draining,
        state => state,
    };
    let summary = match (is_lost != lost, next) {
        (true, _) if is_lost => format!("Node {name} has stayed away; its replicas are rebuilt elsewhere"),
        (true, _) => format!("Node {name} is back; surplus replicas are dropped"),
        _ if next == state => return Ok(()),
        (_, NodeState::Drained) => format!("Node {name} is drained, and can be removed"),
        _ => format!("Node {name} has replicas that are still needed, and is drained again"),
    };
    let change = catalog.change_nodes(move |nodes| {
        for node in nodes.iter_mut().filter(|node| node.id == id && node.state == state) {
            (node.lost, node.state) = (is_lost, next);
        }
        Ok(())
    });
    // Asked for first, so that a crash between the two loses nothing; it starts only after both.
    engine.request(CENSUS, Some(id)).await?;
    change.await?;
    engine.refresh().await?;
    if lost && !is_lost {
        engine.request(Check::NAME, Some(id)).await?;
    }
    engine.0.board.nodes_changed();
    tracing::warn!("{summary}");
    engine.decided(
        CENSUS,
        summary,
        json!({ "node": name, "away_seconds": away_for.map(|away| away.as_secs()), "replicas": usage.items }),
    );
    Ok(())
}

/// Has every block looked at when the zones have changed, since that may let some be spread further.
async fn follow_zones(engine: &Engine, catalog: &Catalog) -> Result<()> {
    let view = engine.0.pool.view();
    let mut zones: BTreeMap<_, Vec<NodeId>> = BTreeMap::new();
    for member in view.members.values() {
        let tier = member.record().tier;
        if member.counts_for(&tier) {
            zones.entry((tier, member.zone())).or_default().push(member.id);
        }
    }
    // Where each node is a zone of its own, or all are one, no block can be spread any further.
    let matters = zones.len() > 1 && zones.values().any(|nodes| nodes.len() > 1);
    let zones: Vec<_> = zones.into_values().filter(|_| matters).collect();
    if catalog.value::<Vec<Vec<NodeId>>>(ZONES).await?.unwrap_or_default() != zones {
        if matters {
            engine.request(CENSUS, None).await?;
        }
        catalog.remember(ZONES, zones).await?;
    }
    Ok(())
}

/// Queues those of the next blocks, of one node or of all, that are not as they should be. Returns the last one.
async fn count(
    engine: &Engine,
    catalog: &Catalog,
    node: Option<NodeId>,
    after: BlockId,
) -> Result<Option<BlockId>> {
    let page = if catalog.is_shared() { SHARED_PAGE } else { PAGE };
    let ids = match node {
        Some(node) => catalog
            .holdings(node, (after, u64::MAX), page)
            .await?
            .iter()
            .map(|holding| holding.block)
            .collect(),
        None => catalog.block_ids(after, page).await?,
    };
    let (last, view) = (ids.last().copied(), engine.refresh().await?);
    let mut blocks = catalog.blocks(ids).await?;
    let mut queued = Vec::new();
    for stripe in blocks.iter().filter_map(Block::stripe).collect::<BTreeSet<_>>() {
        queued.extend(catalog.stripe(stripe).await?.iter().flat_map(|stripe| unsettled(stripe, &view)));
    }
    blocks.retain(|block| block.stripe().is_none());
    blocks.retain(|block| {
        let Sorted { keepers, going, unused_zones } = Sorted::new(block, &view, engine.wanted(block));
        let regular = keepers.iter().filter(|keeper| !keeper.spare).count();
        regular < engine.wanted(block) || !going.is_empty() || !unused_zones.is_empty()
    });
    queued.extend(blocks.iter().map(|block| block.id));
    if !queued.is_empty() {
        catalog.queue_repairs(queued).await?;
    }
    Ok(last)
}
