//! A series' history: its states, and decayed counts of the transitions between them.

use serde::{Deserialize, Serialize};

use crate::markov::{find_states, smooth, state_of, stationary, strongly_connected};

/// What a period leaves of the counts before it.
const DECAY: f64 = 0.95;
/// How far outside a state's range a sample still belongs to it, as a part of the state's value.
const STATE_MARGIN: f64 = 0.1;
/// A rarer state may be missed or left once by chance, so it says nothing about connectivity.
const SIGNIFICANT_SHARE: f64 = 0.1;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Chain {
    centres: Vec<f64>,
    states: Vec<State>,
    counts: Vec<Vec<f64>>,
    last: Option<usize>,
    centroid: f64,
    median: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct State {
    low: f64,
    high: f64,
    /// The decayed mean of its samples, which follows a slow drift.
    value: f64,
    visits: f64,
}

impl Chain {
    /// Finds the states of at least one sample, and counts their transitions.
    pub(super) fn fit(samples: &[f64]) -> Self {
        let centres = find_states(samples);
        let mut states: Vec<State> =
            centres.iter().map(|&value| State { low: value, high: value, value, visits: 0.0 }).collect();
        for &sample in samples {
            let state = &mut states[state_of(&centres, sample)];
            state.low = state.low.min(sample);
            state.high = state.high.max(sample);
        }
        let counts = vec![vec![0.0; centres.len()]; centres.len()];
        let mut chain = Self { centres, states, counts, last: None, centroid: 0.0, median: 0.0 };
        chain.fold(samples);
        chain
    }

    /// Ages the history by one period, and adds `samples` to it.
    pub(super) fn fold(&mut self, samples: &[f64]) {
        self.counts.iter_mut().flatten().for_each(|count| *count *= DECAY);
        self.states.iter_mut().for_each(|state| state.visits *= DECAY);
        for &sample in samples {
            let index = state_of(&self.centres, sample);
            let state = &mut self.states[index];
            state.visits += 1.0;
            state.value += (sample - state.value) / state.visits;
            if let Some(from) = self.last.replace(index) {
                self.counts[from][index] += 1.0;
            }
        }
        // The prior is worth one transition in each row, however many states there are.
        let chain = smooth(&self.counts, 1.0 / self.states.len() as f64);
        let shares = stationary(&chain, &self.frequencies());
        self.centroid = shares.iter().zip(&self.states).map(|(share, state)| share * state.value).sum();
        let mut below = 0.0;
        let middle = shares.iter().position(|share| {
            below += share;
            below >= 0.5
        });
        self.median = middle.map_or(self.centroid, |index| self.states[index].value);
    }

    pub(super) fn centroid(&self) -> f64 {
        self.centroid
    }

    /// The value of the lowest state that the settled chain is in, or below, for half of the time.
    pub(super) fn median(&self) -> f64 {
        self.median
    }

    /// Whether at least half of `samples` fall in known states.
    pub(super) fn knows(&self, samples: &[f64]) -> bool {
        let known = samples.iter().filter(|&&sample| {
            let index = state_of(&self.centres, sample);
            let (state, margin) = (&self.states[index], STATE_MARGIN * self.centres[index].abs());
            (state.low - margin..=state.high + margin).contains(&sample)
        });
        known.count() * 2 >= samples.len()
    }

    /// Whether the raw transitions of `samples` connect all states that matter, to them or to the history.
    pub(super) fn mixes(&self, samples: &[f64]) -> bool {
        let size = self.states.len();
        let mut counts = vec![vec![0.0; size]; size];
        for pair in samples.windows(2) {
            counts[state_of(&self.centres, pair[0])][state_of(&self.centres, pair[1])] += 1.0;
        }
        let history = self.frequencies();
        let recent = |state: usize| counts[state].iter().sum::<f64>() / samples.len() as f64;
        let significant: Vec<usize> =
            (0..size).filter(|&state| history[state].max(recent(state)) >= SIGNIFICANT_SHARE).collect();
        strongly_connected(&counts, &significant)
    }

    fn frequencies(&self) -> Vec<f64> {
        let total: f64 = self.states.iter().map(|state| state.visits).sum();
        self.states.iter().map(|state| state.visits / total).collect()
    }
}
