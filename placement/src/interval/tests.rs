//! Managed intervals in virtual time.

use super::*;

const QUICK: Duration = Duration::from_millis(1);

fn rested(slowness: Slowness, runs: usize) -> Interval {
    let [shortest, longest, slow] = [2, 60, 1].map(Duration::from_secs);
    let mut interval = Interval::new(IntervalPolicy { shortest, longest, slow, slowness });
    for _ in 0..runs {
        interval.record(0, QUICK);
    }
    interval
}

#[test]
fn a_quiet_hour_takes_a_few_percent_of_the_runs() {
    let mut interval = rested(Slowness::Shortens, 0);
    let (mut now, mut runs) = (Duration::ZERO, 0);
    while now < Duration::from_secs(3_600) {
        now += interval.record(0, QUICK).wait;
        runs += 1;
    }
    assert!((60..75).contains(&runs), "{runs} runs, against 1,800 at a fixed 2 s");
}

#[test]
fn only_the_first_error_runs_at_once() {
    let mut interval = rested(Slowness::Shortens, 50);
    let waits: Vec<f64> = (0..6).map(|_| interval.record(1, QUICK).wait.as_secs_f64()).collect();
    assert_eq!(waits, [0.0, 15.0, 7.5, 3.75, 2.0, 2.0]);
}

#[test]
fn slowness_shortens_probes_and_lengthens_scrubs() {
    let slow = Duration::from_secs(2);
    assert_eq!(rested(Slowness::Shortens, 50).record(0, slow).wait, Duration::from_secs(30));
    assert_eq!(rested(Slowness::Lengthens, 0).record(0, slow).wait, Duration::from_secs(3));
}

#[test]
fn proposals_are_averaged() {
    // Three errors propose a quarter, and twice the slow limit a half.
    let decision = rested(Slowness::Shortens, 50).record(3, Duration::from_secs(2));
    assert_eq!(decision.interval, Duration::from_millis(22_500));
}
