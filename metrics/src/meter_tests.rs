use super::*;

const FRAME: u64 = 64 << 10;
const LATENCY: Duration = Duration::from_millis(4);

/// Runs `flows` reads of 1 MiB that share a link, and returns when they end.
fn share(meter: &mut Meter, flows: usize, rate: f64, mut now: Duration) -> Duration {
    let mut tickets: Vec<_> = (0..flows).map(|_| meter.begin(16 * FRAME, now)).collect();
    now += LATENCY;
    tickets.iter_mut().for_each(|ticket| meter.answered(ticket, now));
    for turn in 0..16 * flows {
        now += Duration::from_secs_f64(FRAME as f64 / rate);
        meter.moved(&mut tickets[turn % flows], FRAME, now);
    }
    tickets.into_iter().for_each(|ticket| meter.end(ticket, false, now));
    now
}

#[test]
fn the_rate_is_the_nodes_total_and_leaves_out_idle_time() {
    let mut meter = Meter::default();
    let now = (0..5).fold(Duration::ZERO, |now, _| share(&mut meter, 4, 30e6, now + Duration::from_secs(1)));
    let estimate = meter.estimate(now);
    assert!((estimate.rate / 30e6 - 1.0).abs() < 0.02, "{estimate:?}");
    assert_eq!((estimate.latency, estimate.in_flight, estimate.queued), (LATENCY, 0, 0));
}

#[test]
fn a_change_either_way_shows_within_one_transfer() {
    let mut meter = Meter::default();
    let now = share(&mut meter, 8, 1000e6, Duration::from_secs(1));
    let now = share(&mut meter, 1, 10e6, now);
    assert!(meter.estimate(now).rate < 20e6);
    let now = share(&mut meter, 1, 1000e6, now + Duration::from_secs(1));
    assert!(meter.estimate(now).rate > 100e6);
}

#[test]
fn a_stalled_fetch_counts_before_and_after_it_is_abandoned() {
    let mut meter = Meter::default();
    let start = share(&mut meter, 8, 500e6, Duration::from_secs(1));
    let ticket = meter.begin(4 * FRAME, start);
    let now = start + Duration::from_millis(50);
    assert!(meter.estimate(now).rate < 100e6);
    meter.end(ticket, false, now);
    assert!(meter.estimate(now).rate < 100e6);
}

#[test]
fn the_end_of_a_long_transfer_is_not_charged_for_its_start() {
    let mut meter = Meter::default();
    let now = share(&mut meter, 1, 2e6, Duration::from_secs(1));
    assert!((meter.estimate(now).rate / 2e6 - 1.0).abs() < 0.02, "{:?}", meter.estimate(now));
}

#[test]
fn pings_behind_a_transfer_do_not_make_a_node_look_far() {
    let mut meter = Meter::default();
    meter.ping(LATENCY);
    let ticket = meter.begin(FRAME, Duration::ZERO);
    (0..5).for_each(|_| meter.ping(10 * LATENCY));
    assert_eq!(meter.estimate(Duration::ZERO).round_trip, LATENCY);
    meter.end(ticket, false, Duration::ZERO);
    (0..5).for_each(|_| meter.ping(10 * LATENCY));
    assert_eq!(meter.estimate(Duration::ZERO).round_trip, 10 * LATENCY);
}

#[test]
fn the_steady_rate_averages_over_bursts() {
    let (mut meter, mut now) = (Meter::default(), Duration::from_secs(1));
    let mut rates = Vec::new();
    // Equal bytes at these two rates make 20 MB/s.
    for rate in [12e6, 60e6].repeat(20) {
        now = share(&mut meter, 2, rate, now);
        rates.push((meter.estimate(now).rate, meter.steady_rate()));
    }
    let is_near = |rate: f64| (rate / 20e6 - 1.0).abs() < 0.15;
    assert!(rates[30..].iter().all(|(_, steady)| is_near(*steady)), "{rates:?}");
    assert!(!rates[30..].iter().any(|(quick, _)| is_near(*quick)), "{rates:?}");
}
