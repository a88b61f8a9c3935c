//! Forecasts the level at which one measured series will settle.

mod chain;

use std::collections::VecDeque;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use self::chain::Chain;

/// Periods kept as raw samples: one alone often misses a state.
const WINDOW_PERIODS: usize = 4;
/// Periods in a row that must look drastically different, so that one odd period erases nothing.
const PERIODS_TO_RESTART: usize = 2;
/// The bounds of the tally of surprises. They are close, so that two surprises can overturn it.
const LEAST_TRUST: i8 = -1;
const MOST_TRUST: i8 = 2;
/// A period with fewer samples runs on into the next.
const LEAST_SAMPLES: usize = 4;
const MOST_SAMPLES: usize = 128;
/// Sampling is never so coarse that a period has fewer samples than this.
const SAMPLES_AT_COARSEST: u32 = 16;
const FINEST_SAMPLING: Duration = Duration::from_millis(200);
const COARSEST_SAMPLING: Duration = Duration::from_secs(30);
/// A step of the sampling period as a part of its range: no simple ratio, so it cannot track a periodic load.
const SAMPLING_STEP: f64 = 0.137;
const SAMPLING_TOLERANCE: f64 = 0.05;

/// The Markov forecast of one series. Its state is bounded, and survives serialisation.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Forecaster {
    current: Vec<f64>,
    first_at: Duration,
    last_at: Option<Duration>,
    window: VecDeque<Vec<f64>>,
    chain: Option<Chain>,
    odd_periods: usize,
    /// The level of the last period, if that was the first to fall outside the known states.
    #[serde(default)]
    surprise: Option<f64>,
    /// Surprises that lasted, less those that passed. While it is positive, a surprise is the forecast.
    #[serde(default)]
    trust: i8,
    sampling: Duration,
}

impl Default for Forecaster {
    fn default() -> Self {
        Self {
            current: Vec::new(),
            first_at: Duration::ZERO,
            last_at: None,
            window: VecDeque::new(),
            chain: None,
            odd_periods: 0,
            surprise: None,
            trust: 0,
            sampling: FINEST_SAMPLING,
        }
    }
}

impl Forecaster {
    /// Offers a sample. One that is not finite, or comes well before the sampling period is over, is ignored.
    pub fn observe(&mut self, at: Duration, value: f64) {
        let early = self.last_at.is_some_and(|last| at.abs_diff(last) < self.sampling.mul_f64(0.9));
        if early || !value.is_finite() {
            return;
        }
        if self.current.is_empty() {
            self.first_at = at;
        }
        if self.current.len() == MOST_SAMPLES {
            self.current = every_other(&self.current);
            self.sampling = (self.sampling * 2).min(COARSEST_SAMPLING);
        }
        self.current.push(value);
        self.last_at = Some(at);
    }

    /// Folds the period's samples into the history, and tunes the sampling period.
    pub fn end_period(&mut self) {
        if self.current.len() < LEAST_SAMPLES {
            return;
        }
        self.tune_sampling();
        let period = std::mem::take(&mut self.current);
        let mature = self.window.len() == WINDOW_PERIODS;
        if mature {
            self.weigh_surprise(&period);
            self.window.pop_front();
        }
        self.window.push_back(period.clone());
        let recent: Vec<f64> = self.window.iter().flatten().copied().collect();
        let odd = self.chain.as_ref().is_some_and(|chain| !chain.knows(&period) || !chain.mixes(&recent));
        self.odd_periods = if odd { self.odd_periods + 1 } else { 0 };
        match &mut self.chain {
            // A young history is fitted afresh anyway, and has too few periods to tell a cycle from a change.
            Some(_) if mature && self.odd_periods >= PERIODS_TO_RESTART => {
                self.window.drain(..WINDOW_PERIODS - PERIODS_TO_RESTART);
                (self.odd_periods, self.surprise) = (0, None);
                self.refit();
            }
            Some(chain) if mature => chain.fold(&period),
            _ => self.refit(),
        }
    }

    /// The level to expect. Until a period has ended it is the mean so far, and `None` with no samples.
    pub fn forecast(&self) -> Option<f64> {
        match &self.chain {
            Some(chain) => Some(self.surprise.filter(|_| self.trust > 0).unwrap_or(chain.centroid())),
            None if self.current.is_empty() => None,
            None => Some(mean(&self.current)),
        }
    }

    /// The level to rely on: the forecast, or the usual level if short spells lift the forecast above that.
    pub fn dependable(&self) -> Option<f64> {
        let usual = self.chain.as_ref().map_or(f64::INFINITY, Chain::median);
        self.forecast().map(|forecast| forecast.min(usual))
    }

    /// How often this series is worth sampling.
    pub fn sampling_period(&self) -> Duration {
        self.sampling
    }

    /// Scores the last surprise by whether `period` is nearer to it than to the history, or notes a new one.
    fn weigh_surprise(&mut self, period: &[f64]) {
        let Some(chain) = &self.chain else { return };
        let level = mean(period);
        if let Some(surprise) = self.surprise.take() {
            let lasted = (level - surprise).abs() < (level - chain.centroid()).abs();
            self.trust = (self.trust + if lasted { 1 } else { -1 }).clamp(LEAST_TRUST, MOST_TRUST);
        } else if !chain.knows(period) {
            self.surprise = Some(level);
        }
    }

    fn refit(&mut self) {
        self.chain = Some(Chain::fit(&self.window.iter().flatten().copied().collect::<Vec<_>>()));
    }

    fn tune_sampling(&mut self) {
        let span = self.last_at.unwrap_or_default().saturating_sub(self.first_at);
        let coarsest = (span / SAMPLES_AT_COARSEST).clamp(FINEST_SAMPLING, COARSEST_SAMPLING);
        let step = (coarsest - FINEST_SAMPLING).mul_f64(SAMPLING_STEP);
        let fine = Chain::fit(&self.current).centroid();
        let coarse = Chain::fit(&every_other(&self.current)).centroid();
        let detail_matters = (fine - coarse).abs() > SAMPLING_TOLERANCE * fine.abs();
        // Resting at the ceiling could hide a load with just that period, so the ceiling turns it back.
        let refine = detail_matters || self.sampling + step > coarsest;
        let next = if refine { self.sampling.saturating_sub(step) } else { self.sampling + step };
        self.sampling = next.clamp(FINEST_SAMPLING, coarsest);
    }
}

fn mean(samples: &[f64]) -> f64 {
    samples.iter().sum::<f64>() / samples.len() as f64
}

fn every_other(samples: &[f64]) -> Vec<f64> {
    samples.iter().copied().step_by(2).collect()
}

#[cfg(test)]
mod tests;
