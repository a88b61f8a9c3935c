//! The loads that nodes would carry if reads chose among the existing replicas as well as they can.

/// A shift below this part of a node's target is not worth another sweep.
const SETTLED: f64 = 1e-4;
const MOST_SWEEPS: usize = 100;

/// Nodes and blocks are indexes here.
pub(super) struct Steering {
    pub(super) loads: Vec<f64>,
    pub(super) targets: Vec<f64>,
    /// For each block, its holders and the load that each serves.
    pub(super) shares: Vec<Vec<(usize, f64)>>,
}

impl Steering {
    /// Load over target.
    pub(super) fn pressure(&self, node: usize) -> f64 {
        self.loads[node] / self.targets[node].max(f64::MIN_POSITIVE)
    }

    pub(super) fn share(&self, block: usize, node: usize) -> Option<f64> {
        self.shares[block].iter().find(|share| share.0 == node).map(|share| share.1)
    }

    /// Takes a replica away. Its load falls to another holder, so there must be one.
    pub(super) fn remove(&mut self, block: usize, node: usize) {
        let load = self.share(block, node).unwrap_or(0.0);
        self.shares[block].retain(|share| share.0 != node);
        self.loads[node] -= load;
        if let Some((heir, share)) = self.shares[block].last_mut() {
            *share += load;
            self.loads[*heir] += load;
        }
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

    fn level(&mut self, block: usize) {
        let shares = &self.shares[block];
        let by_pressure =
            |&a: &usize, &b: &usize| self.pressure(shares[a].0).total_cmp(&self.pressure(shares[b].0));
        let from = (0..shares.len()).filter(|&at| shares[at].1 > 0.0).max_by(by_pressure);
        let (Some(from), Some(to)) = (from, (0..shares.len()).min_by(by_pressure)) else { return };
        let (heavy, light) = (shares[from].0, shares[to].0);
        let even = (self.loads[heavy] * self.targets[light] - self.loads[light] * self.targets[heavy])
            / (self.targets[heavy] + self.targets[light]);
        let shift = even.max(0.0).min(shares[from].1);
        self.shares[block][from].1 -= shift;
        self.shares[block][to].1 += shift;
        self.loads[heavy] -= shift;
        self.loads[light] += shift;
    }
}
