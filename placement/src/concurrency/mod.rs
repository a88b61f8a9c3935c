//! Manages the degree of concurrency (DOC): how many replicas may be asked for the same bytes, and how soon.

use std::time::Duration;

use serde::{Deserialize, Serialize};

const HIGH_FAILURE_RATE: f64 = 0.1;
const HIGH_VARIATION: f64 = 0.2;
const GATEWAY_BOTTLENECK: f64 = 0.8;
/// Fewer fetches say nothing, so their period runs on into the next.
const LEAST_FETCHES: u64 = 10;
/// The extra bytes that hedges may cost, as a part of the bytes read.
const HEDGE_SHARE: f64 = 0.03;
/// What a calm spell can save up for a burst of hedges.
const MOST_SAVED_BYTES: f64 = (4 << 20) as f64;
/// No fetch is overdue sooner: a busy host delays a thread by this much.
const LEAST_PATIENCE: Duration = Duration::from_millis(5);

/// How one fetch ended.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum FetchOutcome {
    /// Finished, or abandoned after it was overdue, which is evidence that it took at least this long.
    Took {
        observed: Duration,
        predicted: Duration,
    },
    Failed,
}

/// The DOC controller, and the budget of hedged bytes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Concurrency {
    doc: usize,
    period: Period,
    saved_bytes: f64,
}

/// One period's DOC, with its inputs.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct DocDecision {
    pub doc: usize,
    pub previous: usize,
    pub fetches: u64,
    pub failure_rate: f64,
    /// Deviation over mean of observed over predicted time.
    pub variation: f64,
    /// The gateway's bandwidth over the nodes', where it is known.
    pub bandwidth_ratio: Option<f64>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Period {
    failed: u64,
    timed: u64,
    ratios: f64,
    squares: f64,
}

impl Default for Concurrency {
    fn default() -> Self {
        Self { doc: 1, period: Period::default(), saved_bytes: MOST_SAVED_BYTES }
    }
}

impl Concurrency {
    pub fn doc(&self) -> usize {
        self.doc
    }

    pub fn observe(&mut self, outcome: FetchOutcome) {
        match outcome {
            FetchOutcome::Failed => self.period.failed += 1,
            FetchOutcome::Took { observed, predicted } => {
                // The same allowance on both sides keeps the jitter of very short fetches from counting.
                let padded = |time: Duration| time.saturating_add(LEAST_PATIENCE).as_secs_f64();
                let ratio = padded(observed) / padded(predicted);
                self.period.timed += 1;
                self.period.ratios += ratio;
                self.period.squares += ratio * ratio;
            }
        }
    }

    /// Sets the DOC from the period's fetches. `None` if there were too few to judge.
    pub fn end_period(&mut self, replicas: usize, bandwidth_ratio: Option<f64>) -> Option<DocDecision> {
        let fetches = self.period.failed + self.period.timed;
        if fetches < LEAST_FETCHES {
            return None;
        }
        let Period { failed, timed, ratios, squares } = std::mem::take(&mut self.period);
        let failure_rate = failed as f64 / fetches as f64;
        let variation = (squares * timed as f64 / (ratios * ratios) - 1.0).max(0.0).sqrt();
        let previous = self.doc;
        let wanted = match (failure_rate > HIGH_FAILURE_RATE, variation > HIGH_VARIATION) {
            (true, true) => replicas,
            (true, false) | (false, true) => previous + 1,
            (false, false) if bandwidth_ratio.is_some_and(|ratio| ratio < GATEWAY_BOTTLENECK) => 1,
            (false, false) => previous.saturating_sub(1),
        };
        self.doc = wanted.min(replicas).max(1);
        Some(DocDecision { doc: self.doc, previous, fetches, failure_rate, variation, bandwidth_ratio })
    }

    /// How long a fetch may run before another replica is hedged against it: sooner at a higher DOC, and
    /// never at DOC 1. Rescuing a stalled fetch is the scheduler's job at any DOC, and needs no budget.
    pub fn hedge_after(&self, predicted: Duration) -> Option<Duration> {
        let stagger = predicted.saturating_mul(3) / u32::try_from(self.doc).ok().filter(|&doc| doc > 1)?;
        Some(predicted.saturating_add(stagger.max(LEAST_PATIENCE)))
    }

    /// Adds to the budget of hedges for `bytes` that were read.
    pub fn earn(&mut self, bytes: u64) {
        self.saved_bytes = (self.saved_bytes + HEDGE_SHARE * bytes as f64).min(MOST_SAVED_BYTES);
    }

    /// Takes a hedge of `bytes` from the budget, if it is there.
    pub fn try_hedge(&mut self, bytes: u64) -> bool {
        let affordable = self.saved_bytes >= bytes as f64;
        if affordable {
            self.saved_bytes -= bytes as f64;
        }
        affordable
    }
}

#[cfg(test)]
mod tests;
