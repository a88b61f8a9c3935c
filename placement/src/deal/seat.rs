//! A node's place in a deal.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::NodeId;

/// A node that is up, of the right tier, and has room.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Candidate {
    pub node: NodeId,
    pub zone: u32,
    pub goodness: f64,
    /// The rate that the forecast can depend on, since the blocks will be read later.
    pub read_rate: f64,
    pub write_rate: f64,
    pub read_latency: Duration,
    pub write_latency: Duration,
    pub free: u64,
    pub capacity: u64,
    /// Whether the rates were measured. If not, the node is dealt a large object's blocks as an average one.
    pub measured: bool,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Seat {
    pub(super) candidate: Candidate,
    pub(super) rank: f64,
    pub(super) weight: f64,
    /// Every block that passes this node over lowers what the pool can hold.
    pub(super) needed: bool,
}

pub(crate) fn free_fraction(candidate: &Candidate) -> f64 {
    candidate.free as f64 / candidate.capacity.max(candidate.free).max(1) as f64
}
