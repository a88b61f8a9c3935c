//! Known answers for the weights and the scores.

use super::*;

const BEST: NodeOutlook = NodeOutlook {
    read_rate: 100.0,
    write_rate: 100.0,
    free_fraction: 1.0,
    load: 0.0,
    requests: 0.0,
    latency: Duration::from_millis(1),
};

/// Its terms are 0.9, 0.8, 0.1, 0.5, 0.25 and 0.2.
const WORSE: NodeOutlook = NodeOutlook {
    read_rate: 90.0,
    write_rate: 80.0,
    free_fraction: 0.1,
    load: 1.0,
    requests: 3.0,
    latency: Duration::from_millis(5),
};

fn assert_terms(found: Weights, expected: [f64; TERMS]) {
    let Weights { read, write, free, load, requests, latency } = found;
    let close =
        [read, write, free, load, requests, latency].iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-6);
    assert!(close, "{found:?} is not {expected:?}");
}

fn parse(lines: &[&str]) -> Result<Orderings, OrderingsError> {
    Orderings::parse(&lines.iter().map(ToString::to_string).collect::<Vec<_>>())
}

#[test]
fn default_weights_match_the_programme_solved_by_hand() {
    // `read` fills first. The rest earns most on `write`, which drags `free` along: 0.45 for each unit.
    let scores = score(&[BEST, WORSE], &parse(&[]).unwrap());
    assert_terms(scores.nodes[1].terms, [0.9, 0.8, 0.1, 0.5, 0.25, 0.2]);
    assert_terms(scores.weights, [0.35, 0.25, 0.25, 0.05, 0.05, 0.05]);
    assert!((scores.nodes[0].total - 1.0).abs() < 1e-6);
    assert!((scores.nodes[1].total - 0.5875).abs() < 1e-6);
}

#[test]
fn read_stays_the_largest_weight_where_nodes_differ_only_in_it() {
    let scores = score(&[BEST, NodeOutlook { read_rate: 1.0, ..BEST }], &Orderings::default());
    assert_terms(scores.weights, [1.0 / 6.0; TERMS]);
}

#[test]
fn an_operators_orderings_replace_the_defaults() {
    let scores = score(&[BEST, WORSE], &parse(&["Latency >= free"]).unwrap());
    assert_terms(scores.weights, [0.35, 0.35, 0.05, 0.15, 0.05, 0.05]);
}

#[test]
fn bad_orderings_are_named() {
    assert_eq!(parse(&["read"]), Err(OrderingsError::Syntax("read".into())));
    assert_eq!(parse(&["speed <= read"]), Err(OrderingsError::UnknownWeight("speed".into())));
    assert_eq!(
        parse(&["read <= write", "write <= free", "read >= free"]),
        Err(OrderingsError::Contradiction("read >= free".into()))
    );
}

#[test]
fn nodes_without_figures_score_alike() {
    let blank = NodeOutlook { read_rate: f64::NAN, ..NodeOutlook::default() };
    let scores = score(&[blank, NodeOutlook::default()], &Orderings::default());
    assert!(scores.nodes.iter().all(|node| (node.total - 1.0).abs() < 1e-6), "{scores:?}");
    assert!(score(&[], &Orderings::default()).nodes.is_empty());
}
