//! How far the wall clock is believed, and the time that block ids carry.

use std::time::Duration;

use parking_lot::Mutex;

use super::clock::{Clock, Timestamp};

/// A smaller step of the wall clock is believed at once, and a larger one once it has lasted for `SETTLING`.
pub(crate) const SMALL_STEP: Duration = Duration::from_secs(60);
const SETTLING: Duration = Duration::from_mins(10);
/// A start this long after the catalog was last in use cannot be told from one with a wrong clock.
const LONG_ABSENCE: Duration = Duration::from_hours(12);
/// How far new block ids stay ahead of the horizon, at least.
const CLEARANCE: Duration = Duration::from_secs(1);

pub(crate) struct Time {
    clock: Clock,
    belief: Mutex<Belief>,
}

/// One reading of the clock.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Reading {
    pub wall: Timestamp,
    /// Never later than `wall`, and earlier while that is in doubt. Whatever destroys data by age goes by it.
    pub settled: Timestamp,
    /// What block ids carry, and the horizon follows. It runs ahead of the clock by as much as it takes to stay
    /// clear of the horizon, which a wrong clock may have moved and which can never move back.
    pub block: Timestamp,
    pub is_in_doubt: bool,
}

/// An origin is the wall clock less the uptime, in milliseconds.
#[derive(Default)]
struct Belief {
    origin: Option<i64>,
    /// Another origin that the clock shows, and the uptime at which it first did.
    rival: Option<(i64, Duration)>,
    /// When the catalog was last in use, and the uptime until which no later time counts as settled.
    resumed: Option<(Timestamp, Duration)>,
    horizon: Timestamp,
    lead: Duration,
}

impl Time {
    pub fn new(clock: Clock) -> Self {
        Self { clock, belief: Mutex::default() }
    }

    pub fn wall(&self) -> Timestamp {
        self.clock.now()
    }

    pub fn read(&self) -> Reading {
        let mut belief = self.belief.lock();
        let (wall, uptime) = (self.clock.now(), self.clock.uptime());
        let steady = uptime.map_or(wall, |uptime| belief.steady(wall, uptime));
        belief.resumed.take_if(|(_, until)| uptime.is_none_or(|uptime| uptime >= *until));
        belief.lead = belief.lead.max((belief.horizon + CLEARANCE).since(steady));
        let settled = belief.resumed.map_or(wall, |(last, _)| last).min(wall).min(steady);
        let is_in_doubt = belief.rival.is_some() || belief.resumed.is_some();
        Reading { wall, settled, block: steady + belief.lead, is_in_doubt }
    }

    pub fn saw_horizon(&self, horizon: Timestamp) {
        let mut belief = self.belief.lock();
        belief.horizon = belief.horizon.max(horizon);
    }

    /// Says, at a start, when the catalog was last in use.
    pub fn resume(&self, last: Timestamp) {
        let uptime = self.clock.uptime().filter(|_| self.wall().since(last) > LONG_ABSENCE);
        self.belief.lock().resumed = uptime.map(|uptime| (last, uptime + SETTLING));
    }
}

impl Belief {
    fn steady(&mut self, wall: Timestamp, uptime: Duration) -> Timestamp {
        let shown = (wall - uptime).0;
        let is_near = |origin: i64| Duration::from_millis(origin.abs_diff(shown)) <= SMALL_STEP;
        let since = self.rival.filter(|(rival, _)| is_near(*rival)).map_or(uptime, |(_, since)| since);
        match self.origin {
            Some(origin) if !is_near(origin) && uptime.saturating_sub(since) < SETTLING => {
                self.rival = Some((shown, since));
                Timestamp(origin) + uptime
            }
            _ => {
                (self.origin, self.rival) = (Some(shown), None);
                wall
            }
        }
    }
}
