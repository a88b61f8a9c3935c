//! The loads that nodes would carry if reads chose among the existing replicas as well as they can.

use std::collections::BTreeSet;

/// A shift below this part of a node's target is not worth another sweep.
const SETTLED: f64 = 1e-4;
const MOST_SWEEPS: usize = 100;

/// Nodes and blocks are indexes here.
pub(super) struct Steering {
    pub(super) loads: Vec<f64>,
    pub(super) targets: Vec<f64>,
    shares: Vec<Vec<Share>>,
    /// The part of each block's load that stays divided by its holders' targets.
    unsteered: f64,
}

/// What one holder serves of a block's load.
#[derive(Clone, Copy)]
struct Share {
    node: usize,
    fixed: f64,
    steered: f64,
}

impl Steering {
    /// `loads` are what the nodes carry beside the `blocks`, which are given as load and holders.
    pub(super) fn new(
        loads: Vec<f64>,
        target_parts: &[f64],
        blocks: impl Iterator<Item = (f64, BTreeSet<usize>)>,
        unsteered: f64,
    ) -> Self {
        let mut steering = Self { loads, targets: target_parts.to_vec(), shares: Vec::new(), unsteered };
        for (load, holders) in blocks {
            let shares = steering.divide(load, holders.into_iter().collect());
            steering.shares.push(shares);
        }
        let total: f64 = steering.loads.iter().sum();
        steering.targets.iter_mut().for_each(|target| *target *= total);
        steering
    }

    /// Load over target.
    pub(super) fn pressure(&self, node: usize) -> f64 {
        self.loads[node] / self.targets[node].max(f64::MIN_POSITIVE)
    }

    pub(super) fn holders(&self, block: usize) -> impl Iterator<Item = usize> {
        self.shares[block].iter().map(|share| share.node)
    }

    pub(super) fn share(&self, block: usize, node: usize) -> Option<f64> {
        self.shares[block].iter().find(|share| share.node == node).map(|share| share.fixed + share.steered)
    }

    /// Whether reads of the block are steered to the node, so that another replica could relieve it.
    pub(super) fn leans_on(&self, block: usize, node: usize) -> bool {
        self.shares[block].iter().any(|share| share.node == node && share.steered > 0.0)
    }

    pub(super) fn add(&mut self, block: usize, node: usize) {
        self.set_holders(block, self.holders(block).chain([node]).collect());
    }

    /// Takes a replica away. Its load falls to the other holders, so there must be one.
    pub(super) fn remove(&mut self, block: usize, node: usize) {
        self.set_holders(block, self.holders(block).filter(|holder| *holder != node).collect());
    }

    /// Shifts each block's load from its most to its least pressed holder, until little changes.
    pub(super) fn settle(&mut self) {
        for _ in 0..MOST_SWEEPS {
            let before = self.loads.clone();
            (0..self.shares.len()).for_each(|block| self.level(block));
            let moved = |node: usize| (self.loads[node] - before[node]).abs() > SETTLED * self.targets[node];
            if !(0..before.len()).any(moved) {
                break;
            }
        }
    }

    fn set_holders(&mut self, block: usize, holders: Vec<usize>) {
        let mut load = 0.0;
        for Share { node, fixed, steered } in std::mem::take(&mut self.shares[block]) {
            self.loads[node] -= fixed + steered;
            load += fixed + steered;
        }
        self.shares[block] = self.divide(load, holders);
    }

    /// Puts a block's load on its holders, in proportion to their targets.
    fn divide(&mut self, load: f64, holders: Vec<usize>) -> Vec<Share> {
        let weight = |node: usize| self.targets[node].max(f64::MIN_POSITIVE);
        let total: f64 = holders.iter().map(|&node| weight(node)).sum();
        let share = |node: usize| {
            let part = load * (weight(node) / total);
            self.loads[node] += part;
            Share { node, fixed: part * self.unsteered, steered: part * (1.0 - self.unsteered) }
        };
        holders.into_iter().map(share).collect()
    }

    fn level(&mut self, block: usize) {
        let shares = &self.shares[block];
        let by_pressure =
            |&a: &usize, &b: &usize| self.pressure(shares[a].node).total_cmp(&self.pressure(shares[b].node));
        let from = (0..shares.len()).filter(|&at| shares[at].steered > 0.0).max_by(by_pressure);
        let (Some(from), Some(to)) = (from, (0..shares.len()).min_by(by_pressure)) else { return };
        let (heavy, light) = (shares[from].node, shares[to].node);
        let even = (self.loads[heavy] * self.targets[light] - self.loads[light] * self.targets[heavy])
            / (self.targets[heavy] + self.targets[light]);
        let shift = even.max(0.0).min(shares[from].steered);
        self.shares[block][from].steered -= shift;
        self.shares[block][to].steered += shift;
        self.loads[heavy] -= shift;
        self.loads[light] += shift;
    }
}
