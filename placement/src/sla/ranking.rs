//! A profile's ranking of nodes for one request.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Direction;
use crate::NodeId;

/// The formula counts in megabytes.
const MEGA: f64 = 1e6;

/// k1 to k9. The controller changes only the first two, the preference for fast nodes in reads and writes.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Coefficients(pub [f64; 9]);

/// What a node can do, and what it is doing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct NodeUse {
    pub node: NodeId,
    pub read_max: f64,
    pub read_now: f64,
    pub write_max: f64,
    pub write_now: f64,
    /// Operations a second.
    pub iops: f64,
    /// Set for a node of an archive tier.
    pub cold: Option<Cold>,
}

/// The cost of reading from an archive.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Cold {
    pub rate: f64,
    pub latency: Duration,
}

impl Default for Coefficients {
    fn default() -> Self {
        Self([1.0; 9])
    }
}

impl Coefficients {
    /// Higher is better.
    pub fn rank(&self, direction: Direction, bytes: u64, node: &NodeUse) -> f64 {
        let [k1, k2, k3, k4, k5, k6, k7, k8, k9] = self.0;
        let size = bytes as f64 / MEGA;
        let load = node.read_now / node.read_max.max(1.0) + node.write_now / node.write_max.max(1.0);
        let recall =
            |cold: Cold| (k5 * bytes as f64 / cold.rate.max(1.0) + k6 * cold.latency.as_secs_f64()) * k7;
        let merit = match direction {
            Direction::Read => {
                (k1 * node.read_max - k3 * node.read_now) / MEGA * size - node.cold.map_or(0.0, recall)
            }
            Direction::Write => (k2 * node.write_max - k4 * node.write_now) / MEGA * size,
        };
        merit - k8 * load - k9 * node.iops
    }
}
