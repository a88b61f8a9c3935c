//! What holds for the whole cluster.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::nodes::{Node, NodeState};
use crate::drivers::sql::Tx;
use crate::rows::meta;
use crate::{NodeId, Result};

pub(crate) const NAME: &str = "cluster";
const DEFAULT_REPLICAS: usize = 3;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Cluster {
    pub id: String,
    /// A key wrapped by the master key, by which a wrong master key is told.
    pub key_check: String,
    /// Whether the operator has supplied or exported the master key.
    pub key_held: bool,
    /// By tier.
    pub replicas: BTreeMap<String, ReplicaCount>,
    /// Jobs and controllers.
    pub paused: BTreeSet<String>,
    /// The fewest copies with which a write is acknowledged while nodes are away. `None` for a majority.
    pub min_copies: Option<usize>,
    /// Whether blocks that have cooled are erasure coded.
    pub erasure: bool,
    /// How long a block must have gone unread for that. `None` for the default.
    pub code_after: Option<Duration>,
    /// Nodes refuse changes from a lower one. A restore raises it, and so does accepting an outdated catalog.
    pub epoch: u64,
    /// For each earlier epoch, the id of its last snapshot that this catalog continues or has given up.
    pub lineage: BTreeMap<u64, i64>,
    /// The same for the commit log: the last sequence number of each earlier epoch.
    pub log_lineage: BTreeMap<u64, u64>,
    /// How many nodes have ever joined, and those of which the older nodes have yet to be told.
    pub joins: u64,
    pub strangers: BTreeSet<NodeId>,
    /// The nodes whose logs the last restore has read.
    pub log_listed: BTreeSet<NodeId>,
    /// Set by a restore that was sure of itself: if the log has grown by the first start, it is restored again.
    pub catches_up: bool,
    /// The higher epoch that a node has shown.
    pub superseded: Option<u64>,
    /// Set by the operator: the next start makes this catalog the current one.
    pub take_over: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct ReplicaCount {
    pub count: usize,
    /// Set by the operator, so it does not rise with the number of nodes.
    pub chosen: bool,
}

impl Cluster {
    pub fn replicas_in(&self, tier: &str) -> Option<usize> {
        self.replicas.get(tier).map(|replicas| replicas.count)
    }

    /// Raises each count that the operator has not chosen to the default for these nodes.
    pub fn follow(&mut self, nodes: &[Node]) {
        for node in nodes.iter().filter(|node| stays(node)) {
            let replicas = self.replicas.entry(node.tier.clone()).or_default();
            if !replicas.chosen {
                replicas.count = replicas.count.max(staying(nodes, &node.tier).count().min(DEFAULT_REPLICAS));
            }
        }
    }
}

/// The nodes of a tier that are not on their way out, whether or not they are up.
pub fn staying<'a>(nodes: &'a [Node], tier: &'a str) -> impl Iterator<Item = &'a Node> {
    nodes.iter().filter(move |node| node.tier == tier && stays(node))
}

/// The replica count as it is in this transaction. A gateway's own view of it may be a moment old.
pub(crate) fn replica_count(tx: &mut Tx<'_>, tier: &str) -> Result<usize> {
    Ok(meta::get::<Cluster>(tx, NAME)?.and_then(|cluster| cluster.replicas_in(tier)).unwrap_or(1))
}

fn stays(node: &Node) -> bool {
    matches!(node.state, NodeState::Joining | NodeState::Active)
}
