//! The DOC's table, its stagger and its budget.

use super::*;

const CALM: &[(u64, u64)] = &[(20, 20), (900, 880), (105, 100)];
const ERRATIC: &[(u64, u64)] = &[(100, 100), (100, 100), (400, 100)];

/// Runs a period of 30 timed fetches, given as observed and predicted milliseconds.
fn period(control: &mut Concurrency, times: &[(u64, u64)], failures: usize, ratio: Option<f64>) -> usize {
    for &(observed, predicted) in times.iter().cycle().take(30) {
        let [observed, predicted] = [observed, predicted].map(Duration::from_millis);
        control.observe(FetchOutcome::Took { observed, predicted });
    }
    (0..failures).for_each(|_| control.observe(FetchOutcome::Failed));
    control.end_period(4, ratio).unwrap().doc
}

#[test]
fn follows_the_table() {
    let control = &mut Concurrency::default();
    assert_eq!(period(control, CALM, 0, None), 1, "unequal nodes that keep their word are calm");
    assert_eq!(period(control, ERRATIC, 0, None), 2);
    assert_eq!(period(control, CALM, 5, None), 3);
    assert_eq!(period(control, CALM, 0, Some(2.0)), 2);
    assert_eq!(period(control, ERRATIC, 5, None), 4);
    assert_eq!(period(control, ERRATIC, 0, None), 4);
    assert_eq!(period(control, CALM, 0, Some(0.5)), 1);
}

#[test]
fn a_period_of_only_failures_has_no_variation() {
    let mut control = Concurrency::default();
    (0..9).for_each(|_| control.observe(FetchOutcome::Failed));
    assert_eq!(control.end_period(3, None), None);
    control.observe(FetchOutcome::Failed);
    let decision = control.end_period(3, None).unwrap();
    assert_eq!((decision.doc, decision.failure_rate, decision.variation), (2, 1.0, 0.0));
}

#[test]
fn hedges_sooner_at_a_higher_doc() {
    let after = |doc| Concurrency { doc, ..Concurrency::default() }.hedge_after(Duration::from_millis(100));
    assert_eq!(
        [1, 2, 3].map(after),
        [None, Some(Duration::from_millis(250)), Some(Duration::from_millis(200))]
    );
}

#[test]
fn hedges_stay_under_five_percent_of_the_bytes() {
    let mut control = Concurrency::default();
    let hedged = (0..10_000).filter(|_| {
        control.earn(256 << 10);
        control.try_hedge(256 << 10)
    });
    assert!((250..500).contains(&hedged.count()));
}
