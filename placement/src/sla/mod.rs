//! Service levels: counts missed objectives, and steers lower profiles away from the nodes that higher ones need.

mod ranking;

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::NodeId;
pub use ranking::{Coefficients, Cold, NodeUse};

const STEERED_AWAY: f64 = -1.0;
const MOST_PREFERENCE: f64 = 10.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Direction {
    Read,
    Write,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Profile {
    pub name: String,
    /// Higher comes first.
    pub priority: i64,
    pub read: Objectives,
    pub write: Objectives,
    /// The alerts that one period tolerates, in each direction.
    pub alert_limit: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Objectives {
    pub rate: Option<f64>,
    /// For a read, to its first byte. For a write, from its last byte to the acknowledgement.
    pub latency: Option<Duration>,
}

/// One finished request.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Served {
    pub direction: Direction,
    pub bytes: u64,
    pub latency: Duration,
    /// The whole request's time, less the time spent waiting for the client: a slow client is not a miss.
    pub busy: Duration,
}

/// Requests, and how many of them missed an objective.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    pub requests: u64,
    pub alerts: u64,
}

/// What the controller knows of one profile.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Standing {
    pub profile: Profile,
    pub coefficients: Coefficients,
    /// Reads and writes since the profile was first seen.
    pub total: [Tally; 2],
    period: [Tally; 2],
    /// Whether a higher profile made requests in the last period.
    outranked: bool,
}

/// A change of one profile's preference for fast nodes: k1 for reads, k2 for writes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Adjustment {
    pub profile: String,
    pub direction: Direction,
    pub from: f64,
    pub to: f64,
    pub cause: Cause,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    HigherProfileMissed { profile: String, alerts: u64, limit: u64 },
    OwnAlerts { alerts: u64, limit: u64 },
    HigherProfilesLeft,
}

/// The alert controller over all profiles.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Controller {
    standings: BTreeMap<String, Standing>,
}

impl Objectives {
    /// The rate is judged on the time beyond the latency objective, or no small request could meet it.
    pub fn met_by(&self, served: &Served) -> bool {
        let transfer = served.busy.saturating_sub(self.latency.unwrap_or(served.latency));
        self.latency.is_none_or(|limit| served.latency <= limit)
            && self.rate.is_none_or(|rate| served.bytes as f64 >= rate * transfer.as_secs_f64())
    }
}

impl Controller {
    /// Sets the profiles, keeping what was learnt of those that stay.
    pub fn configure(&mut self, profiles: impl IntoIterator<Item = Profile>) {
        let mut before = std::mem::take(&mut self.standings);
        for profile in profiles {
            let learnt = before.remove(&profile.name).unwrap_or_default();
            self.standings.insert(profile.name.clone(), Standing { profile, ..learnt });
        }
    }

    pub fn standings(&self) -> impl Iterator<Item = &Standing> {
        self.standings.values()
    }

    /// Counts a request, and says whether it met its objectives. An unknown profile has none.
    pub fn record(&mut self, profile: &str, served: &Served) -> bool {
        let Some(standing) = self.standings.get_mut(profile) else { return true };
        let met = match served.direction {
            Direction::Read => standing.profile.read.met_by(served),
            Direction::Write => standing.profile.write.met_by(served),
        };
        for tallies in [&mut standing.period, &mut standing.total] {
            tallies[served.direction as usize].requests += 1;
            tallies[served.direction as usize].alerts += u64::from(!met);
        }
        met
    }

    /// Adjusts the coefficients by the period's alerts.
    pub fn end_period(&mut self) -> Vec<Adjustment> {
        let period: Vec<Standing> = self.standings.values().cloned().collect();
        let mut adjustments = Vec::new();
        for standing in self.standings.values_mut() {
            let priority = standing.profile.priority;
            let higher = || period.iter().filter(|other| other.profile.priority > priority);
            standing.outranked = higher().any(|other| other.period.iter().any(|tally| tally.requests > 0));
            for direction in [Direction::Read, Direction::Write] {
                let from = standing.coefficients.0[direction as usize];
                let missed =
                    higher().find_map(|other| Some((&other.profile.name, other.past_limit(direction)?)));
                let (to, cause) = match (missed, standing.past_limit(direction)) {
                    (Some((name, (alerts, limit))), _) => {
                        (STEERED_AWAY, Cause::HigherProfileMissed { profile: name.clone(), alerts, limit })
                    }
                    _ if !standing.outranked => (1.0, Cause::HigherProfilesLeft),
                    (None, Some((alerts, limit))) => {
                        ((from + 1.0).clamp(1.0, MOST_PREFERENCE), Cause::OwnAlerts { alerts, limit })
                    }
                    (None, None) => continue,
                };
                if to != from {
                    standing.coefficients.0[direction as usize] = to;
                    adjustments.push(Adjustment {
                        profile: standing.profile.name.clone(),
                        direction,
                        from,
                        to,
                        cause,
                    });
                }
            }
            standing.period = Default::default();
        }
        adjustments
    }

    /// Whether [`Self::narrow`] would leave anything out: only while a higher profile is active.
    pub fn narrows(&self, profile: &str) -> bool {
        self.standings.get(profile).is_some_and(|standing| standing.outranked)
    }

    /// The nodes that a request of `bytes` may choose among: the better half by its profile's ranking, at
    /// least `needed`, and any other whose rank is positive.
    pub fn narrow(
        &self,
        profile: &str,
        direction: Direction,
        bytes: u64,
        nodes: &[NodeUse],
        needed: usize,
    ) -> Vec<NodeId> {
        let Some(standing) = self.standings.get(profile).filter(|standing| standing.outranked) else {
            return nodes.iter().map(|node| node.node).collect();
        };
        let mut ranked: Vec<(f64, NodeId)> = nodes
            .iter()
            .map(|node| (standing.coefficients.rank(direction, bytes, node), node.node))
            .collect();
        ranked.sort_by(|a, b| b.0.total_cmp(&a.0));
        let positive = ranked.iter().filter(|(rank, _)| *rank > 0.0).count();
        ranked
            .into_iter()
            .take(needed.max(nodes.len().div_ceil(2)).max(positive))
            .map(|(_, node)| node)
            .collect()
    }
}

impl Standing {
    /// The period's alerts and their limit, if they passed it.
    fn past_limit(&self, direction: Direction) -> Option<(u64, u64)> {
        let (alerts, limit) = (self.period[direction as usize].alerts, self.profile.alert_limit);
        (alerts > limit).then_some((alerts, limit))
    }
}

#[cfg(test)]
mod tests;
