//! The arithmetic of a Markov chain over a measured series: its states, and where it settles.

/// Smooth data never satisfies Hartigan's rule, so the number of states needs a cap.
const MAX_STATES: usize = 8;
const HARTIGAN_LIMIT: f64 = 10.0;

/// The centres of the series' states in ascending order, by k-means with Hartigan's stopping rule.
/// Empty only if `samples` is.
pub fn find_states(samples: &[f64]) -> Vec<f64> {
    if samples.is_empty() {
        return Vec::new();
    }
    let mut centres = vec![samples.iter().sum::<f64>() / samples.len() as f64];
    let mut within = within_squares(samples, &centres);
    // Below this, what is left of the spread is rounding error.
    let negligible = 1e-18 * samples.iter().map(|x| x * x).sum::<f64>();
    while centres.len() < MAX_STATES && samples.len() > centres.len() + 1 && within > negligible {
        let finer = k_means(samples, split_widest(samples, &centres));
        let finer_within = within_squares(samples, &finer);
        let index = (within / finer_within - 1.0) * (samples.len() - centres.len() - 1) as f64;
        if finer.len() <= centres.len() || index <= HARTIGAN_LIMIT {
            break;
        }
        (centres, within) = (finer, finer_within);
    }
    centres
}

/// The index of the centre nearest to `value`.
pub fn state_of(centres: &[f64], value: f64) -> usize {
    centres.windows(2).take_while(|pair| value > (pair[0] + pair[1]) / 2.0).count()
}

/// Turns transition counts into probabilities, after adding `prior` to every count.
pub fn smooth(counts: &[Vec<f64>], prior: f64) -> Vec<Vec<f64>> {
    let row = |row: &Vec<f64>| {
        let total = row.iter().sum::<f64>() + prior * row.len() as f64;
        row.iter().map(|count| (count + prior) / total).collect()
    };
    counts.iter().map(row).collect()
}

/// The stationary distribution of a chain whose probabilities are all positive, by successive
/// over-relaxation from `start`.
pub fn stationary(chain: &[Vec<f64>], start: &[f64]) -> Vec<f64> {
    if start.len() < 2 {
        return vec![1.0; start.len()];
    }
    let mut shares = start.to_vec();
    for sweep in 0..2_000 {
        // Over-relaxation can oscillate on a cyclic chain; under-relaxation always converges.
        let relaxation = if sweep < 100 { 1.1 } else { 0.9 };
        let before = shares.clone();
        for to in 0..shares.len() {
            let inflow: f64 =
                (0..shares.len()).filter(|&from| from != to).map(|from| shares[from] * chain[from][to]).sum();
            let balanced = inflow / (1.0 - chain[to][to]).max(f64::EPSILON);
            shares[to] = (shares[to] + relaxation * (balanced - shares[to])).max(f64::EPSILON);
        }
        let total: f64 = shares.iter().sum();
        shares.iter_mut().for_each(|share| *share /= total);
        if shares.iter().zip(&before).all(|(now, then)| (now - then).abs() < 1e-12) {
            break;
        }
    }
    shares
}

/// Whether each of `states` leads to each other one. These are Kosaraju's two passes, for one component.
pub(crate) fn strongly_connected(counts: &[Vec<f64>], states: &[usize]) -> bool {
    let Some(&root) = states.first() else { return true };
    [false, true].into_iter().all(|reversed| {
        let mut reached = vec![false; counts.len()];
        let mut stack = vec![root];
        while let Some(at) = stack.pop() {
            if !std::mem::replace(&mut reached[at], true) {
                let edge = |&next: &usize| if reversed { counts[next][at] } else { counts[at][next] } > 0.0;
                stack.extend((0..counts.len()).filter(edge));
            }
        }
        states.iter().all(|&state| reached[state])
    })
}

fn within_squares(samples: &[f64], centres: &[f64]) -> f64 {
    samples.iter().map(|&x| (x - centres[state_of(centres, x)]).powi(2)).sum()
}

/// Replaces the centre with the most spread by two, a deviation to either side of it.
fn split_widest(samples: &[f64], centres: &[f64]) -> Vec<f64> {
    let mut spread = vec![(0.0, 0.0); centres.len()];
    for &x in samples {
        let state = state_of(centres, x);
        spread[state].0 += (x - centres[state]).powi(2);
        spread[state].1 += 1.0;
    }
    let widest = (0..centres.len()).max_by(|&a, &b| f64::total_cmp(&spread[a].0, &spread[b].0)).unwrap_or(0);
    let deviation = f64::sqrt(spread[widest].0 / spread[widest].1);
    let mut split = centres.to_vec();
    split[widest] -= deviation;
    split.push(centres[widest] + deviation);
    split.sort_by(f64::total_cmp);
    split
}

fn k_means(samples: &[f64], mut centres: Vec<f64>) -> Vec<f64> {
    for _ in 0..50 {
        let mut members = vec![(0.0, 0.0); centres.len()];
        for &x in samples {
            let (sum, count) = &mut members[state_of(&centres, x)];
            *sum += x;
            *count += 1.0;
        }
        let moved: Vec<f64> =
            members.iter().filter(|(_, count)| *count > 0.0).map(|(sum, count)| sum / count).collect();
        if moved == centres {
            break;
        }
        centres = moved;
    }
    centres
}

#[cfg(test)]
mod tests;
