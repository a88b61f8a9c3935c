//! Feasible target loads: a small, fast node cannot hold enough to draw its ideal share.

use super::terms::{BlockLoad, NodeLoad};
use crate::proportion::fill;

/// Each node's target as a part of all load. The hot replicas are placed afresh on paper, with cold data taken
/// as movable. `other` is each node's load from blocks that are not described.
pub(super) fn feasible<K>(
    nodes: &[NodeLoad],
    blocks: &[BlockLoad<K>],
    other: &[f64],
    replicas: usize,
) -> Vec<f64> {
    let mut hot: Vec<&BlockLoad<K>> = blocks.iter().filter(|block| block.load > 0.0).collect();
    hot.sort_by(|a, b| density(b).total_cmp(&density(a)));
    let total = hot.iter().map(|block| block.load).sum::<f64>() + other.iter().sum::<f64>();
    let mut free: Vec<u64> = nodes.iter().map(|node| node.capacity).collect();
    let mut expected = other.to_vec();
    // Reads choose their replica, so a node can draw all the load of what it holds, not only an even share.
    let mut reach = other.to_vec();
    let mut claims: Vec<(f64, f64)> = nodes.iter().map(|node| (node.rate.max(1.0), f64::INFINITY)).collect();
    let mut ideal = fill(&claims, total);
    for block in hot {
        for node in 0..nodes.len() {
            if free[node] < block.size && claims[node].1 != reach[node] {
                claims[node].1 = reach[node];
                ideal = fill(&claims, total);
            }
        }
        let mut open: Vec<(f64, usize)> = (0..nodes.len())
            .filter(|&node| free[node] >= block.size)
            .map(|node| ((ideal[node] - expected[node]) / free[node].max(1) as f64, node))
            .collect();
        if open.len() > replicas {
            open.select_nth_unstable_by(replicas, |a, b| b.0.total_cmp(&a.0));
        }
        for &(_, node) in open.iter().take(replicas) {
            free[node] -= block.size;
            expected[node] += block.load / replicas as f64;
            reach[node] += block.load;
            if claims[node].1.is_finite() {
                claims[node].1 = reach[node];
            }
        }
    }
    let targets = fill(&claims, total);
    let sum = targets.iter().sum::<f64>().max(f64::MIN_POSITIVE);
    targets.into_iter().map(|target| target / sum).collect()
}

/// Load for each byte of room.
pub(super) fn density<K>(block: &BlockLoad<K>) -> f64 {
    block.load / block.size.max(1) as f64
}
