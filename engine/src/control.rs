//! The controllers that every transfer consults and feeds: concurrency, service levels and popularity.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};
use std::time::Duration;

use anabranch_config::{ProfileSpec, Tuning};
use anabranch_nodes::BlockId;
use anabranch_placement::rebalance::HALF_LIFE_PERIODS;
use anabranch_placement::sla::{self, Direction, NodeUse, Objectives, Profile, Served};
use anabranch_placement::{Concurrency, NodeId, Popularity};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::Engine;
use crate::pool::Member;

/// The profile of requests that name none. The settings may give it objectives.
pub(crate) const DEFAULT_PROFILE: &str = "standard";
/// The names under which the controllers of the request path are paused.
pub(crate) const FORECAST: &str = "forecast";
pub(crate) const HEDGING: &str = "hedging";
pub(crate) const SLA: &str = "sla";

const POPULAR_BLOCKS: usize = 20_000;
const BUSY_FOR: Duration = Duration::from_secs(5);

pub(crate) struct Control {
    pub concurrency: Mutex<Concurrency>,
    pub sla: Mutex<sla::Controller>,
    pub heat: Mutex<Heat>,
    /// Bytes that writers have left for repair to copy to nodes that are up.
    pub owed: AtomicU64,
    last_transfer_ms: AtomicI64,
}

/// Decayed read loads.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Heat {
    pub blocks: Popularity<BlockId>,
    pub nodes: Popularity<NodeId>,
}

/// Whose transfer it is, and so what it yields to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Class {
    pub priority: i64,
    /// An index into the configured profiles; `None` for the default one.
    profile: Option<usize>,
}

impl Class {
    /// Repair, scrub and rebalancing.
    pub const BACKGROUND: Self = Self { priority: i64::MIN, profile: None };
    pub const DEFAULT: Self = Self { priority: 0, profile: None };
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

impl Engine {
    /// The class of a client's transfer that is starting.
    pub(crate) fn admit(&self, profile: Option<&str>) -> Class {
        self.0.control.last_transfer_ms.store(self.now().0, Ordering::Relaxed);
        let profiles = &self.0.tuning.profiles;
        let profile = profiles.iter().position(|known| known.name == profile.unwrap_or(DEFAULT_PROFILE));
        let ranked = profile.filter(|_| !self.is_paused(SLA));
        Class { priority: ranked.map_or(0, |index| profiles[index].priority.into()), profile }
    }

    /// Whether clients have started transfers in the last few seconds.
    pub(crate) fn is_busy(&self) -> bool {
        (self.now() - BUSY_FOR).0 < self.0.control.last_transfer_ms.load(Ordering::Relaxed)
    }

    pub(crate) fn is_paused(&self, name: &str) -> bool {
        self.0.pool.view().cluster.paused.contains(name)
    }

    pub(crate) fn served(&self, class: Class, served: &Served) {
        if class != Class::BACKGROUND {
            self.0.control.sla.lock().record(self.profile_name(class), served);
        }
    }

    /// The nodes that a class is steered to while a higher one is active; `None` for all.
    pub(crate) fn narrow(
        &self,
        class: Class,
        direction: Direction,
        bytes: u64,
        members: &[Arc<Member>],
        needed: usize,
    ) -> Option<Vec<NodeId>> {
        let profile = self.profile_name(class);
        if self.0.tuning.profiles.is_empty()
            || self.is_paused(SLA)
            || !self.0.control.sla.lock().narrows(profile)
        {
            return None;
        }
        let nodes: Vec<NodeUse> = members.iter().filter_map(|member| member.usage()).collect();
        Some(self.0.control.sla.lock().narrow(profile, direction, bytes, &nodes, needed))
    }

    fn profile_name(&self, class: Class) -> &str {
        class.profile.map_or(DEFAULT_PROFILE, |index| &self.0.tuning.profiles[index].name)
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
