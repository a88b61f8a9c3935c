//! Scores nodes by a weighted sum of their forecasts, with weights from a linear programme.

mod orderings;

use std::time::Duration;

use microlp::{ComparisonOp, OptimizationDirection, Problem};
use serde::{Deserialize, Serialize};

pub use orderings::{Orderings, OrderingsError};

/// Unbounded, the programme would put all weight on the term in which nodes differ least.
const WEIGHT_BOUNDS: (f64, f64) = (0.05, 0.35);
pub(crate) const TERMS: usize = 6;
/// Differences of latency below this are scheduling noise.
const LEAST_LATENCY: Duration = Duration::from_micros(500);

/// One number for each term of the goodness.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Weights {
    pub read: f64,
    pub write: f64,
    pub free: f64,
    pub load: f64,
    pub requests: f64,
    pub latency: f64,
}

/// What is expected of a node: forecasts, except for the write rate and the latency, which are current.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct NodeOutlook {
    pub read_rate: f64,
    pub write_rate: f64,
    pub free_fraction: f64,
    /// How busy the node is, from 0 to 1.
    pub load: f64,
    /// Requests in flight.
    pub requests: f64,
    pub latency: Duration,
}

/// A node's score from 0 to 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Goodness {
    pub total: f64,
    /// Each term before weighting, as a ratio to the best node: 1 is always good.
    pub terms: Weights,
}

/// The weights that were chosen, and the nodes' scores in the order of their outlooks.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Scores {
    pub weights: Weights,
    pub nodes: Vec<Goodness>,
}

/// Scores every node. This solves a linear programme, so it belongs off the request path.
pub fn score(outlooks: &[NodeOutlook], orderings: &Orderings) -> Scores {
    let mut rows: Vec<[f64; TERMS]> = outlooks.iter().map(merits).collect();
    let mut sums = [0.0; TERMS];
    for (term, sum) in sums.iter_mut().enumerate() {
        let best = rows.iter().map(|row| row[term]).fold(0.0, f64::max);
        for row in &mut rows {
            row[term] = if best > 0.0 { row[term] / best } else { 1.0 };
            *sum += row[term];
        }
    }
    // Equal weights obey every ordering, so they stand in if the solver fails numerically.
    let weights = solve(sums, orderings).unwrap_or([1.0 / TERMS as f64; TERMS]);
    let goodness = |row: [f64; TERMS]| Goodness {
        total: row.iter().zip(weights).map(|(term, weight)| term * weight).sum(),
        terms: named(row),
    };
    Scores { weights: named(weights), nodes: rows.into_iter().map(goodness).collect() }
}

/// The terms, turned so that more is better.
fn merits(node: &NodeOutlook) -> [f64; TERMS] {
    [
        node.read_rate,
        node.write_rate,
        node.free_fraction,
        1.0 / (1.0 + node.load),
        1.0 / (1.0 + node.requests),
        1.0 / node.latency.max(LEAST_LATENCY).as_secs_f64(),
    ]
    .map(|merit| if merit.is_finite() { merit.max(0.0) } else { 0.0 })
}

fn named([read, write, free, load, requests, latency]: [f64; TERMS]) -> Weights {
    Weights { read, write, free, load, requests, latency }
}

fn solve(sums: [f64; TERMS], orderings: &Orderings) -> Option<[f64; TERMS]> {
    let mut problem = Problem::new(OptimizationDirection::Maximize);
    let weights = sums.map(|sum| problem.add_var(sum, WEIGHT_BOUNDS));
    problem.add_constraint(weights.map(|weight| (weight, 1.0)), ComparisonOp::Eq, 1.0);
    for &(lesser, greater) in orderings.pairs() {
        problem.add_constraint([(weights[lesser], 1.0), (weights[greater], -1.0)], ComparisonOp::Le, 0.0);
    }
    let solution = problem.solve().ok()?.into_solution().ok()?;
    Some(weights.map(|weight| solution.var_value(weight)))
}

#[cfg(test)]
mod tests;
