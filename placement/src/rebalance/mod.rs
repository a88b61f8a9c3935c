//! Decides which replicas to copy, move and drop, so that each node's read load matches its speed.

mod chance;
mod destination;
mod level;
mod planner;
mod steering;
mod targets;
mod terms;

use serde::{Deserialize, Serialize};

use self::chance::Chance;
use self::planner::Planner;
use self::terms::BETA;
pub use destination::Destinations;
pub use level::Levelling;
pub use terms::{Action, BlockLoad, Cluster, NodeBalance, NodeLoad, Reason, SATURATED, Step, Verdict};

/// The half-life of the loads that plans are made from, in periods. One period alone is too noisy.
pub const HALF_LIFE_PERIODS: u32 = 2;
/// While the busiest node uses less of its rate than this, no reader waits for the imbalance.
const IDLE_UTILISATION: f64 = 0.2;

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

/// Plans one period. No action takes a block below the replica count, or narrows its spread over zones.
pub fn plan<K: Clone>(cluster: &Cluster<K>) -> Plan<K> {
    let mut planner = Planner::new(cluster);
    let nodes = planner.measured();
    let balance_ratio = balance_ratio(&nodes);
    planner.expire_cooled();
    let verdict =
        if cluster.nodes.iter().all(|node| node.flapping || node.load <= IDLE_UTILISATION * node.rate) {
            Verdict::Idle
        } else if balance_ratio <= BETA || is_chance(cluster, &nodes) {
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

/// Whether so few requests could have fallen this unevenly on nodes that are in balance, and all keep up.
fn is_chance<K>(cluster: &Cluster<K>, nodes: &[NodeBalance]) -> bool {
    let chance = Chance::new(cluster);
    let is_near = |node: &NodeBalance| {
        (node.load - node.target).abs() <= chance.margin(node.target).max(BETA * node.target)
    };
    nodes.iter().filter(|node| node.target > 0.0).all(is_near)
        && !cluster.nodes.iter().any(|node| node.falls_behind(node.load))
}

#[cfg(test)]
mod tests;
