//! Each period, holds the nodes' read loads against their targets, and copies, moves and drops replicas.

use std::collections::BTreeSet;
use std::time::Duration;

use anabranch_catalog::{Block, BlockId, Catalog, Layout, NodeId, Replica, ReplicaState};
use anabranch_placement::rebalance;
use anabranch_placement::rebalance::{
    Action, BlockLoad, Cluster, NodeBalance, NodeLoad, Plan, Reason, Step as Move, Verdict,
};
use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::time::Instant;

use super::job::{About, Job, Scope, Step};
use super::replicas::Sorted;
use crate::pool::class::Class;
use crate::pool::transfer::shape_of;
use crate::pool::view::View;
use crate::report::decisions::amount;
use crate::state::control::Heat;
use crate::{Engine, Error, Result};

const REBALANCE: &str = "rebalance";
const HOT_BLOCKS: usize = 2000;
/// Spare replicas looked at in one period, and cold ones of each node that is short of room.
const OTHER_BLOCKS: usize = 1000;
/// The part of the nodes' time that one period's copies may take.
const COPY_SHARE: f64 = 0.1;
const AT_ONCE: usize = 4;

pub(crate) struct Rebalance {
    planned: Instant,
    spares_after: BlockId,
    verdicts: Vec<Verdict>,
}

/// The outcome of the last period, for every gateway to show.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Balance(pub Vec<NodeBalance>);

impl Rebalance {
    pub fn new() -> Self {
        Self { planned: Instant::now(), spares_after: BlockId::nil(), verdicts: Vec::new() }
    }

    /// The blocks that a plan may touch: the hottest, some with spares, and some old ones of nodes short of room.
    async fn blocks(
        &mut self,
        engine: &Engine,
        catalog: &Catalog,
        heat: &Heat,
    ) -> Result<Vec<(String, BlockLoad<BlockId>)>> {
        let now = engine.now().since_epoch();
        let mut ids: BTreeSet<_> =
            heat.blocks.hottest(HOT_BLOCKS, now).into_iter().map(|(block, _)| block).collect();
        for member in
            engine.0.pool.view().up().filter(|member| member.space().free < member.space().capacity / 4)
        {
            ids.extend(
                catalog
                    .holdings(member.id, Default::default(), OTHER_BLOCKS)
                    .await?
                    .iter()
                    .map(|holding| holding.block),
            );
        }
        let spared = catalog.blocks_with_spares(self.spares_after, OTHER_BLOCKS).await?;
        self.spares_after = spared.get(OTHER_BLOCKS - 1).copied().unwrap_or_default();
        ids.extend(spared);
        // Their spares are there for safety, not for speed.
        catalog.snapshot_blocks().await?.iter().for_each(|block| _ = ids.remove(block));
        let mut blocks = catalog.blocks(ids.into_iter().collect()).await?;
        let unthinned = catalog.unthinned(blocks.iter().filter_map(Block::stripe).collect()).await?;
        blocks.retain(|block| {
            block.layout != Layout::Remnant
                && block.stripe().is_none_or(|stripe| !unthinned.contains(&stripe))
        });
        let loads = blocks.into_iter().map(|block| {
            let home = block.stripe().and(block.replicas.iter().min_by_key(|it| it.spare)).map(|it| it.node);
            let heat = heat.blocks.heat(&block.id, now).unwrap_or_default();
            let holders = block
                .replicas
                .iter()
                .filter(|replica| replica.state == ReplicaState::Present)
                .map(|replica| replica.node);
            let size = shape_of(&block).stored_length();
            let unread_for = now.saturating_sub(heat.last_read);
            let holders = holders.collect();
            (block.tier, BlockLoad { block: block.id, size, load: heat.load, unread_for, holders, home })
        });
        Ok(loads.collect())
    }
}

#[async_trait]
impl Job for Rebalance {
    fn about(&self) -> About {
        About {
            name: REBALANCE,
            description: "Moves replicas so that each node's load matches its speed",
            scope: Scope::OneGateway,
        }
    }

    async fn step(&mut self, engine: &Engine, catalog: &Catalog) -> Result<Step> {
        let period = engine.0.tuning.rebalance_period;
        if self.planned.elapsed() < period {
            return Ok(Step::idle(period.saturating_sub(self.planned.elapsed())));
        }
        self.planned = Instant::now();
        let (view, heat) = (engine.0.pool.view(), engine.pooled_heat().await?);
        let mut blocks = self.blocks(engine, catalog, &heat).await?;
        let mut plans = Vec::new();
        for (tier, replicas) in &view.cluster.replicas {
            let now = engine.now().since_epoch();
            let mut nodes = loads(&view, tier, &heat, now);
            // Loads take several periods to decay, but reads that have stopped are no reason to copy.
            let heats: Vec<_> = nodes.iter().filter_map(|node| heat.nodes.heat(&node.node, now)).collect();
            let last_read = heats.iter().map(|heat| heat.last_read).max();
            if last_read.is_none_or(|last| now.saturating_sub(last) > period / 2) {
                nodes.iter_mut().for_each(|node| node.load = 0.0);
            }
            let most_bytes =
                (nodes.iter().map(|node| node.rate).sum::<f64>() * period.as_secs_f64() * COPY_SHARE) as u64;
            let blocks = blocks.extract_if(.., |(other, _)| other == tier).map(|(_, block)| block).collect();
            let requests = heats.iter().map(|heat| heat.requests).sum();
            let cluster = Cluster { nodes, blocks, replicas: replicas.count, requests, most_bytes };
            plans.push((tier, tokio::task::spawn_blocking(move || rebalance::plan(&cluster)).await?));
        }
        let verdicts: Vec<_> = plans.iter().map(|(_, plan)| plan.verdict).collect();
        if verdicts != self.verdicts || verdicts.iter().any(|verdict| *verdict != Verdict::Idle) {
            catalog
                .remember(REBALANCE, Balance(plans.iter().flat_map(|(_, plan)| plan.nodes.clone()).collect()))
                .await?;
        }
        let deadline = Instant::now() + period;
        let before = std::mem::replace(&mut self.verdicts, verdicts);
        for (index, (tier, plan)) in plans.iter().enumerate() {
            if before.get(index).unwrap_or(&Verdict::Idle) != &plan.verdict || !plan.actions.is_empty() {
                let inputs = json!({ "tier": tier, "verdict": plan.verdict, "balance_ratio": plan.balance_ratio, "nodes": plan.nodes });
                engine.decided(REBALANCE, summarise(plan), inputs);
            }
            // Copies may run together, but each waits for the room that the actions before it make.
            let is_copy = |action: &Action<BlockId>| matches!(action.step, Move::Copy { .. });
            for run in plan.actions.chunk_by(|a, b| is_copy(a) && is_copy(b)) {
                let acts: Vec<_> = run.iter().map(|action| act(engine, catalog, action, deadline)).collect();
                stream::iter(acts).buffer_unordered(AT_ONCE).try_collect::<()>().await?;
            }
        }
        Ok(Step::idle(period.saturating_sub(self.planned.elapsed())))
    }
}

impl Engine {
    /// The nodes of a tier that can take a replica now.
    pub(crate) fn node_loads(&self, view: &View, tier: &str) -> Vec<NodeLoad> {
        loads(view, tier, &self.0.control.heat.lock(), self.now().since_epoch())
    }

    /// The loads and targets of the last period.
    pub(crate) async fn balance(&self) -> Result<Balance> {
        Ok(self.0.catalog.value(REBALANCE).await?.unwrap_or_default())
    }

    /// Lets the gateway that rebalances see this one's reads.
    pub(crate) async fn publish_heat(&self) -> Result<()> {
        let heat = self.0.control.heat.lock().clone();
        Ok(self.0.catalog.remember(&format!("heat/{}", self.0.gateway), heat).await?)
    }

    pub(crate) async fn pooled_heat(&self) -> Result<Heat> {
        let mut pooled = self.0.control.heat.lock().clone();
        for gateway in self.other_gateways().await? {
            if let Some(heat) = self.0.catalog.value::<Heat>(&format!("heat/{gateway}")).await? {
                pooled.blocks.merge(&heat.blocks);
                pooled.nodes.merge(&heat.nodes);
            }
        }
        Ok(pooled)
    }
}

fn loads(view: &View, tier: &str, heat: &Heat, now: Duration) -> Vec<NodeLoad> {
    let members = view.up().filter(|member| member.counts_for(tier));
    let each = members.map(|member| {
        let free = member.space().for_clients();
        NodeLoad {
            node: member.id,
            zone: member.zone(),
            rate: member.capacity(),
            load: heat.nodes.heat(&member.id, now).map_or(0.0, |heat| heat.load),
            saturated: member.is_saturated(),
            free,
            capacity: free + member.record().usage.bytes,
            flapping: member.is_flapping(),
        }
    });
    each.collect()
}

/// Carries out one action. One that a node spoils, or that comes after the `deadline`, is left for a later
/// plan, which has newer loads.
async fn act(engine: &Engine, catalog: &Catalog, action: &Action<BlockId>, deadline: Instant) -> Result<()> {
    if Instant::now() >= deadline {
        return Ok(());
    }
    let (from, to) = match action.step {
        Move::Copy { to } => (None, Some(to)),
        Move::Move { from, to } => (Some(from), Some(to)),
        Move::Drop { from } => (Some(from), None),
    };
    let (view, setbacks) = (engine.0.pool.view(), &engine.0.board.setbacks);
    let Some(member) = to.or(from).and_then(|node| view.members.get(&node)) else { return Ok(()) };
    if !setbacks.allow(REBALANCE, member) {
        return Ok(());
    }
    match shift(engine, catalog, action.block, from, to).await {
        Err(error @ Error::Catalog(_)) => return Err(error),
        outcome => {
            setbacks.note_copy(REBALANCE, member, outcome.as_ref());
            if matches!(outcome, Ok(true)) {
                engine.decided(REBALANCE, describe(&view, action), action);
            }
        }
    }
    Ok(())
}

/// Adds a replica `to` one node, then drops that `from` another. Returns whether it did.
pub(super) async fn shift(
    engine: &Engine,
    catalog: &Catalog,
    id: BlockId,
    from: Option<NodeId>,
    to: Option<NodeId>,
) -> Result<bool> {
    let Some(_working) = engine.0.board.work_on(id) else { return Ok(false) };
    let Some(mut block) = catalog.blocks(vec![id]).await?.pop() else { return Ok(false) };
    let (view, mut fresh) = (engine.0.pool.view(), Vec::new());
    if let Some(to) = to {
        let Some(to) = view.members.get(&to).filter(|to| to.space().for_clients() >= block.length) else {
            return Ok(false);
        };
        let gathered = engine.gather(&block, Class::BACKGROUND).await?;
        fresh.push(engine.replicate(catalog, &block, &gathered, to, true, Class::BACKGROUND).await?);
        engine.0.counts.rebalanced_bytes.add(block.length);
        block.replicas.extend(&fresh);
    }
    let Some(from) = from.and_then(|from| view.members.get(&from)) else { return Ok(true) };
    let is_gone = if block.stripe().is_some() {
        engine.drop_spare(catalog, &block, from.id).await?
    } else {
        let going: Vec<Replica> = block.replicas.extract_if(.., |replica| replica.node == from.id).collect();
        let keepers = Sorted::new(&block, &view, engine.wanted(&block)).keepers;
        // Promoted first: should the drop not happen, repair trims what is then surplus.
        catalog.promote_replicas(id, keepers.clone()).await?;
        engine.retire(catalog, &block, &going, &keepers, &fresh).await?
    };
    if is_gone {
        engine.delete_due(catalog, from).await?;
        engine.contact(from).await;
    } else {
        catalog.queue_repairs(vec![id]).await?;
    }
    Ok(is_gone)
}

fn summarise(plan: &Plan<BlockId>) -> String {
    let off = format!("the worst node is {:.0}% off its target load", 100.0 * plan.balance_ratio);
    match plan.verdict {
        Verdict::Idle => "No node is busy enough for its load to matter".into(),
        Verdict::Balanced => format!("The load is balanced: {off}"),
        Verdict::SteeringIsEnough => format!("Reads only have to choose among existing replicas: {off}"),
        Verdict::Rebalancing => {
            format!("{} replicas are copied, moved or dropped: {off}", plan.actions.len())
        }
        Verdict::Constrained => format!("No copy would help or fit, although {off}"),
    }
}

fn describe(view: &View, action: &Action<BlockId>) -> String {
    let (block, size) = (action.block, amount(action.size as f64));
    let what = match action.step {
        Move::Copy { to } => format!("Copied block {block} ({size}) to {}", view.name_of(to)),
        Move::Move { from, to } => {
            format!("Moved block {block} ({size}) from {} to {}", view.name_of(from), view.name_of(to))
        }
        Move::Drop { from } => {
            format!("Dropped a surplus replica of block {block} ({size}) from {}", view.name_of(from))
        }
    };
    let why = match action.reason {
        Reason::Relieve { heavy, .. } => {
            format!(
                "{} serves {}/s against a target of {}/s",
                view.name_of(heavy.node),
                amount(heavy.load),
                amount(heavy.target)
            )
        }
        Reason::MakeRoom { for_load, .. } => {
            format!("the room is needed for a block that is read at {}/s", amount(for_load))
        }
        Reason::Cooled { .. } => "it is no longer read".into(),
    };
    format!("{what}: {why}")
}
