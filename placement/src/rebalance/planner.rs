//! Works out one period's actions on a model of the cluster, which each action updates.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::chance::Chance;
use super::destination::Destinations;
use super::steering::Steering;
use super::targets::{density, feasible};
use super::terms::{Action, BETA, BlockLoad, Cluster, NodeBalance, NodeLoad, Reason, Step, Verdict};

/// A surplus replica that nobody read for this long is dropped.
const COOLED_AFTER: Duration = Duration::from_secs(3_600);
/// A replica gives up its room only to a block this much hotter for its size, so that the two do not swap back.
const DISPLACEMENT_FACTOR: f64 = 2.0;
/// A full node that draws less than this part of its target plainly holds the wrong blocks.
const STARVED: f64 = 0.5;
const MOST_PAIRINGS: usize = 64;
/// A plan for a saturated cluster aims closer than the tolerance, and does not count on steering this part of a
/// block's load. Readers then have enough choice left to even out their own randomness.
const CLOSE_AIM: f64 = 0.02;
const UNSTEERED: f64 = 0.5;

/// Nodes and blocks are indexes here. Flapping nodes are left out.
pub(super) struct Planner<'a, K> {
    cluster: &'a Cluster<K>,
    nodes: Vec<NodeLoad>,
    target_parts: Vec<f64>,
    steering: Steering,
    chance: Chance,
    /// The part of its target by which a node may be off when the plan is done.
    aim: f64,
    /// Hottest for their size first.
    order: Vec<usize>,
    actions: Vec<Action<K>>,
    transferred: u64,
}

impl<'a, K: Clone> Planner<'a, K> {
    pub(super) fn new(cluster: &'a Cluster<K>) -> Self {
        let nodes: Vec<NodeLoad> = cluster.nodes.iter().filter(|node| !node.flapping).copied().collect();
        let index: BTreeMap<_, _> = nodes.iter().map(|node| node.node).zip(0..).collect();
        // Load that the described blocks do not explain stays where it was measured.
        let measured: f64 = nodes.iter().map(|node| node.load).sum();
        let described: f64 = cluster.blocks.iter().map(|block| block.load).sum();
        let unexplained = (1.0 - described / measured).max(0.0);
        let loads: Vec<f64> = nodes.iter().map(|node| node.load * unexplained).collect();
        let target_parts = feasible(&nodes, &cluster.blocks, &loads, cluster.replicas.max(1));
        let blocks = cluster.blocks.iter().map(|block| {
            (block.load, block.holders.iter().filter_map(|id| index.get(id).copied()).collect())
        });
        let (aim, unsteered) = if cluster.is_saturated() { (CLOSE_AIM, UNSTEERED) } else { (BETA, 0.0) };
        let steering = Steering::new(loads, &target_parts, blocks, unsteered);
        let mut order: Vec<usize> = (0..cluster.blocks.len()).collect();
        order.sort_by(|&a, &b| {
            let (a, b) = (&cluster.blocks[a], &cluster.blocks[b]);
            density(b).total_cmp(&density(a)).then(a.unread_for.cmp(&b.unread_for))
        });
        let chance = Chance::new(cluster);
        Self {
            cluster,
            nodes,
            target_parts,
            steering,
            chance,
            aim,
            order,
            actions: Vec::new(),
            transferred: 0,
        }
    }

    /// The measured loads, beside their targets.
    pub(super) fn measured(&self) -> Vec<NodeBalance> {
        let total: f64 = self.nodes.iter().map(|node| node.load).sum();
        let balance = |(node, part): (&NodeLoad, &f64)| NodeBalance {
            node: node.node,
            load: node.load,
            target: part * total,
        };
        self.nodes.iter().zip(&self.target_parts).map(balance).collect()
    }

    /// Drops the surplus replicas of blocks that cooled, from the nodes with least room.
    pub(super) fn expire_cooled(&mut self) {
        let cluster = self.cluster;
        for (block, cooled) in cluster.blocks.iter().enumerate().filter(|(_, b)| b.unread_for >= COOLED_AFTER)
        {
            while let Some(node) = self
                .holders(block)
                .filter(|&node| self.is_surplus(block, node))
                .min_by_key(|&n| self.nodes[n].free)
            {
                self.apply(block, Some(node), None, Reason::Cooled { unread_for: cooled.unread_for });
            }
        }
    }

    /// Pairs heavy nodes with light ones until all are near their targets.
    pub(super) fn relieve(&mut self) -> Verdict {
        let mut verdict = Verdict::SteeringIsEnough;
        let mut exhausted = BTreeSet::new();
        for _ in 0..MOST_PAIRINGS {
            self.steering.settle();
            let Some((heavy, light)) = self.worst_pair(&exhausted) else { break };
            if self.copy_hottest(heavy, light) {
                verdict = Verdict::Rebalancing;
            } else {
                exhausted.insert((heavy, light));
                if verdict == Verdict::SteeringIsEnough {
                    verdict = Verdict::Constrained;
                }
            }
        }
        verdict
    }

    pub(super) fn into_actions(self) -> Vec<Action<K>> {
        self.actions
    }

    /// One of the two must be past the aim: a new node among many is light while none is heavy. And one must
    /// need the copy, or each burst of requests would cause one.
    fn worst_pair(&self, exhausted: &BTreeSet<(usize, usize)>) -> Option<(usize, usize)> {
        let pressure = |node: usize| self.steering.pressure(node);
        let mut nodes: Vec<usize> =
            (0..self.nodes.len()).filter(|&n| self.steering.targets[n] > 0.0).collect();
        nodes.sort_by(|&a, &b| pressure(a).total_cmp(&pressure(b)));
        let (light, heavy) = nodes.split_at(nodes.partition_point(|&node| pressure(node) < 1.0));
        let mut pairs = light.iter().flat_map(|&light| heavy.iter().rev().map(move |&heavy| (heavy, light)));
        pairs.find(|&(heavy, light)| {
            (pressure(heavy) > 1.0 + self.aim || pressure(light) < 1.0 - self.aim)
                && (self.needs_copies(heavy) || self.needs_copies(light))
                && !exhausted.contains(&(heavy, light))
        })
    }

    /// Whether, after steering, the node falls behind or is further from its target than chance explains.
    fn needs_copies(&self, node: usize) -> bool {
        let NodeBalance { load, target, .. } = self.balance(node);
        self.nodes[node].falls_behind(load) || (load - target).abs() > self.chance.margin(target)
    }

    /// Copies the heavy node's hottest blocks to the light one, and says whether it copied any. The block that
    /// crosses a limit is included: steering gives the new replica no more than it should have.
    fn copy_hottest(&mut self, heavy: usize, light: usize) -> bool {
        let (from, to) = (self.balance(heavy), self.balance(light));
        // Stopping short leaves what is uncertain to the next pairing, which spreads the copies over more nodes.
        let [mut excess, mut deficit] =
            [from, to].map(|node| (node.load - node.target).abs() - self.chance.standard_error(node.target));
        let [busy, spare] =
            [heavy, light].map(|node| self.steering.loads[node] / self.nodes[node].rate.max(1.0));
        let mut copied = false;
        for block in self.order.clone() {
            let share = self.steering.share(block, heavy).unwrap_or(0.0);
            if !self.steering.leans_on(block, heavy) || self.steering.share(block, light).is_some() {
                continue;
            }
            if self.transferred >= self.cluster.most_bytes || !self.make_room(light, block) {
                break;
            }
            let block_load = self.cluster.blocks[block].load;
            self.apply(block, None, Some(light), Reason::Relieve { heavy: from, light: to, block_load });
            copied = true;
            excess -= share / 2.0;
            deficit -= block_load * busy / (busy + spare);
            if excess <= 0.0 || deficit <= 0.0 {
                break;
            }
        }
        copied
    }

    /// Frees room for `incoming` by dropping colder surplus replicas, or else moving colder ones elsewhere.
    /// Does nothing unless that is enough.
    fn make_room(&mut self, node: usize, incoming: usize) -> bool {
        let blocks = &self.cluster.blocks;
        let mut lacking = blocks[incoming].size.saturating_sub(self.nodes[node].free);
        if lacking == 0 {
            return true;
        }
        // Among many blocks that are seldom read, some always look hot and others cold.
        let BlockLoad { load, size, .. } = blocks[incoming];
        let doubt = if self.steering.pressure(node) < STARVED { 0.0 } else { self.chance.margin(load) };
        let sure_density = (load - doubt) / size.max(1) as f64;
        let colder = |&block: &usize| density(&blocks[block]) * DISPLACEMENT_FACTOR < sure_density;
        let held = |&block: &usize| self.steering.share(block, node).is_some();
        let mut victims: Vec<usize> =
            self.order.iter().rev().copied().take_while(colder).filter(held).collect();
        victims.sort_by_key(|&block| !self.is_surplus(block, node));
        let others: Vec<NodeLoad> =
            self.nodes.iter().filter(|n| n.node != self.nodes[node].node).copied().collect();
        let mut destinations = Destinations::new(&others);
        let mut evictions = Vec::new();
        for block in victims {
            if self.is_surplus(block, node) {
                evictions.push((block, None));
            } else if blocks[block].home.is_some() {
                continue;
            } else {
                let staying: Vec<_> =
                    self.holders(block).filter(|&n| n != node).map(|n| self.nodes[n].node).collect();
                let chosen = destinations.choose(blocks[block].size, 0.0, &staying);
                let to = self.nodes.iter().position(|other| Some(other.node) == chosen);
                if to.is_none() || !self.keeps_spread(block, node, to) {
                    continue;
                }
                evictions.push((block, to));
            }
            lacking = lacking.saturating_sub(blocks[block].size);
            if lacking == 0 {
                for (block, to) in evictions {
                    let reason =
                        Reason::MakeRoom { block_load: blocks[block].load, for_load: blocks[incoming].load };
                    self.apply(block, Some(node), to, reason);
                }
                return true;
            }
        }
        false
    }

    fn apply(&mut self, block: usize, from: Option<usize>, to: Option<usize>, reason: Reason) {
        let size = self.cluster.blocks[block].size;
        if let Some(to) = to {
            self.steering.add(block, to);
            self.nodes[to].free = self.nodes[to].free.saturating_sub(size);
            self.transferred += size;
        }
        if let Some(from) = from {
            self.steering.remove(block, from);
            self.nodes[from].free += size;
        }
        let step = match [from, to].map(|node| node.map(|node| self.nodes[node].node)) {
            [Some(from), Some(to)] => Step::Move { from, to },
            [Some(from), None] => Step::Drop { from },
            [None, Some(to)] => Step::Copy { to },
            [None, None] => return,
        };
        self.actions.push(Action { block: self.cluster.blocks[block].block.clone(), size, step, reason });
    }

    fn is_surplus(&self, block: usize, node: usize) -> bool {
        if let Some(home) = self.cluster.blocks[block].home {
            return self.nodes[node].node != home;
        }
        self.holders(block).count() > self.cluster.replicas.max(1) && self.keeps_spread(block, node, None)
    }

    fn keeps_spread(&self, block: usize, from: usize, to: Option<usize>) -> bool {
        let before: BTreeSet<u32> = self.holders(block).map(|node| self.nodes[node].zone).collect();
        let after =
            self.holders(block).filter(|&node| node != from).chain(to).map(|node| self.nodes[node].zone);
        after.collect::<BTreeSet<_>>().len() >= before.len().min(self.cluster.replicas)
    }

    fn holders(&self, block: usize) -> impl Iterator<Item = usize> {
        self.steering.holders(block)
    }

    fn balance(&self, node: usize) -> NodeBalance {
        let Steering { loads, targets, .. } = &self.steering;
        NodeBalance { node: self.nodes[node].node, load: loads[node], target: targets[node] }
    }
}
