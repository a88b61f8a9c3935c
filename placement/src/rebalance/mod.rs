//! Decides which replicas to copy, move and drop, so that each node's read load matches its speed.

mod destination;
mod planner;
mod steering;
mod targets;
mod terms;

use serde::{Deserialize, Serialize};

use self::planner::Planner;
use self::terms::BETA;
pub use destination::Destinations;
pub use terms::{Action, BlockLoad, Cluster, NodeBalance, NodeLoad, Reason, SATURATED, Step, Verdict};

/// The half-life of the loads that plans are made from, in periods. One period alone is too noisy.
pub const HALF_LIFE_PERIODS: u32 = 2;
/// An imbalance that holds up no reader is put down to chance within so many standard errors.
const CHANCE: f64 = 3.0;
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
