//! Moves cold replicas from nodes that are nearly full to those that have room.

use std::collections::BTreeMap;
use std::time::Duration;

use anabranch_catalog::{Block, Catalog, Layout, NodeId, Replica, ReplicaState};
use anabranch_placement::rebalance::Levelling;
use async_trait::async_trait;
use serde_json::json;
use tokio::time::Instant;

use super::job::{About, Job, Scope, Step};
use super::pass::Cursor;
use super::rebalance::shift;
use crate::erasure::standing::beside;
use crate::pool::class::Class;
use crate::pool::member::Member;
use crate::pool::transfer::shape_of;
use crate::report::decisions::amount;
use crate::{Engine, Error, Result};

const LEVEL: &str = "level";
/// A block is cold once it has been neither written nor read for this long.
const COLD_AFTER: Duration = Duration::from_hours(1);
const PAGE: usize = 200;
const STEP_TIME: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_secs(10);
/// After all of a node's replicas have been looked at, it rests so many times as long as that took, and at least a minute.
const REST_FACTOR: u32 = 20;
const LEAST_REST: Duration = Duration::from_mins(1);

#[derive(Default)]
pub(crate) struct Level(BTreeMap<NodeId, Round>);

/// One look at all the replicas of a node.
#[derive(Default)]
struct Round {
    after: Cursor,
    moved: u64,
    /// The time of the pages in which nothing could be moved.
    looked: Duration,
    rests_until: Option<Instant>,
}

#[async_trait]
impl Job for Level {
    fn about(&self) -> About {
        About {
            name: LEVEL,
            description: "Moves cold replicas off nodes that are nearly full",
            scope: Scope::OneGateway,
        }
    }

    async fn step(&mut self, engine: &Engine, catalog: &Catalog) -> Result<Step> {
        let (started, view, mut names) = (Instant::now(), engine.0.pool.view(), Vec::new());
        for (tier, replicas) in &view.cluster.replicas {
            let mut nodes = engine.node_loads(&view, tier);
            // Nobody is to be billed for room that was not needed yet.
            nodes.retain(|node| view.members.get(&node.node).is_some_and(|member| !member.is_metered()));
            let has_choice = nodes.len() > replicas.count;
            let mut levelling = Levelling::new(nodes);
            let full = levelling.full();
            for member in view.up().filter(|member| member.counts_for(tier)) {
                let round = self.0.entry(member.id).or_default();
                if !has_choice || !full.contains(&member.id) {
                    round.end(engine, member, None);
                } else if round.rests_until.is_none_or(|until| until <= started) && may_move(catalog).await? {
                    round.page(engine, catalog, member, &mut levelling).await?;
                    names.push(member.name());
                }
            }
        }
        if names.is_empty() {
            return Ok(Step::idle(POLL));
        }
        // Nothing waits for this, so even an idle disk is left half its time.
        let wait = started.elapsed() * if engine.is_busy() { 9 } else { 1 };
        Ok(Step { wait, doing: Some(format!("Making room on {}", names.join(", "))) })
    }
}

/// While deletes are held, a move would only add a copy. Repairs come first.
async fn may_move(catalog: &Catalog) -> Result<bool> {
    Ok(catalog.safeguards().await?.hold().is_none() && catalog.due_repairs(1).await?.is_empty())
}

impl Round {
    async fn page(
        &mut self,
        engine: &Engine,
        catalog: &Catalog,
        from: &Member,
        nodes: &mut Levelling,
    ) -> Result<()> {
        let (started, now) = (Instant::now(), engine.now().since_epoch());
        let holdings = catalog.holdings(from.id, self.after, PAGE).await?;
        let (heat, of_snapshots) = (engine.pooled_heat().await?, catalog.snapshot_blocks().await?);
        if holdings.is_empty() {
            self.end(engine, from, Some(started + LEAST_REST.max(self.looked * REST_FACTOR)));
        }
        let before = self.moved;
        for held in holdings.iter().take_while(|_| started.elapsed() < STEP_TIME) {
            self.after = (held.block, held.generation);
            let read = heat.blocks.heat(&held.block, now).unwrap_or_default().last_read;
            let used = read.max(Duration::from_millis(held.block.timestamp_ms()));
            if used + COLD_AFTER > now || of_snapshots.contains(&held.block) {
                continue;
            }
            let Some(block) = catalog.blocks(vec![held.block]).await?.pop() else { continue };
            match carry_off(engine, catalog, &block, from.id, nodes).await {
                Err(error @ Error::Catalog(_)) => return Err(error),
                outcome => self.moved += if matches!(outcome, Ok(true)) { block.length } else { 0 },
            }
        }
        self.looked += if self.moved == before { started.elapsed() } else { Duration::ZERO };
        Ok(())
    }

    fn end(&mut self, engine: &Engine, member: &Member, rests_until: Option<Instant>) {
        let Self { moved, .. } = std::mem::replace(self, Self { rests_until, ..Self::default() });
        if moved > 0 {
            let node = member.name();
            let summary =
                format!("Moved {} of cold data off node {node}, which was nearly full", amount(moved as f64));
            engine.decided(LEVEL, summary, json!({ "node": node, "bytes": moved }));
        }
    }
}

/// Returns whether the block has left the node.
async fn carry_off(
    engine: &Engine,
    catalog: &Catalog,
    block: &Block,
    from: NodeId,
    nodes: &mut Levelling,
) -> Result<bool> {
    let (view, stripe) = (engine.0.pool.view(), engine.stripe_of(catalog, block).await?);
    let replicas: Vec<&Replica> = match &stripe {
        Some(stripe) => stripe.shards.iter().flat_map(|shard| &shard.block.replicas).collect(),
        None => block.replicas.iter().collect(),
    };
    let holders: Vec<_> = replicas.iter().filter_map(|replica| view.members.get(&replica.node)).collect();
    // Anything else is in the hands of another job.
    let is_settled = block.layout != Layout::Remnant
        && stripe.as_ref().is_none_or(|stripe| stripe.is_thinned)
        && replicas.iter().all(|replica| replica.state == ReplicaState::Present && !replica.spare)
        && holders.iter().all(|member| member.is_up() && member.counts_for(&block.tier));
    let others: Vec<_> = holders.iter().filter(|it| it.id != from).map(|it| (it.id, it.zone())).collect();
    let to = is_settled.then(|| nodes.destination(from, shape_of(block).stored_length(), &others)).flatten();
    let setbacks = &engine.0.board.setbacks;
    let Some(to) = to.and_then(|to| view.members.get(&to)).filter(|to| setbacks.allow(LEVEL, to)) else {
        return Ok(false);
    };
    let outcome = match block.stripe() {
        None => shift(engine, catalog, block.id, Some(from), Some(to.id)).await,
        Some(stripe) => {
            let moved = async {
                let (mut stripe, _working) = engine.take_stripe(catalog, stripe).await?;
                let place = stripe.shards.iter().position(|shard| shard.block.id == block.id);
                let (Some(place), Some(mut homes)) = (place, engine.verified_homes(catalog, &stripe).await?)
                else {
                    return Ok(false);
                };
                let gathered = engine.gather(&stripe.shards[place].block, Class::BACKGROUND).await?;
                homes[place] =
                    engine.replicate(catalog, block, &gathered, to, true, Class::BACKGROUND).await?;
                engine.0.counts.rebalanced_bytes.add(block.length);
                stripe.shards[place].block.replicas.push(homes[place]);
                let going = beside(&stripe, &homes);
                Ok(catalog.settle_stripe(stripe.id, homes, going, false).await?)
            };
            moved.await
        }
    };
    setbacks.note_copy(LEVEL, to, outcome.as_ref());
    outcome
}
