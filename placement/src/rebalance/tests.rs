//! Rebalancing, period after period, against readers that choose the least busy holder.

use std::collections::BTreeSet;
use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::NodeId;

/// Nodes from a rate and a capacity, and blocks of size 1 under a Zipf load, dealt in turn to the first `used`.
fn cluster(nodes: &[(f64, u64)], used: usize, blocks: usize, replicas: usize, load: f64) -> Cluster<usize> {
    let node = |(&(rate, capacity), zone): (&(f64, u64), u32)| NodeLoad {
        node: zone.into(),
        zone,
        rate,
        load: 0.0,
        saturated: false,
        free: capacity,
        capacity,
        flapping: false,
    };
    let mut nodes: Vec<NodeLoad> = nodes.iter().zip(0..).map(node).collect();
    let weight = |block: usize| (block as f64 + 1.0).powf(-0.9);
    let total: f64 = (0..blocks).map(weight).sum();
    let block = |block: usize| {
        let holders: Vec<NodeId> = (0..replicas).map(|copy| ((block + copy) % used) as NodeId).collect();
        holders.iter().for_each(|&holder| nodes[holder as usize].free -= 1);
        BlockLoad {
            block,
            home: None,
            size: 1,
            load: load * weight(block) / total,
            unread_for: Duration::ZERO,
            holders,
        }
    };
    let blocks = (0..blocks).map(block).collect();
    Cluster { nodes, blocks, replicas, requests: 1e6, most_bytes: 1_000 }
}

fn serve(cluster: &mut Cluster<usize>) {
    cluster.nodes.iter_mut().for_each(|node| node.load = 0.0);
    for block in cluster.blocks.iter().cycle().take(100 * cluster.blocks.len()) {
        let holders = cluster.nodes.iter_mut().filter(|node| block.holders.contains(&node.node));
        holders.min_by(|a, b| f64::total_cmp(&(a.load / a.rate), &(b.load / b.rate))).unwrap().load +=
            block.load / 100.0;
    }
}

/// Serves, plans and acts once, checking that each action is possible and safe.
fn period(cluster: &mut Cluster<usize>) -> Plan<usize> {
    serve(cluster);
    let plan = plan(cluster);
    for action in &plan.actions {
        let (from, to) = match action.step {
            Step::Copy { to } => (None, Some(to)),
            Step::Move { from, to } => (Some(from), Some(to)),
            Step::Drop { from } => (Some(from), None),
        };
        let (nodes, holders) = (&mut cluster.nodes, &mut cluster.blocks[action.block].holders);
        let zone_of: Vec<u32> = nodes.iter().map(|node| node.zone).collect();
        let zones =
            |holders: &[NodeId]| holders.iter().map(|&n| zone_of[n as usize]).collect::<BTreeSet<_>>().len();
        let spread = zones(holders).min(cluster.replicas);
        if let Some(to) = to {
            assert!(!holders.contains(&to) && !nodes[to as usize].flapping);
            holders.push(to);
            nodes[to as usize].free = nodes[to as usize].free.checked_sub(action.size).unwrap();
        }
        if let Some(from) = from {
            holders.remove(holders.iter().position(|&holder| holder == from).unwrap());
            nodes[from as usize].free += action.size;
        }
        assert!(holders.len() >= cluster.replicas && zones(holders) >= spread, "{action:?}");
    }
    plan
}

/// Runs until the plans are empty, and gives the last balance ratio and the number of actions.
fn settle(cluster: &mut Cluster<usize>) -> (f64, usize) {
    let plans: Vec<_> = (0..6).map(|_| period(cluster)).collect();
    assert_eq!(plans[5].actions, []);
    (plans[5].balance_ratio, plans.iter().map(|plan| plan.actions.len()).sum())
}

#[test]
fn balance_returns_after_each_kind_of_change() {
    let nodes = [10.0, 20.0, 30.0, 40.0, 50.0, 60.0].map(|rate| (rate, 1_000));
    let cluster = &mut cluster(&nodes, 5, 200, 1, 150.0);
    let changes: [fn(&mut Cluster<usize>); 3] = [
        |_node_5_is_new| (),
        |cluster| {
            let loads: Vec<f64> = cluster.blocks.iter().map(|block| block.load).collect();
            cluster
                .blocks
                .iter_mut()
                .zip(loads.into_iter().rev())
                .for_each(|(block, load)| block.load = load);
        },
        |cluster| cluster.nodes[4].rate /= 2.0,
    ];
    for change in changes {
        change(cluster);
        let (ratio, actions) = settle(cluster);
        assert!(
            ratio < 0.1 && (1..=cluster.blocks.len() / 4).contains(&actions),
            "{ratio} after {actions} actions"
        );
    }
}

#[test]
fn one_very_hot_block_is_copied() {
    let cluster = &mut cluster(&[(10.0, 9); 3], 1, 1, 1, 9.0);
    assert!(settle(cluster).0 < 0.05);
    assert_eq!(cluster.blocks[0].holders.len(), 3);
}

#[test]
fn nothing_moves_without_need() {
    let verdict = |cluster: &Cluster<usize>| {
        let plan = plan(cluster);
        assert_eq!(plan.actions, []);
        plan.verdict
    };
    let served = |mut cluster| {
        serve(&mut cluster);
        cluster
    };
    assert_eq!(verdict(&served(cluster(&[(10.0, 99); 3], 1, 20, 1, 1.0))), Verdict::Idle);
    let mut even = served(cluster(&[(10.0, 99); 3], 3, 60, 2, 20.0));
    assert_eq!(verdict(&even), Verdict::Balanced);
    even.nodes[0].load += 3.0;
    even.nodes[1].load -= 3.0;
    assert_eq!(verdict(&even), Verdict::SteeringIsEnough);
    let mut flapping = served(cluster(&[(10.0, 99); 3], 2, 20, 2, 15.0));
    flapping.nodes[2].flapping = true;
    assert_eq!(verdict(&flapping), Verdict::Balanced);
}

#[test]
fn an_imbalance_that_chance_explains_is_left_unless_a_node_falls_behind() {
    let cluster = &mut cluster(&[(10.0, 99), (14.0, 99)], 2, 40, 1, 15.0);
    serve(cluster);
    assert_eq!(plan(cluster).verdict, Verdict::Rebalancing);
    cluster.requests = 20.0;
    assert_eq!(plan(cluster).verdict, Verdict::Balanced);
    cluster.nodes[0].saturated = true;
    assert_eq!(plan(cluster).verdict, Verdict::Balanced, "it is working off a burst");
    cluster.nodes.iter_mut().for_each(|node| node.rate *= 0.7);
    assert_eq!(plan(cluster).verdict, Verdict::Rebalancing);
}

/// Nodes of rate 100, each with 50 blocks of its own that share its load evenly. A request is a load of 1.
fn evenly_read(loads: &[f64]) -> Cluster<usize> {
    let mut cluster = cluster(&vec![(100.0, 99); loads.len()], loads.len(), 50 * loads.len(), 1, 0.0);
    cluster.blocks.iter_mut().for_each(|block| block.load = loads[block.holders[0] as usize] / 50.0);
    cluster.requests = loads.iter().sum();
    serve(&mut cluster);
    cluster
}

#[test]
fn only_the_node_that_needs_it_is_relieved() {
    let plan = plan(&evenly_read(&[90.0, 68.0, 48.0, 48.0, 48.0, 48.0]));
    assert_eq!(plan.verdict, Verdict::Rebalancing);
    assert!(plan.actions.iter().all(|action| action.block % 6 == 0), "{:?}", plan.actions);
}

#[test]
fn a_full_node_swaps_blocks_only_on_evidence() {
    let swaps = |load: f64, requests: f64| {
        let mut cluster = evenly_read(&[100.0, load]);
        (cluster.nodes[1].free, cluster.requests) = (0, requests);
        plan(&cluster).actions.iter().any(|action| matches!(action.reason, Reason::MakeRoom { .. }))
    };
    assert!(!swaps(40.0, 140.0), "two requests for a block are no evidence");
    assert!(swaps(40.0, 1e6));
    assert!(swaps(5.0, 105.0), "a starved node has little to lose");
}

#[test]
fn copies_for_an_uncertain_excess_are_spread_over_the_light_nodes() {
    let mut cluster = evenly_read(&[150.0, 70.0, 70.0, 70.0]);
    (cluster.nodes[0].saturated, cluster.requests, cluster.most_bytes) = (true, 20.0, 6);
    let steps: Vec<_> = plan(&cluster).actions.iter().map(|action| action.step).collect();
    assert!((1..4).all(|to| steps.contains(&Step::Copy { to })), "{steps:?}");
}

#[test]
fn a_saturated_cluster_is_left_room_to_steer() {
    // Only by sending all reads of the shared block to the second node would the two come level.
    let cluster = &mut cluster(&[(10.0, 99); 2], 1, 3, 1, 0.0);
    for (block, (load, holders)) in
        [(10.0, vec![0]), (4.0, vec![0, 1]), (6.0, vec![1])].into_iter().enumerate()
    {
        (cluster.blocks[block].load, cluster.blocks[block].holders) = (load, holders);
    }
    (cluster.nodes[0].load, cluster.nodes[1].load) = (11.0, 9.0);
    assert_eq!(plan(cluster).verdict, Verdict::SteeringIsEnough);
    cluster.nodes[0].saturated = true;
    let steps: Vec<_> = plan(cluster).actions.iter().map(|action| (action.block, action.step)).collect();
    assert_eq!(steps, [(0, Step::Copy { to: 1 })]);
}

#[test]
fn a_small_ssd_full_of_cold_data_ends_up_serving_the_hot_set() {
    let cluster = &mut cluster(&[(10.0, 999), (10.0, 999), (10.0, 999), (300.0, 20)], 3, 20, 2, 25.0);
    let cold = |block| BlockLoad {
        block,
        home: None,
        size: 1,
        load: 0.0,
        unread_for: Duration::MAX,
        holders: vec![0, 3],
    };
    cluster.blocks.extend((20..40).map(cold));
    cluster.nodes[3].free = 0;
    settle(cluster);
    assert!(cluster.nodes[3].load > 0.8 * 25.0, "{:?}", cluster.nodes);
}

#[test]
fn a_node_too_small_for_its_share_gets_the_target_it_can_draw() {
    let cluster = &mut cluster(&[(10.0, 999), (30.0, 999), (1_000.0, 2)], 2, 100, 1, 30.0);
    let reach = cluster.blocks[0].load + cluster.blocks[1].load;
    let targets: Vec<f64> = period(cluster).nodes.iter().map(|node| node.target).collect();
    let expected = [(30.0 - reach) * 0.25, (30.0 - reach) * 0.75, reach];
    assert!(targets.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-6), "{targets:?}");
}

#[test]
fn cooled_surplus_goes_but_the_zones_stay() {
    let cluster = &mut cluster(&[(10.0, 5), (10.0, 7), (10.0, 9)], 3, 2, 3, 0.0);
    cluster.replicas = 2;
    cluster.nodes[2].zone = 1;
    cluster.blocks[1].unread_for = Duration::from_secs(7_200);
    let steps: Vec<_> = period(cluster).actions.iter().map(|action| (action.block, action.step)).collect();
    assert_eq!(steps, [(1, Step::Drop { from: 1 })]);
}

#[test]
fn hot_replicas_go_to_the_fast_node_and_cold_ones_to_the_large() {
    let mut nodes = cluster(&[(10.0, 500), (10.0, 900), (300.0, 1), (10.0, 999)], 1, 0, 2, 0.0).nodes;
    nodes[3].zone = 0;
    let mut destinations = Destinations::new(&nodes);
    assert_eq!(destinations.choose(1, 0.0, &[0]), Some(1));
    assert_eq!(destinations.choose(1, 5.0, &[0]), Some(2));
    assert_eq!(destinations.choose(1, 5.0, &[0]), Some(1), "the fast node is full now");
    assert_eq!(destinations.choose(1_000, 0.0, &[0]), None);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn every_action_is_possible_and_safe(
        nodes in prop::collection::vec((1.0..100.0, 0..4u64, 0..4u32, prop::bool::weighted(0.1)), 3..8),
        replicas in 1..4usize,
        shifts in prop::collection::vec(0..30usize, 3),
    ) {
        let cluster = &mut cluster(&nodes.iter().map(|n| (n.0, 99)).collect::<Vec<_>>(), 3, 30, replicas, 200.0);
        for (node, &(_, free, zone, flapping)) in cluster.nodes.iter_mut().zip(&nodes) {
            *node = NodeLoad { capacity: node.capacity - node.free + free, free, zone, flapping, ..*node };
        }
        for shift in shifts {
            cluster.nodes[0].saturated = shift % 2 == 0;
            cluster.blocks[shift].load *= 20.0;
            cluster.blocks[29 - shift].unread_for = Duration::MAX;
            period(cluster);
        }
    }
}
