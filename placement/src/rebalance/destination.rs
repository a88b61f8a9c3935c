//! Chooses the node for a new replica of a block whose popularity is known.

use std::collections::BTreeMap;

use super::terms::NodeLoad;
use crate::NodeId;

/// A block that is read passes over a node that has so many more copies on their way than another.
const LONG_QUEUE: u32 = 2;

/// Places replicas one after another, for repair, drain and the overwrite of a hot key, and keeps count of the
/// room and load that they take.
#[derive(Clone, Debug)]
pub struct Destinations {
    nodes: Vec<NodeLoad>,
    arriving: BTreeMap<NodeId, u32>,
}

impl Destinations {
    /// `nodes` are those that may take a replica.
    pub fn new(nodes: &[NodeLoad]) -> Self {
        Self { nodes: nodes.to_vec(), arriving: BTreeMap::new() }
    }

    /// Says how many copies are on their way to each node. Else all would queue for the emptiest, or the idlest.
    pub fn with_arriving(self, arriving: BTreeMap<NodeId, u32>) -> Self {
        Self { arriving, ..self }
    }

    /// The node for one more replica of a block with this `load`, whose `holders` will keep theirs. Zones come
    /// first. Then a block that is read goes where most load is lacking for each free byte, and a cold one
    /// where most room is.
    pub fn choose(&mut self, size: u64, load: f64, holders: &[NodeId]) -> Option<NodeId> {
        let share = load / (holders.len() + 1) as f64;
        let utilisation = (self.nodes.iter().map(|node| node.load).sum::<f64>() + share)
            / self.nodes.iter().map(|node| node.rate).sum::<f64>().max(1.0);
        let taken: Vec<u32> =
            self.nodes.iter().filter(|n| holders.contains(&n.node)).map(|n| n.zone).collect();
        let arriving = |node: &NodeLoad| self.arriving.get(&node.node).copied().unwrap_or(0);
        let crowding = |node: &NodeLoad| {
            let queue = if load > 0.0 { arriving(node) / LONG_QUEUE } else { 0 };
            (taken.iter().filter(|&&zone| zone == node.zone).count(), node.flapping, queue)
        };
        let merit = |node: &NodeLoad| {
            if load > 0.0 {
                (node.rate * utilisation - node.load) / node.free.max(1) as f64
            } else {
                node.free as f64 / f64::from(1 + arriving(node)).powi(3)
            }
        };
        let open = self.nodes.iter_mut().filter(|node| node.free >= size && !holders.contains(&node.node));
        let best = open.min_by(|a, b| crowding(a).cmp(&crowding(b)).then(merit(b).total_cmp(&merit(a))))?;
        best.free -= size;
        best.load += share;
        Some(best.node)
    }
}
