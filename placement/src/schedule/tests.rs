use std::collections::VecDeque;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

const MB: f64 = 1e6;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Fault {
    None,
    Freezes,
    Fails,
}

/// A link that serves its fetches in turn, and has its fault after so many frames.
#[derive(Debug, Clone)]
struct Link {
    rate: f64,
    latency: Duration,
    positioning: Duration,
    fault: (Fault, u64),
    queue: VecDeque<(FetchId, u64, Duration)>,
    free_at: Duration,
    sent: u64,
}

fn link(rate: f64, latency_ms: u64, fault: (Fault, u64)) -> Link {
    let latency = Duration::from_millis(latency_ms);
    Link {
        rate,
        latency,
        positioning: Duration::ZERO,
        fault,
        queue: VecDeque::new(),
        free_at: Duration::ZERO,
        sent: 0,
    }
}

impl Link {
    fn has(&self, fault: Fault) -> bool {
        self.fault.0 == fault && self.sent >= self.fault.1 * FRAME_BYTES
    }

    fn next_frame_at(&self) -> Option<Duration> {
        let (_, rest, earliest) = self.queue.front().filter(|_| !self.has(Fault::Freezes))?;
        Some(
            self.free_at.max(*earliest)
                + Duration::from_secs_f64((*rest).min(FRAME_BYTES) as f64 / self.rate),
        )
    }
}

fn span(length: u64, holders: impl IntoIterator<Item = usize>) -> Span {
    Span {
        length,
        holders: holders
            .into_iter()
            .map(|source| Holder { source, doubtful: false, standby: false })
            .collect(),
    }
}

/// Runs a read in virtual time, and checks that each byte arrives once and within the window.
fn read(spans: Vec<Span>, links: &mut [Link], window: u64) -> Result<Duration, Exhausted> {
    let (mut schedule, mut concurrency) = (Schedule::new(spans.clone()), Concurrency::default());
    let (mut now, mut taken, mut early) = (Duration::ZERO, 0, BTreeMap::new());
    while taken < schedule.length() {
        schedule.open_window(taken, window);
        let sources: Vec<_> = links
            .iter()
            .map(|link| {
                let queued = link.queue.iter().map(|(_, rest, _)| rest).sum();
                Source {
                    rate: link.rate,
                    latency: link.latency,
                    round_trip: link.latency,
                    positioning: link.positioning,
                    queued,
                    shunned: false,
                }
            })
            .collect();
        let (orders, exhausted) = schedule.orders(now, &sources, &mut concurrency);
        exhausted.map_or(Ok(()), Err)?;
        for order in orders {
            match order {
                Order::Cancel(fetch) => {
                    links.iter_mut().for_each(|link| link.queue.retain(|entry| entry.0 != fetch))
                }
                Order::Start { fetch, source, span, range, .. } => {
                    assert!(spans[span].holders.iter().any(|holder| holder.source == source));
                    assert!(range.start % FRAME_BYTES == 0 && range.start < range.end);
                    assert!(range.end % FRAME_BYTES == 0 || range.end == spans[span].length);
                    assert!(
                        range.end <= spans[span].length
                            && schedule.starts[span] + range.end <= taken + window
                    );
                    links[source].queue.push_back((
                        fetch,
                        range.end - range.start,
                        now + sources[source].latency,
                    ));
                }
            }
        }
        let frame =
            (0..links.len()).filter_map(|source| Some((links[source].next_frame_at()?, source))).min();
        let wake = schedule.wake_at(&concurrency).expect("an unfinished read has a fetch under way");
        let Some((at, source)) = frame.filter(|(at, _)| *at <= wake) else {
            assert!(wake > now);
            now = wake;
            continue;
        };
        let link = &mut links[source];
        (now, link.free_at) = (now.max(at), at);
        let (fetch, rest, earliest) = link.queue.pop_front().unwrap();
        if link.has(Fault::Fails) {
            schedule.failed(fetch, &mut concurrency);
            continue;
        }
        let bytes = rest.min(FRAME_BYTES);
        link.sent += bytes;
        if rest > bytes {
            link.queue.push_front((fetch, rest - bytes, earliest));
        }
        if let Some(position) = schedule.arrived(fetch, bytes, now, &mut concurrency) {
            assert!(position >= taken && early.insert(position, bytes).is_none());
        }
        while let Some(bytes) = early.remove(&taken) {
            taken += bytes;
        }
    }
    assert!(early.is_empty() && schedule.pieces.is_empty());
    Ok(now)
}

fn any_link() -> impl Strategy<Value = Link> {
    let fault = prop_oneof![Just(Fault::None), Just(Fault::Freezes), Just(Fault::Fails)];
    (1.0..2000.0, 0..50u64, fault, 0..40u64, prop_oneof![Just(0), 0..20u64]).prop_map(
        |(rate, latency, fault, after, seek)| Link {
            positioning: Duration::from_millis(seek),
            ..link(rate * MB, latency, (fault, after))
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 300, rng_seed: RngSeed::Fixed(5), ..ProptestConfig::default() })]

    #[test]
    fn each_byte_arrives_once_while_one_holder_is_sound(
        mut links in prop::collection::vec(any_link(), 1..8),
        spans in prop::collection::vec((1..3_000_000u64, any::<u8>()), 1..12),
        window in 4..200u64,
    ) {
        links[0].fault.0 = Fault::None;
        let holders = |mask: u8| (0..links.len()).filter(move |source| (mask | 1) >> source & 1 == 1);
        let spans = spans.into_iter().map(|(length, mask)| span(length, holders(mask))).collect();
        prop_assert!(read(spans, &mut links, window * FRAME_BYTES).is_ok());
    }
}

#[test]
fn a_large_read_adds_up_the_links() {
    for latency in [0, 40] {
        let mut links = [10.0, 30.0, 60.0].map(|rate| link(rate * MB, latency, (Fault::None, 0)));
        let took = read(vec![span(1 << 20, 0..3); 128], &mut links, 32 << 20).unwrap();
        assert!((128 << 20) as f64 / took.as_secs_f64() > 95.0 * MB, "{took:?} at {latency} ms");
    }
}

#[test]
fn one_block_is_split_among_slow_links() {
    let mut links = [10.0, 30.0, 60.0].map(|rate| link(rate * MB, 0, (Fault::None, 0)));
    let took = read(vec![span(1 << 20, 0..3)], &mut links, 1 << 20).unwrap();
    assert!((1 << 20) as f64 / took.as_secs_f64() > 85.0 * MB, "{took:?}");
}

#[test]
fn a_small_read_goes_to_the_cheapest_alone() {
    let mut links =
        [(1.0, 0), (900.0, 30), (500.0, 1)].map(|(rate, latency)| link(rate * MB, latency, (Fault::None, 0)));
    read(vec![span(256 << 10, 0..3)], &mut links, 1 << 20).unwrap();
    assert_eq!(links.map(|link| link.sent), [0, 0, 256 << 10]);
}

#[test]
fn only_the_remainder_of_a_frozen_fetch_is_rescued() {
    let mut links = [link(1000.0 * MB, 0, (Fault::Freezes, 1)), link(200.0 * MB, 2, (Fault::None, 0))];
    let took = read(vec![span(256 << 10, 0..2)], &mut links, 1 << 20).unwrap();
    assert!(took < Duration::from_millis(50), "{took:?}");
    assert_eq!(links.map(|link| link.sent), [64 << 10, 192 << 10]);
}

#[test]
fn a_read_fails_when_every_holder_does() {
    for fault in [Fault::Fails, Fault::Freezes] {
        let mut links = [link(50.0 * MB, 1, (Fault::Fails, 2)), link(50.0 * MB, 1, (fault, 3))];
        assert_eq!(read(vec![span(1 << 20, 0..2)], &mut links, 1 << 20), Err(Exhausted { span: 0 }));
    }
}

#[test]
fn a_slow_link_is_used_even_if_one_frame_outlasts_a_section() {
    let mut links = [0.5, 12.0].map(|rate| link(rate * MB, 0, (Fault::None, 0)));
    let took = read(vec![span(1 << 20, 0..2); 32], &mut links, 16 << 20).unwrap();
    assert!((32 << 20) as f64 / took.as_secs_f64() > 12.3 * MB, "{took:?}");
}

#[test]
fn a_small_read_prefers_an_idle_node_to_a_busy_one_that_looks_a_little_better() {
    let source = |latency, queued| Source {
        rate: 1e9,
        latency: Duration::from_millis(latency),
        round_trip: Duration::ZERO,
        positioning: Duration::ZERO,
        queued,
        shunned: false,
    };
    let mut schedule = Schedule::new(vec![span(256 << 10, 0..2)]);
    schedule.open_window(0, 1 << 20);
    let (orders, _) =
        schedule.orders(Duration::ZERO, &[source(1, 256 << 10), source(2, 0)], &mut Concurrency::default());
    assert!(matches!(orders[..], [Order::Start { source: 1, .. }]), "{orders:?}");
}

#[test]
fn a_source_with_nothing_left_to_do_takes_over_from_one_that_slowed_down() {
    let latency = Duration::from_millis(40);
    let source = |rate| Source {
        rate,
        latency,
        round_trip: latency,
        positioning: Duration::ZERO,
        queued: 0,
        shunned: false,
    };
    let (mut schedule, concurrency) =
        (Schedule::new(vec![span(1 << 20, 0..2); 4]), &mut Concurrency::default());
    schedule.open_window(0, 4 << 20);
    schedule.orders(Duration::ZERO, &[source(60.0 * MB); 2], concurrency);
    let (orders, _) =
        schedule.orders(Duration::from_millis(50), &[source(5.0 * MB), source(60.0 * MB)], concurrency);
    let is_relief = |order: &Order| matches!(order, Order::Start { source: 1, purpose: Purpose::Rescue, .. });
    assert!(!orders.is_empty() && orders.iter().all(is_relief), "{orders:?}");
}

#[test]
fn a_near_source_that_is_slow_to_answer_is_not_asked_for_a_far_ones_bytes() {
    let asked = |round_trip, paused| {
        let latency = Duration::from_millis(10);
        let source =
            Source { rate: 1e9, latency, round_trip, positioning: Duration::ZERO, queued: 0, shunned: false };
        let mut schedule = Schedule::new(vec![span(1 << 20, 0..1); 128]);
        schedule.open_window(0, 32 << 20);
        schedule.pause(paused);
        schedule.orders(Duration::ZERO, &[source], &mut Concurrency::default()).0.len()
    };
    assert!(asked(Duration::from_millis(10), false) > 15);
    assert!((1..=3).contains(&asked(Duration::ZERO, false)));
    assert_eq!(asked(Duration::ZERO, true), 0);
}

#[test]
fn a_far_source_is_asked_for_little_more_than_fills_its_link() {
    let (rate, latency) = (60.0 * MB, Duration::from_millis(40));
    let source =
        Source { rate, latency, round_trip: latency, positioning: Duration::ZERO, queued: 0, shunned: false };
    let mut schedule = Schedule::new(vec![span(32 << 20, 0..1); 4]);
    schedule.open_window(0, 32 << 20);
    schedule.orders(Duration::ZERO, &[source], &mut Concurrency::default());
    let asked: u64 = schedule.pieces.iter().map(|piece| piece.rest.end - piece.rest.start).sum();
    let round_trips = asked as f64 / rate / latency.as_secs_f64();
    assert!((1.5..2.2).contains(&round_trips), "{round_trips}");
}

/// The lengths of the first pieces of a read from three disks, each of which has `queued` bytes to send to others.
fn pieces_from_disks(spans: Vec<Span>, queued: u64) -> Vec<u64> {
    let seek = Duration::from_millis(8);
    let (rate, round_trip) = (150.0 * MB, Duration::ZERO);
    let disk = Source { rate, latency: seek, round_trip, positioning: seek, queued, shunned: false };
    let mut schedule = Schedule::new(spans);
    schedule.open_window(0, 32 << 20);
    schedule.orders(Duration::ZERO, &[disk; 3], &mut Concurrency::default());
    schedule.pieces.iter().map(|piece| piece.rest.end - piece.rest.start).collect()
}

#[test]
fn busy_disks_send_whole_blocks_and_idle_ones_share_them() {
    assert_eq!(pieces_from_disks(vec![span(6 << 20, 0..3)], 1 << 20), [6 << 20]);
    assert_eq!(pieces_from_disks(vec![span(6 << 20, 0..3)], 0), [2 << 20; 3]);
}

#[test]
fn a_long_read_asks_every_disk_for_a_long_run() {
    assert_eq!(pieces_from_disks(vec![span(16 << 20, 0..3); 16], 0), [8 << 20; 3]);
}
