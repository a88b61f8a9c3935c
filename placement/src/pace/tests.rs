//! What is estimated from a look every ten seconds.

use super::*;

fn after(looks: impl IntoIterator<Item = u64>) -> Option<u64> {
    let mut pace = Pace::default();
    let each = (0..).zip(looks).map(|(look, left)| pace.observe(Duration::from_secs(10 * look), left));
    each.last().flatten().map(|left| left.as_secs())
}

#[test]
fn steady_work_gets_its_time_once_it_has_moved_twice() {
    assert_eq!(after([100, 90]), None);
    assert_eq!(after([100, 90, 80]), Some(80));
}

#[test]
fn the_time_before_it_began_to_shrink_does_not_count() {
    assert_eq!(after([10, 50, 100, 100, 100, 90, 80]), Some(80));
}

#[test]
fn work_that_stands_grows_or_wavers_gets_no_time() {
    assert_eq!(after([100, 90, 80, 80, 80, 80, 80]), None);
    assert_eq!(after([100, 90, 80, 120]), None);
    assert_eq!(after([105, 102, 104, 101, 104, 100]), None);
}

#[test]
fn a_stall_is_forgotten_once_the_work_goes_on() {
    assert_eq!(after([100, 90, 80, 80, 80, 80, 80, 80, 60, 40]), Some(20));
}

#[test]
fn the_estimate_follows_a_change_of_pace() {
    let fast = (0..40).map(|look| 10_000 - 100 * look);
    assert_eq!(after(fast.chain((0..=40).map(|look| 6000 - 10 * look))), Some(5600));
}

#[test]
fn a_time_too_long_to_hold_is_none() {
    assert_eq!(after([u64::MAX, u64::MAX - 1, u64::MAX - 2]), None);
}
