//! Which nodes can take the log now, and how many of them a commit needs.

use anabranch_catalog::{NodeState, Reach, Shortfall};
use anabranch_config::{STANDARD_TIER, counted};
use anabranch_nodes::log::LOG;
use anabranch_placement::log::{HOLDERS, Offer, least_copies};
use anabranch_placement::sla::Direction;

use crate::Engine;
use crate::pool::member::{Member, Presence};
use crate::pool::view::View;

pub(crate) struct Audience {
    pub offers: Vec<Offer>,
    /// The fewest nodes with which a record counts. With 0, commits go on without the log while no node takes it.
    pub least: usize,
    with_room: usize,
    /// Why nothing is logged, whatever the nodes do.
    barred: Option<Shortfall>,
}

impl Member {
    /// A node server that has never answered is taken to be of this release.
    pub(crate) fn can_hold_log(&self) -> bool {
        let state = self.state.lock();
        let is_bucket = state.store.as_ref().is_none_or(|(store, _)| store.is_metered());
        !is_bucket && (state.status.identity.is_none() || state.status.capabilities.contains(LOG))
    }
}

impl Engine {
    pub(crate) fn log_audience(&self, view: &View) -> Audience {
        let (mut offers, mut able, mut others, mut with_room) = (Vec::new(), 0, 0, 0);
        let (home, mut at_home) = (self.0.log.home_device.get(), Vec::new());
        for member in view.members.values() {
            let (can_hold, sync_time) = (member.can_hold_log(), member.estimate(Direction::Write).latency);
            // Small objects may take half of the reserve. The rest is for deletes, and the snapshot that trims the log.
            let kept = member.space().reserve / 2;
            let state = member.state.lock();
            if state.record.state != NodeState::Active
                || (can_hold && view.cluster.strangers.contains(&member.id))
            {
                continue;
            }
            able += usize::from(can_hold);
            others += usize::from(!can_hold && state.record.tier == STANDARD_TIER);
            let is_ours = state.status.identity.as_ref().is_some_and(|it| it.epoch == view.cluster.epoch);
            if can_hold && is_ours && state.presence == Presence::Up {
                offers.push(Offer { node: member.id, zone: state.zone, sync_time });
                let is_at_home = state.status.device.as_ref().is_some_and(|disk| Some(&disk.id) == home);
                at_home.extend(is_at_home.then_some(member.id));
                with_room += usize::from(
                    state.status.device.as_ref().is_none_or(|disk| disk.free > kept + state.written),
                );
            }
        }
        // A node on the gateway's own disk would be lost with it.
        if offers.len() - at_home.len() >= HOLDERS {
            offers.retain(|offer| !at_home.contains(&offer.node));
        }
        let majority = view.cluster.replicas_in(STANDARD_TIER).unwrap_or(1) / 2 + 1;
        let off = |reason: &str| Some(Shortfall::Off(reason.into()));
        let barred = match self.0.catalog.halted() {
            Some(reason) => Some(Shortfall::Blocked(reason.into())),
            None if !self.0.tuning.commit_log => off("`commit_log` is set to false"),
            None if able == 0 => off("only directories and node servers of this release can hold it"),
            None if view.is_old_copy => {
                Some(Shortfall::Blocked("it is outdated, and so may log nothing".into()))
            }
            None => None,
        };
        Audience {
            offers,
            least: least_copies(able, others, majority, view.cluster.min_copies),
            with_room,
            barred,
        }
    }
}

impl Audience {
    pub fn reach(&self) -> Reach {
        match &self.barred {
            Some(shortfall) => Reach::Short(shortfall.clone()),
            None if self.offers.len() < self.least.max(1) => {
                Reach::Short(self.shortfall(self.offers.len(), false))
            }
            None => Reach::Ready { has_room: self.with_room >= self.least },
        }
    }

    /// What follows if only this many nodes take a record.
    pub fn shortfall(&self, taking: usize, lacks_room: bool) -> Shortfall {
        match self.least {
            0 => Shortfall::Off("no node that can hold it takes it".into()),
            _ if lacks_room => Shortfall::Full,
            least => Shortfall::Blocked(format!(
                "the commit log needs {}, and has {taking}",
                counted(least, "node", "nodes")
            )),
        }
    }
}
