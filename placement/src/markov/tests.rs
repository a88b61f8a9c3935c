//! Known answers for the chain's arithmetic.

use super::*;

fn assert_close(found: &[f64], expected: &[f64]) {
    assert_eq!(found.len(), expected.len(), "{found:?}");
    assert!(found.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-8), "{found:?} is not {expected:?}");
}

#[test]
fn finds_one_state_for_each_level() {
    assert_close(&find_states(&[10.0, 50.0, 90.0].repeat(20)), &[10.0, 50.0, 90.0]);
    assert_close(&find_states(&[0.1; 30]), &[0.1]);
    assert_close(&find_states(&[1.0, 3.0]), &[2.0]);
    assert!(find_states(&[]).is_empty());
}

#[test]
fn stops_at_hartigans_limit() {
    // W1 = 101 and W2 = 1 give an index of 200; W3 = 0.5 gives an index of 1.
    assert_close(&find_states(&[0.0, 1.0, 10.0, 11.0]), &[0.5, 10.5]);
}

#[test]
fn caps_the_states_of_smooth_data() {
    let ramp: Vec<f64> = (0..1_000).map(f64::from).collect();
    assert_eq!(find_states(&ramp).len(), 8);
}

#[test]
fn smoothing_makes_an_unvisited_row_uniform() {
    let chain = smooth(&[vec![7.0, 1.0], vec![0.0, 0.0]], 1.0);
    assert_close(&chain[0], &[0.8, 0.2]);
    assert_close(&chain[1], &[0.5, 0.5]);
}

#[test]
fn solves_chains_with_known_distributions() {
    assert_close(&stationary(&[vec![0.9, 0.1], vec![0.5, 0.5]], &[0.0, 1.0]), &[5.0 / 6.0, 1.0 / 6.0]);
    let three = [vec![0.5, 0.25, 0.25], vec![0.5, 0.0, 0.5], vec![0.25, 0.25, 0.5]];
    assert_close(&stationary(&three, &[1.0, 0.0, 0.0]), &[0.4, 0.2, 0.4]);
    let cycle = smooth(&[vec![0.0, 0.0, 1e3], vec![1e3, 0.0, 0.0], vec![0.0, 1e3, 0.0]], 0.1);
    assert_close(&stationary(&cycle, &[0.7, 0.2, 0.1]), &[1.0 / 3.0; 3]);
}

#[test]
fn a_one_way_transition_is_not_strongly_connected() {
    let counts = [vec![5.0, 1.0, 0.0], vec![1.0, 5.0, 1.0], vec![0.0, 0.0, 5.0]];
    assert!(strongly_connected(&counts, &[0, 1]));
    assert!(!strongly_connected(&counts, &[0, 2]));
    assert!(!strongly_connected(&counts, &[2, 0]));
}
