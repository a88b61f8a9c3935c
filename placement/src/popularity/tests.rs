//! Popularity in virtual time.

use super::*;

const HALF_LIFE: Duration = Duration::from_secs(60);

#[test]
fn a_steady_reader_shows_as_its_rate_and_then_decays() {
    let mut popularity = Popularity::new(8, HALF_LIFE);
    let end = Duration::from_secs(1_000);
    (0..=1_000)
        .for_each(|at| popularity.record(1, 1_000_000 - REQUEST_CHARGE_BYTES, Duration::from_secs(at)));
    let load = popularity.heat(&1, end).unwrap().load;
    assert!((load / 1e6 - 1.0).abs() < 0.01, "{load}");
    let requests = popularity.heat(&1, end).unwrap().requests;
    assert!((requests - 60.0 / LN_2).abs() < 1.0, "{requests}");
    let halved = Heat { load: load / 2.0, requests: requests / 2.0, last_read: end };
    assert_eq!(popularity.heat(&1, end + HALF_LIFE), Some(halved));
}

#[test]
fn a_scan_neither_grows_it_nor_displaces_hot_blocks() {
    let mut popularity = Popularity::new(100, HALF_LIFE);
    for step in 0..10_000 {
        popularity.record(step % 5, 1 << 20, Duration::from_millis(step));
        popularity.record(1_000 + step, 1 << 20, Duration::from_millis(step));
        assert!(popularity.blocks.len() <= 100);
    }
    assert!(popularity.hottest(5, Duration::from_secs(10)).iter().all(|(block, _)| *block < 5));
}

#[test]
fn gateways_pool_to_what_one_would_have_seen() {
    let [mut whole, mut first, mut second] = [(); 3].map(|()| Popularity::new(8, HALF_LIFE));
    for step in 0..100 {
        let (block, now) = ([step % 3; 2], Duration::from_secs(step));
        whole.record(block, 1 << 20, now);
        if step % 2 == 0 { &mut first } else { &mut second }.record(block, 1 << 20, now);
    }
    first.merge(&serde_json::from_str(&serde_json::to_string(&second).unwrap()).unwrap());
    let now = Duration::from_secs(100);
    for (block, heat) in whole.hottest(3, now) {
        assert!((first.heat(&block, now).unwrap().load / heat.load - 1.0).abs() < 1e-9);
    }
}
