//! Decides where cold replicas go from a node that is nearly full.

use super::terms::NodeLoad;
use crate::NodeId;

/// A node that has used more than this part of its room is relieved.
const FULL: f64 = 0.85;
/// A node takes replicas only while it is below this. The gap keeps any from being passed on.
const ROOMY: f64 = 0.75;

/// The nodes of one tier, which keep count of what is moved between them.
pub struct Levelling(Vec<NodeLoad>);

impl Levelling {
    pub fn new(nodes: impl IntoIterator<Item = NodeLoad>) -> Self {
        Self(nodes.into_iter().filter(|node| !node.flapping).collect())
    }

    /// The nodes to relieve, if any other has room.
    pub fn full(&self) -> Vec<NodeId> {
        let has_room = self.0.iter().any(|node| used(node, 0) < ROOMY);
        self.0.iter().filter(|node| has_room && used(node, 0) > FULL).map(|node| node.node).collect()
    }

    /// Where a replica on `from` goes, if it should go. `others` are the nodes and zones of the copies or shards that
    /// stay. It never joins one of those in a zone that it was not in before.
    pub fn destination(&mut self, from: NodeId, size: u64, others: &[(NodeId, u32)]) -> Option<NodeId> {
        let source = self.0.iter().position(|node| node.node == from && used(node, 0) > FULL)?;
        let own_zone = self.0[source].zone;
        let is_apart = |node: &NodeLoad| {
            others
                .iter()
                .all(|(other, zone)| *other != node.node && (*zone != node.zone || *zone == own_zone))
        };
        let open = self.0.iter_mut().filter(|node| used(node, size) < ROOMY && is_apart(node));
        let best = open.min_by(|a, b| used(a, size).total_cmp(&used(b, size)))?;
        best.free -= size;
        let chosen = best.node;
        self.0[source].free += size;
        Some(chosen)
    }
}

fn used(node: &NodeLoad, more: u64) -> f64 {
    1.0 - node.free.saturating_sub(more) as f64 / node.capacity.max(1) as f64
}

#[test]
fn a_full_node_is_relieved_only_so_far_and_never_into_a_shared_zone() {
    let node = |node, zone, free| {
        let (rate, load, saturated, flapping) = Default::default();
        NodeLoad { node, zone, rate, load, saturated, free, capacity: 100, flapping }
    };
    let mut nodes = Levelling::new([node(1, 1, 0), node(2, 2, 20), node(3, 2, 100), node(4, 4, 41)]);
    assert_eq!(nodes.full(), [1]);
    assert_eq!(nodes.destination(2, 10, &[]), None);
    assert_eq!([(); 2].map(|()| nodes.destination(1, 10, &[(2, 2)])), [Some(4), None]);
    assert_eq!([(); 2].map(|()| nodes.destination(1, 10, &[])), [Some(3), None]);
    assert_eq!(nodes.full(), [0; 0]);
}
