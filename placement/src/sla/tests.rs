//! The ranking's published checks, and the alert controller period by period.

use super::*;

const OBJECTIVES: Objectives = Objectives { rate: Some(10e6), latency: Some(Duration::from_millis(50)) };

fn served(bytes: u64, latency_ms: u64, busy_ms: u64) -> Served {
    let [latency, busy] = [latency_ms, busy_ms].map(Duration::from_millis);
    Served { direction: Direction::Read, bytes, latency, busy }
}

fn controller() -> Controller {
    let profile = |(name, priority, alert_limit): (&str, i64, u64)| Profile {
        name: name.into(),
        priority,
        read: OBJECTIVES,
        write: OBJECTIVES,
        alert_limit,
    };
    let mut controller = Controller::default();
    controller.configure([("standard", 0, 4), ("premium", 1, 2)].map(profile));
    controller
}

/// Runs a period with these misses (`None` is a premium client that is away), and gives standard's k1.
fn period(controller: &mut Controller, standard: usize, premium: Option<usize>) -> f64 {
    for (profile, misses) in [("standard", Some(standard)), ("premium", premium)] {
        for request in 0..misses.map_or(0, |_| 10) {
            controller.record(profile, &served(1, if Some(request) < misses { 99 } else { 1 }, 1));
        }
    }
    controller.end_period();
    controller.standings["standard"].coefficients.0[0]
}

fn allowed(controller: &Controller, profile: &str) -> Vec<NodeId> {
    let nodes = [100, 40, 10].map(|node| NodeUse { node, read_max: node as f64 * 1e6, ..NodeUse::default() });
    controller.narrow(profile, Direction::Read, 8 << 20, &nodes, 1)
}

#[test]
fn ranks_match_the_published_checks() {
    let rank = |bytes, node| Coefficients::default().rank(Direction::Read, bytes, &node);
    let saturated = NodeUse { read_max: 100e6, read_now: 100e6, iops: 200.0, ..NodeUse::default() };
    assert_eq!(rank(100_000_000, saturated), -201.0);
    assert_eq!(rank(100_000_000_000, NodeUse { read_max: 1e9, ..NodeUse::default() }), 1e8);
    let cold = Some(Cold { rate: 10e6, latency: Duration::from_secs(60) });
    assert_eq!(rank(100_000_000, NodeUse { cold, ..saturated }), -271.0);
}

#[test]
fn objectives_allow_for_latency_before_rate() {
    assert!(OBJECTIVES.met_by(&served(100, 40, 41)));
    assert!(!OBJECTIVES.met_by(&served(100, 60, 61)));
    assert!(OBJECTIVES.met_by(&served(10_000_000, 10, 1_040)));
    assert!(!OBJECTIVES.met_by(&served(10_000_000, 10, 1_060)));
}

#[test]
fn a_lower_profile_yields_and_climbs_back() {
    let controller = &mut controller();
    assert_eq!(period(controller, 0, Some(2)), 1.0);
    assert_eq!(period(controller, 9, Some(3)), -1.0);
    assert_eq!(allowed(controller, "standard"), [10, 40]);
    assert_eq!(allowed(controller, "premium"), [100, 40, 10]);
    assert_eq!(period(controller, 4, Some(0)), -1.0);
    let climb: Vec<f64> = (0..11).map(|_| period(controller, 5, Some(0))).collect();
    assert_eq!(climb, [1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0, 9.0, 10.0, 10.0]);
}

#[test]
fn nothing_is_narrowed_once_the_higher_profile_leaves() {
    let controller = &mut controller();
    period(controller, 0, Some(9));
    assert_eq!(period(controller, 0, None), 1.0);
    assert_eq!(allowed(controller, "standard"), [100, 40, 10]);
}

#[test]
fn what_was_learnt_survives_a_restart() {
    let mut before = controller();
    period(&mut before, 0, Some(9));
    let mut after: Controller = serde_json::from_str(&serde_json::to_string(&before).unwrap()).unwrap();
    after.configure(controller().standings().map(|standing| standing.profile.clone()));
    assert_eq!(after, before);
}
