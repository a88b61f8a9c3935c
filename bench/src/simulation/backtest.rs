//! Scores forecasts of the next period's mean on generated series.

use std::time::Duration;

use anabranch_placement::Forecaster;
use anabranch_placement::markov::{find_states, smooth, state_of, stationary};
use anyhow::Result;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;

use crate::report::{figure, head, row};

const PERIODS: usize = 400;
const SAMPLES: usize = 20;
const SAMPLING: Duration = Duration::from_secs(30);
/// Periods that are not scored.
const WARM_UP: usize = 10;
const AVERAGED_PERIODS: usize = 10;

/// A series' level at a sample, before noise.
type Level = fn(usize) -> f64;

const SERIES: [(&str, Level); 4] = [
    ("Steady", |_| 100.0),
    ("Periodic: fast for 3 samples in 13", |at| if at % 13 < 3 { 100.0 } else { 20.0 }),
    ("A new regime every 25 periods", |at| [100.0, 30.0, 70.0, 15.0][at / SAMPLES / 25 % 4]),
    ("Steady, with one odd period in 20", |at| if at / SAMPLES % 20 == 19 { 40.0 } else { 100.0 }),
];

pub fn run() -> Result<()> {
    let columns = ["Series", "Anabranch", "Last value", "Moving average", "Published product"];
    head("Mean error in percent of the next period's mean; each sample has noise of up to 20%", &columns);
    for (name, level) in SERIES {
        let mut rng = Pcg64::seed_from_u64(1);
        let series: Vec<f64> =
            (0..PERIODS * SAMPLES).map(|at| level(at) * rng.random_range(0.8..1.2)).collect();
        row(&[&[name.to_owned()][..], &errors(&series).map(figure)].concat());
    }
    Ok(())
}

fn errors(series: &[f64]) -> [f64; 4] {
    let (mut ours, mut published, mut errors) = (Forecaster::default(), Product::default(), [0.0; 4]);
    for period in 1..PERIODS {
        let (start, end) = ((period - 1) * SAMPLES, period * SAMPLES);
        (start..end).for_each(|at| ours.observe(SAMPLING * at as u32, series[at]));
        ours.end_period();
        let forecasts = [
            ours.forecast().unwrap_or(f64::NAN),
            series[end - 1],
            mean(&series[end.saturating_sub(AVERAGED_PERIODS * SAMPLES)..end]),
            published.fold(&series[start..end]),
        ];
        let actual = mean(&series[end..end + SAMPLES]);
        for (error, forecast) in errors.iter_mut().zip(forecasts).filter(|_| period >= WARM_UP) {
            *error += 100.0 * (forecast - actual).abs() / actual / (PERIODS - WARM_UP) as f64;
        }
    }
    errors
}

/// The forecast as published: the history is the product of the periods' smoothed matrices.
#[derive(Default)]
struct Product {
    states: Vec<f64>,
    range: (f64, f64),
    history: Vec<Vec<f64>>,
}

impl Product {
    fn fold(&mut self, samples: &[f64]) -> f64 {
        let known = samples.iter().filter(|&&sample| (self.range.0..=self.range.1).contains(&sample)).count();
        if 2 * known < samples.len() {
            let range =
                samples.iter().fold((f64::MAX, f64::MIN), |(low, high), &x| (low.min(x), high.max(x)));
            *self = Self { states: find_states(samples), range, history: Vec::new() };
        }
        let size = self.states.len();
        let mut counts = vec![vec![0.0; size]; size];
        samples
            .windows(2)
            .for_each(|pair| counts[state_of(&self.states, pair[0])][state_of(&self.states, pair[1])] += 1.0);
        let period = smooth(&counts, 1.0);
        let times_period = |row: &Vec<f64>| {
            (0..size).map(|to| (0..size).map(|via| row[via] * period[via][to]).sum()).collect()
        };
        self.history =
            if self.history.is_empty() { period } else { self.history.iter().map(times_period).collect() };
        let shares = stationary(&self.history, &vec![1.0 / size as f64; size]);
        shares.iter().zip(&self.states).map(|(share, state)| share * state).sum()
    }
}

fn mean(samples: &[f64]) -> f64 {
    samples.iter().sum::<f64>() / samples.len() as f64
}
