//! What a plan is made from, and what it is made of.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::NodeId;

/// A node that has been busy with reads for more than this part of its time is saturated.
pub const SATURATED: f64 = 0.9;
/// A node is heavy or light when its load is off its target by more than this part of it.
pub(crate) const BETA: f64 = 0.05;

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
    /// For a coded block, the holder that its stripe counts on. That replica stays, and all others are surplus.
    pub home: Option<NodeId>,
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

impl NodeLoad {
    /// Whether readers wait for it now, and their queue would grow under `load`.
    pub(super) fn falls_behind(&self, load: f64) -> bool {
        self.saturated && !self.flapping && load > self.rate
    }
}

impl<K> Cluster<K> {
    pub(super) fn is_saturated(&self) -> bool {
        self.nodes.iter().any(|node| node.saturated && !node.flapping)
    }
}
