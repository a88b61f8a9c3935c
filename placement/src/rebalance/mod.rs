//! Decides which replicas to copy, move and drop, so that each node's read load matches its speed.

mod destination;
mod planner;
mod steering;
mod targets;

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::NodeId;
pub use destination::Destinations;
use planner::Planner;

/// The half-life of the loads that plans are made from, in periods. One period alone is too noisy.
pub const HALF_LIFE_PERIODS: u32 = 2;
/// A node that has been busy with reads for more than this part of its time is saturated.
pub const SATURATED: f64 = 0.9;

/// A node is heavy or light when its load is off its target by more than this part of it.
const BETA: f64 = 0.05;
/// An imbalance that holds up no reader is put down to chance within so many standard errors.
const CHANCE: f64 = 3.0;
/// While the busiest node uses less of its rate than this, no reader waits for the imbalance.
const IDLE_UTILISATION: f64 = 0.2;

/// The nodes of one tier that are up, and the blocks that matter.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Cluster<K> {
    pub nodes: Vec<NodeLoad>,
    /// The hottest blocks, those with surplus replicas, and some cold ones of each node that is short of room.
    pub blocks: Vec<BlockLoad<K>>,
    pub replicas: usize,
    /// The requests behind the nodes' loads, decayed as those are.
    pub requests: f64,
    /// The plan stops adding copies once it transfers this much.
    pub most_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct NodeLoad {
    pub node: NodeId,
    pub zone: u32,
    /// The forecast read rate.
    pub rate: f64,
    /// The bytes a second that it has been serving.
    pub load: f64,
    /// See [`SATURATED`].
    pub saturated: bool,
    /// Bytes that it may still take.
    pub free: u64,
    /// Bytes that it could hold if all its blocks were moved away.
    pub capacity: u64,
    /// Nothing is moved to, from or on account of a node that keeps going down.
    pub flapping: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct BlockLoad<K> {
    pub block: K,
    pub size: u64,
    /// Bytes a second, over all its replicas.
    pub load: f64,
    /// The time since it was last read.
    pub unread_for: Duration,
    /// Holders that are not among the cluster's nodes count for nothing.
    pub holders: Vec<NodeId>,
}

/// One period's decision.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Plan<K> {
    pub verdict: Verdict,
    /// The largest `|target - load| / target`, of the measured loads.
    pub balance_ratio: f64,
    pub nodes: Vec<NodeBalance>,
    /// To be done in order: a copy may need the room that an earlier action makes.
    pub actions: Vec<Action<K>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Idle,
    Balanced,
    /// The replicas are where they should be; reads only have to choose among them.
    SteeringIsEnough,
    Rebalancing,
    /// Out of balance, but no copy would help or fit.
    Constrained,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct NodeBalance {
    pub node: NodeId,
    pub load: f64,
    /// Its share of the load by rate, or what it can draw if it is too small for that.
    pub target: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Action<K> {
    pub block: K,
    pub size: u64,
    pub step: Step,
    pub reason: Reason,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Step {
    Copy {
        to: NodeId,
    },
    /// Copy, and only then drop.
    Move {
        from: NodeId,
        to: NodeId,
    },
    Drop {
        from: NodeId,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    /// The loads are those left after the best steering of reads.
    Relieve {
        heavy: NodeBalance,
        light: NodeBalance,
        block_load: f64,
    },
    MakeRoom {
        block_load: f64,
        for_load: f64,
    },
    Cooled {
        unread_for: Duration,
    },
}

/// Plans one period. No action takes a block below the replica count, or narrows its spread over zones.
pub fn plan<K: Clone>(cluster: &Cluster<K>) -> Plan<K> {
    let mut planner = Planner::new(cluster);
    let nodes = planner.measured();
    let balance_ratio = balance_ratio(&nodes);
    planner.expire_cooled();
    let verdict =
        if cluster.nodes.iter().all(|node| node.flapping || node.load <= IDLE_UTILISATION * node.rate) {
            Verdict::Idle
        } else if balance_ratio <= BETA || (!cluster.is_saturated() && is_chance(&nodes, cluster.requests)) {
            Verdict::Balanced
        } else {
            planner.relieve()
        };
    Plan { verdict, balance_ratio, nodes, actions: planner.into_actions() }
}

/// The largest `|target - load| / target`.
pub fn balance_ratio(nodes: &[NodeBalance]) -> f64 {
    let targeted = nodes.iter().filter(|node| node.target > 0.0);
    targeted.map(|node| (node.target - node.load).abs() / node.target).fold(0.0, f64::max)
}

impl<K> Cluster<K> {
    fn is_saturated(&self) -> bool {
        self.nodes.iter().any(|node| node.saturated && !node.flapping)
    }
}

/// Whether so few `requests` could have fallen this unevenly on nodes that are in balance.
fn is_chance(nodes: &[NodeBalance], requests: f64) -> bool {
    let total: f64 = nodes.iter().map(|node| node.target).sum();
    nodes.iter().filter(|node| node.target > 0.0).all(|node| {
        // A decayed count of random arrivals has half the variance of a plain one.
        let standard_error = (2.0 * requests * node.target / total).sqrt().recip();
        (node.load / node.target - 1.0).abs() <= BETA.max(CHANCE * standard_error)
    })
}

#[cfg(test)]
mod tests;
