//! Admits requests by their profile, and learns from how they were served.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anabranch_placement::NodeId;
use anabranch_placement::sla::{Direction, NodeUse, Served};

use crate::Engine;
use crate::pool::class::Class;
use crate::pool::member::Member;
use crate::state::control::{DEFAULT_PROFILE, SLA};

const BUSY_FOR: Duration = Duration::from_secs(5);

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

    pub fn is_paused(&self, name: &str) -> bool {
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
