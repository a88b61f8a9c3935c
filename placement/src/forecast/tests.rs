//! The forecast of series whose answer is known.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

fn period(forecaster: &mut Forecaster, samples: &[f64]) -> f64 {
    for &sample in samples {
        forecaster.observe(forecaster.last_at.unwrap_or_default() + COARSEST_SAMPLING, sample);
    }
    forecaster.end_period();
    forecaster.forecast().unwrap()
}

fn after(periods: usize, samples: &[f64]) -> Forecaster {
    let mut forecaster = Forecaster::default();
    for _ in 0..periods {
        period(&mut forecaster, samples);
    }
    forecaster
}

#[test]
fn few_samples_and_constant_series_give_their_mean() {
    let mut forecaster = Forecaster::default();
    forecaster.observe(Duration::ZERO, f64::NAN);
    forecaster.end_period();
    assert_eq!(forecaster.forecast(), None);
    assert_eq!(period(&mut forecaster, &[2.0, 4.0]), 3.0);
    assert_eq!(after(9, &[7.0; 20]).forecast(), Some(7.0));
    assert_eq!(after(9, &[0.0; 20]).forecast(), Some(0.0));
}

#[test]
fn matches_a_chain_solved_by_hand() {
    // Counts [[4, 2], [1, 0]] and a prior of 1/2 give p01 = 5/14 and p10 = 3/4, so shares of 21 and 10 in 31.
    let found = period(&mut Forecaster::default(), &[10.0, 10.0, 10.0, 100.0, 10.0, 10.0, 10.0, 100.0]);
    assert!((found - (21.0 * 10.0 + 10.0 * 100.0) / 31.0).abs() < 1e-6, "{found}");
}

#[test]
fn a_usually_slow_node_is_forecast_slow_while_it_looks_fast() {
    let found = after(20, &[[10.0; 8].as_slice(), &[100.0; 2]].concat().repeat(3)).forecast().unwrap();
    assert!((found - 28.0).abs() < 1.0, "{found}");
}

#[test]
fn spells_lower_what_is_dependable_but_do_not_lift_it() {
    let dependable =
        |usual, spell| after(20, &[[usual; 8].as_slice(), &[spell; 2]].concat().repeat(3)).dependable();
    assert_eq!(dependable(10.0, 100.0), Some(10.0));
    assert!((dependable(100.0, 10.0).unwrap() - 82.0).abs() < 1.0);
}

#[test]
fn one_odd_period_does_not_outweigh_a_steady_history() {
    let steady = [95.0, 100.0, 105.0, 100.0].repeat(5);
    let mut forecaster = after(100, &steady);
    assert!(period(&mut forecaster, &[10.0; 20]) > 85.0);
    for _ in 0..8 {
        assert!(period(&mut forecaster, &steady) > 85.0);
    }
}

#[test]
fn starts_again_when_samples_leave_the_known_states() {
    let mut forecaster = after(100, &[100.0; 20]);
    period(&mut forecaster, &[10.0; 20]);
    assert_eq!(period(&mut forecaster, &[10.0; 20]), 10.0);
}

/// A series whose one change, from 10 to 100, has lasted.
fn after_a_lasting_change() -> Forecaster {
    let mut forecaster = after(10, &[10.0; 20]);
    for _ in 0..10 {
        period(&mut forecaster, &[100.0; 20]);
    }
    forecaster
}

#[test]
fn a_change_is_believed_at_once_only_while_changes_have_lasted() {
    let mut forecaster = after_a_lasting_change();
    assert_eq!(period(&mut forecaster, &[30.0; 20]), 30.0);
    assert!(period(&mut forecaster, &[100.0; 20]) > 85.0, "the history is kept");
    assert!(period(&mut forecaster, &[30.0; 20]) > 75.0, "the last change passed");
}

#[test]
fn one_fast_period_is_never_dependable() {
    let mut forecaster = after_a_lasting_change();
    assert_eq!(period(&mut forecaster, &[900.0; 20]), 900.0);
    assert!(forecaster.dependable().unwrap() < 250.0, "{:?}", forecaster.dependable());
}

#[test]
fn state_stored_without_surprises_loads() {
    let forecaster = after(10, &[7.0; 20]);
    let mut stored = serde_json::to_value(&forecaster).unwrap();
    for field in ["surprise", "trust"] {
        stored.as_object_mut().unwrap().remove(field).unwrap();
    }
    assert_eq!(serde_json::from_value::<Forecaster>(stored).unwrap(), forecaster);
}

#[test]
fn starts_again_when_a_known_state_stops_recurring() {
    let mut forecaster = after(100, &[10.0, 100.0].repeat(10));
    let forecasts: Vec<f64> = (0..5).map(|_| period(&mut forecaster, &[10.0; 20])).collect();
    assert!(forecasts[0] > 40.0 && forecasts[4] == 10.0, "{forecasts:?}");
}

#[test]
fn sampling_coarsens_on_a_flat_series_and_refines_when_detail_matters() {
    let mut forecaster = after(10, &[5.0; 20]);
    let coarse = forecaster.sampling_period();
    assert!(coarse > Duration::from_secs(20), "{coarse:?}");
    for _ in 0..10 {
        period(&mut forecaster, &[10.0, 100.0].repeat(10));
    }
    assert_eq!(forecaster.sampling_period(), FINEST_SAMPLING);
}

#[test]
fn state_is_bounded_and_survives_serialisation() {
    let mut forecaster = after(10, &[1.0, 2.0, 8.0].repeat(2_000));
    let saved = serde_json::to_string(&forecaster).unwrap();
    assert!(saved.len() < 4_000, "{}", saved.len());
    let mut restored: Forecaster = serde_json::from_str(&saved).unwrap();
    assert!((period(&mut restored, &[2.0; 8]) - period(&mut forecaster, &[2.0; 8])).abs() < 1e-9);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn stays_within_the_samples(periods in prop::collection::vec(prop::collection::vec(0.0..1e9, 1..20), 1..10)) {
        let mut forecaster = Forecaster::default();
        let (mut low, mut high) = (f64::MAX, f64::MIN);
        for samples in &periods {
            low = samples.iter().copied().fold(low, f64::min);
            high = samples.iter().copied().fold(high, f64::max);
            prop_assert!((low - 1.0..=high + 1.0).contains(&period(&mut forecaster, samples)));
        }
    }
}
