//! Manages the interval between runs of a maintenance job: rare while it finds nothing, frequent on trouble.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Runs in a row that must find nothing before the interval grows by half at a step.
const QUIET_GAIN: f64 = 4.0;
/// Errors in one run that halve the interval.
const ERROR_GAIN: f64 = 1.0;

/// The fixed bounds of one kind of job.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct IntervalPolicy {
    pub shortest: Duration,
    pub longest: Duration,
    /// An operation that takes longer than this is slow.
    pub slow: Duration,
    pub slowness: Slowness,
}

/// What a slow operation does to the interval.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Slowness {
    /// For probes and checks: a slow node needs watching.
    Shortens,
    /// For scrubs, which would add to the slowness.
    Lengthens,
}

/// The controller of one job on one node. It starts at the shortest interval.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Interval {
    policy: IntervalPolicy,
    current: Duration,
    quiet_runs: u32,
    failing: bool,
}

/// When to run next, and why.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct IntervalDecision {
    /// The time until the next run: the interval, or zero after a first error.
    pub wait: Duration,
    pub interval: Duration,
    pub previous: Duration,
    pub errors: u32,
    pub took: Duration,
    pub quiet_runs: u32,
}

impl Interval {
    pub fn new(policy: IntervalPolicy) -> Self {
        Self { policy, current: policy.shortest, quiet_runs: 0, failing: false }
    }

    pub fn current(&self) -> Duration {
        self.current
    }

    /// Records a run, or an error that other traffic met: the faults found, and how long one operation took.
    pub fn record(&mut self, errors: u32, took: Duration) -> IntervalDecision {
        let IntervalPolicy { shortest, longest, slow, slowness } = self.policy;
        let lateness = pressure(took.saturating_sub(slow).as_secs_f64(), slow.as_secs_f64());
        self.quiet_runs = if errors == 0 && lateness == 0.0 { self.quiet_runs.saturating_add(1) } else { 0 };
        let proposals = [
            pressure(self.quiet_runs.into(), QUIET_GAIN),
            -pressure(errors.into(), ERROR_GAIN),
            if slowness == Slowness::Lengthens { lateness } else { -lateness },
        ];
        let made = proposals.iter().filter(|&&change| change != 0.0).count().max(1);
        let seconds = self.current.as_secs_f64() * (1.0 + proposals.iter().sum::<f64>() / made as f64);
        let previous = self.current;
        self.current = Duration::try_from_secs_f64(seconds).unwrap_or(longest).min(longest).max(shortest);
        // Only the first error of a streak runs at once, or a dead node would be asked without a pause.
        let at_once = errors > 0 && !self.failing;
        self.failing = errors > 0;
        let wait = if at_once { Duration::ZERO } else { self.current };
        IntervalDecision { wait, interval: self.current, previous, errors, took, quiet_runs: self.quiet_runs }
    }
}

/// From 0 towards 1 as a metric exceeds its threshold by `excess`; one half at `gain`.
fn pressure(excess: f64, gain: f64) -> f64 {
    if excess > 0.0 { 1.0 - 1.0 / (excess / gain + 1.0) } else { 0.0 }
}

#[cfg(test)]
mod tests;
