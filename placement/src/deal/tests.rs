//! Dealing: zones, proportions, and how full a pool gets.

use std::collections::BTreeSet;
use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::SeedableRng;
use rand_pcg::Pcg64;

use super::*;

/// Empty nodes from a rate and a capacity, each in its own zone.
fn pool(nodes: &[(f64, u64)]) -> Vec<Candidate> {
    let best = nodes.iter().map(|node| node.0).fold(0.0, f64::max);
    let candidate = |(&(rate, capacity), zone): (&(f64, u64), u32)| Candidate {
        node: zone.into(),
        zone,
        goodness: 0.6 + 0.4 * rate / best,
        read_rate: rate,
        write_rate: rate,
        read_latency: Duration::ZERO,
        write_latency: Duration::ZERO,
        free: capacity,
        capacity,
        measured: true,
    };
    nodes.iter().zip(0..).map(candidate).collect()
}

/// How many of one object's blocks each node gets, in percent.
fn dealt(rates: &[f64], replicas: usize, gateway_rate: Option<f64>) -> Vec<i32> {
    let rng = &mut Pcg64::seed_from_u64(1);
    let nodes = pool(&rates.iter().map(|&rate| (rate, 1_000)).collect::<Vec<_>>());
    let mut deal = Deal::new(&nodes, replicas, gateway_rate, false, rng);
    let mut counts = vec![0; rates.len()];
    (0..2_000).flat_map(|_| deal.next(rng)).for_each(|node| counts[node as usize] += 1);
    counts.into_iter().map(|count| count / 20).collect()
}

/// Stores objects of `blocks` blocks until one cannot have its replicas, and counts the blocks stored.
fn fill(mut nodes: Vec<Candidate>, replicas: usize, gateway_rate: Option<f64>, blocks: usize) -> u64 {
    let rng = &mut Pcg64::seed_from_u64(2);
    let mut stored = 0;
    loop {
        let among_open = |nodes: &[Candidate], rng: &mut Pcg64| {
            let open: Vec<Candidate> = nodes.iter().filter(|node| node.free > 0).copied().collect();
            Deal::new(&open, replicas, gateway_rate, blocks == 1, rng)
        };
        let mut deal = among_open(&nodes, rng);
        for _ in 0..blocks {
            let targets = deal.next(rng);
            if targets.len() < replicas {
                return stored;
            }
            stored += 1;
            for node in targets {
                nodes[node as usize].free -= 1;
                if nodes[node as usize].free == 0 {
                    deal = among_open(&nodes, rng);
                }
            }
        }
    }
}

#[test]
fn blocks_follow_the_rates() {
    let near = |found: Vec<i32>, expected: &[i32]| {
        assert!(found.iter().zip(expected).all(|(a, b)| (a - b).abs() <= 2), "{found:?} is not {expected:?}");
    };
    near(dealt(&[10.0, 30.0, 60.0], 1, None), &[10, 30, 60]);
    near(dealt(&[10.0, 30.0, 60.0, 900.0], 2, None), &[10, 30, 60, 100]);
    near(dealt(&[10.0, 30.0, 60.0], 3, None), &[100, 100, 100]);
}

#[test]
fn one_object_uses_many_sets_of_nodes() {
    let rng = &mut Pcg64::seed_from_u64(5);
    let mut deal = Deal::new(&pool(&[(10.0, 1_000); 6]), 3, None, false, rng);
    let sets: BTreeSet<BTreeSet<NodeId>> = (0..100).map(|_| deal.next(rng).into_iter().collect()).collect();
    assert!(sets.len() > 15, "{} of 20", sets.len());
}

#[test]
fn takes_only_the_best_nodes_that_the_gateway_can_feed() {
    assert_eq!(dealt(&[10.0, 80.0, 20.0, 70.0], 2, Some(100.0)), [0, 100, 0, 100]);
}

#[test]
fn single_blocks_favour_the_best_node_without_swamping_it() {
    let rng = &mut Pcg64::seed_from_u64(3);
    let nodes = pool(&[(100.0, 9), (80.0, 9), (10.0, 9)]);
    let mut counts = [0; 3];
    for _ in 0..1_000 {
        counts[Deal::new(&nodes, 1, Some(1.0), true, rng).next(rng)[0] as usize] += 1;
    }
    assert!(
        counts[0] < 650 && counts[0] > counts[1] && counts[1] > 3 * counts[2] && counts[2] > 0,
        "{counts:?}"
    );
}

#[test]
fn a_replacement_is_the_best_node_in_a_new_zone() {
    let mut nodes = pool(&[(100.0, 9), (90.0, 9), (10.0, 9), (20.0, 9)]);
    nodes[1].zone = 0;
    let deal = Deal::new(&nodes, 2, None, false, &mut Pcg64::seed_from_u64(4));
    assert_eq!(deal.replacement(&[0], &[]), Some(3));
    assert_eq!(deal.replacement(&[0], &[2, 3]), Some(1));
    assert_eq!(deal.replacement(&[0, 1], &[2, 3]), None);
}

#[test]
fn usable_space_is_bounded_by_the_smaller_domains() {
    assert_eq!(usable_bytes(&[10, 10, 10, 30], 2), 30);
    assert_eq!(usable_bytes(&[10, 10, 100], 2), 20);
    assert_eq!(usable_bytes(&[1, 100, 100], 3), 1);
    assert_eq!(usable_bytes(&[100, 100], 3), 0);
}

#[test]
fn unequal_nodes_fill_up_together() {
    let slow_giant = pool(&[(100.0, 500), (100.0, 500), (100.0, 500), (5.0, 1_500)]);
    let mixed = pool(&[(500.0, 100), (200.0, 300), (60.0, 600), (30.0, 900), (20.0, 1_500), (10.0, 2_000)]);
    for nodes in [slow_giant, mixed] {
        let capacities: Vec<u64> = nodes.iter().map(|node| node.capacity).collect();
        for (replicas, gateway_rate, blocks) in
            [(2, None, 1), (3, None, 1), (2, None, 20), (3, Some(100.0), 20)]
        {
            let stored = fill(nodes.clone(), replicas, gateway_rate, blocks);
            let allowed = usable_bytes(&capacities, replicas);
            assert!(stored * 10 >= allowed * 9, "{stored} of {allowed} at {replicas} replicas");
        }
    }
}

#[test]
fn a_small_ssd_never_caps_the_pool() {
    let nodes = pool(&[(2_000.0, 20), (100.0, 1_000), (100.0, 1_000), (100.0, 1_000)]);
    assert!(fill(nodes, 3, Some(500.0), 8) >= 1_000);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn targets_are_distinct_and_span_the_zones(
        nodes in prop::collection::vec((0.0..1e9, 0..1_000u64, 0..5u32, any::<bool>()), 0..12),
        replicas in 1..6usize,
        gateway_rate in prop::option::of(0.0..2e9),
        single_block: bool,
        seed: u64,
    ) {
        let mut candidates = pool(&nodes.iter().map(|node| (node.0, 1_000)).collect::<Vec<_>>());
        for (candidate, &(_, free, zone, measured)) in candidates.iter_mut().zip(&nodes) {
            *candidate = Candidate { free, zone, measured, ..*candidate };
        }
        let zones: BTreeSet<u32> = candidates.iter().map(|c| c.zone).collect();
        let rng = &mut Pcg64::seed_from_u64(seed);
        let mut deal = Deal::new(&candidates, replicas, gateway_rate, single_block, rng);
        for _ in 0..20 {
            let targets = deal.next(rng);
            prop_assert_eq!(targets.len(), replicas.min(nodes.len()));
            prop_assert_eq!(targets.iter().collect::<BTreeSet<_>>().len(), targets.len());
            let spanned: BTreeSet<u32> = targets.iter().map(|&node| candidates[node as usize].zone).collect();
            prop_assert_eq!(spanned.len(), replicas.min(zones.len()));
        }
    }
}
