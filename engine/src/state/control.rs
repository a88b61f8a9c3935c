//! The state of the controllers that requests consult.

use std::sync::atomic::{AtomicI64, AtomicU64};

use anabranch_config::{ProfileSpec, Tuning};
use anabranch_nodes::BlockId;
use anabranch_placement::rebalance::HALF_LIFE_PERIODS;
use anabranch_placement::sla::{Objectives, Profile};
use anabranch_placement::{Concurrency, NodeId, Popularity, sla};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

/// The profile of requests that name none. The settings may give it objectives.
pub(crate) const DEFAULT_PROFILE: &str = "standard";
/// The names under which the controllers of the request path are paused.
pub(crate) const FORECAST: &str = "forecast";
pub(crate) const HEDGING: &str = "hedging";
pub(crate) const SLA: &str = "sla";
const POPULAR_BLOCKS: usize = 20_000;

pub(crate) struct Control {
    pub concurrency: Mutex<Concurrency>,
    pub sla: Mutex<sla::Controller>,
    pub heat: Mutex<Heat>,
    /// Bytes that writers have left for repair to copy to nodes that are up.
    pub owed: AtomicU64,
    pub(crate) last_transfer_ms: AtomicI64,
}

/// Decayed read loads.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Heat {
    pub blocks: Popularity<BlockId>,
    pub nodes: Popularity<NodeId>,
}

impl Control {
    pub fn new(tuning: &Tuning) -> Self {
        let half_life = tuning.rebalance_period.saturating_mul(HALF_LIFE_PERIODS);
        let heat = Heat {
            blocks: Popularity::new(POPULAR_BLOCKS, half_life),
            nodes: Popularity::new(10_000, half_life),
        };
        let mut sla = sla::Controller::default();
        sla.configure(profiles(tuning));
        Self {
            concurrency: Mutex::default(),
            sla: Mutex::new(sla),
            heat: Mutex::new(heat),
            owed: AtomicU64::new(0),
            last_transfer_ms: AtomicI64::new(0),
        }
    }
}

/// The configured profiles, and the default one.
pub(crate) fn profiles(tuning: &Tuning) -> Vec<Profile> {
    let convert = |spec: &ProfileSpec| Profile {
        name: spec.name.clone(),
        priority: spec.priority.into(),
        read: Objectives { rate: spec.read_rate.map(|rate| rate as f64), latency: spec.read_latency },
        write: Objectives { rate: spec.write_rate.map(|rate| rate as f64), latency: spec.write_latency },
        alert_limit: spec.alert_limit.into(),
    };
    let mut profiles: Vec<_> = tuning.profiles.iter().map(convert).collect();
    if profiles.iter().all(|profile| profile.name != DEFAULT_PROFILE) {
        profiles.push(Profile { name: DEFAULT_PROFILE.into(), ..Profile::default() });
    }
    profiles
}
