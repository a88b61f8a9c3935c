//! What this process has done since it started.

use std::sync::atomic::{AtomicU64, Ordering};

/// What this process has done since it started.
#[derive(Default)]
pub(crate) struct Counts {
    pub read_bytes: Count,
    pub written_bytes: Count,
    pub duplicate_bytes: Count,
    pub hedges: Count,
    pub rescues: Count,
    pub damaged_replicas: Count,
    pub repaired_bytes: Count,
    pub rebalanced_bytes: Count,
    pub stripes: Count,
    pub coded_bytes: Count,
    pub decoded_bytes: Count,
    pub scrubbed_bytes: Count,
    pub deleted_replicas: Count,
}

#[derive(Default)]
pub(crate) struct Count(AtomicU64);

impl Count {
    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Ordering::Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}
