//! How far a load that is measured from random requests may be from the true one.

use super::terms::Cluster;

/// A difference is put down to chance within so many standard errors.
const STANDARD_ERRORS: f64 = 3.0;

#[derive(Clone, Copy)]
pub(super) struct Chance {
    request_load: f64,
}

impl Chance {
    pub(super) fn new<K>(cluster: &Cluster<K>) -> Self {
        let load: f64 = cluster.nodes.iter().map(|node| node.load).sum();
        Self { request_load: load / cluster.requests.max(f64::EPSILON) }
    }

    pub(super) fn standard_error(self, load: f64) -> f64 {
        // A decayed count of random arrivals has half the variance of a plain one.
        (load * self.request_load / 2.0).sqrt()
    }

    /// The most that chance adds to `load`, or takes from it.
    pub(super) fn margin(self, load: f64) -> f64 {
        STANDARD_ERRORS * self.standard_error(load)
    }
}
