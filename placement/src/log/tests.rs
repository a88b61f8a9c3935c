use std::ops::Range;
use std::time::Duration;

use super::*;

const MS: Duration = Duration::from_millis(1);
const FIRST: Term = Term { number: 1, parent: 0, base: 0 };
const START: Mark = Mark { term: 1, sequence: 0, current: 1 };

fn held(node: i64, term: Term, records: Range<u64>) -> Held {
    Held { node, stretch: Stretch { term, records } }
}

/// Node `n` takes `n` milliseconds.
fn offers(zones: &[u32]) -> Vec<Offer> {
    (1..).zip(zones).map(|(node, &zone)| Offer { node, zone, sync_time: MS * node as u32 }).collect()
}

fn sent_to(shipping: &mut Shipping<[u8; 1]>, offers: &[Offer], now: Duration) -> Vec<i64> {
    shipping.shipments(offers, now).iter().map(|shipment| shipment.node).collect()
}

#[test]
fn a_later_term_replaces_the_record_that_failed() {
    let second = Term { number: 2, parent: 1, base: 4 };
    let plan = plan(START, &[held(1, FIRST, 1..6), held(2, second, 5..7)]);
    let expected = [Stretch { term: FIRST, records: 1..5 }, Stretch { term: second, records: 5..7 }];
    assert_eq!(plan, Plan { stretches: expected.into(), reaches: 6, is_forked: false });
}

#[test]
fn a_plan_ends_at_a_hole_and_tells_of_a_fork() {
    assert_eq!(plan(START, &[held(1, FIRST, 1..3), held(2, FIRST, 4..9)]).reaches, 2);
    let after_a_gap = Term { number: 3, parent: 0, base: 4 };
    assert_eq!(plan(START, &[held(1, FIRST, 1..3), held(2, after_a_gap, 5..9)]).reaches, 2);
    let twin = Term { number: 2, parent: 1, base: 4 };
    assert!(plan(START, &[held(1, FIRST, 1..7), held(2, twin, 5..6)]).is_forked);
}

#[test]
fn a_record_that_failed_before_the_snapshot_is_not_replayed() {
    let mark = Mark { term: 1, sequence: 4, current: 2 };
    assert_eq!(plan(mark, &[held(1, FIRST, 1..6)]).stretches, []);
}

#[test]
fn two_segments_on_one_node_are_one_copy() {
    let all = [held(1, FIRST, 1..9), held(1, FIRST, 3..9), held(2, FIRST, 1..4), held(3, FIRST, 6..9)];
    let history = plan(START, &all).stretches;
    let expected = Thin { stretch: Stretch { term: FIRST, records: 4..6 }, nodes: [1].into() };
    assert_eq!((first_thin(&history, &all, 2), first_thin(&history, &all, 1)), (Some(expected), None));
}

#[test]
fn holders_are_the_fastest_of_distinct_zones() {
    let (mut shipping, offers) = (Shipping::default(), offers(&[0, 0, 1, 1, 2, 2]));
    shipping.open(1, [0]);
    assert_eq!(sent_to(&mut shipping, &offers, MS), [1, 3]);
    assert_eq!(shipping.holders(), [1, 3, 5]);
}

#[test]
fn a_frozen_holder_is_passed_over_and_then_replaced() {
    let (mut shipping, offers) = (Shipping::default(), offers(&[0, 1, 2, 3]));
    shipping.open(1, [0]);
    assert_eq!(sent_to(&mut shipping, &offers, MS), [1, 2]);
    shipping.answered(2, true, 3 * MS);
    assert_eq!((shipping.verdict(&offers, 2, 3 * MS), shipping.next_look(3 * MS)), (None, Some(11 * MS)));
    assert_eq!(sent_to(&mut shipping, &offers, 11 * MS), [3]);
    shipping.answered(3, true, 14 * MS);
    assert_eq!(shipping.verdict(&offers, 2, 14 * MS), Some(Verdict::Counts));
    shipping.open(2, [0]);
    assert_eq!(sent_to(&mut shipping, &offers, 15 * MS), [2, 3]);
    assert_eq!(sent_to(&mut shipping, &offers, 1100 * MS), [4]);
    assert!(!shipping.holders().contains(&1));
}

#[test]
fn one_node_is_enough_only_if_that_is_allowed_and_no_other_can_help() {
    for (least, expected) in [(1, Verdict::Counts), (2, Verdict::Fails(1))] {
        let (mut shipping, offers) = (Shipping::default(), offers(&[0, 1]));
        shipping.open(1, [0]);
        shipping.shipments(&offers, MS);
        shipping.answered(1, true, 2 * MS);
        assert_eq!(shipping.verdict(&offers, least, 2 * MS), None);
        assert_eq!(shipping.verdict(&offers[..1], least, 2 * MS), Some(expected));
    }
}

#[test]
fn a_small_pool_refuses_no_write_that_its_blocks_would_take() {
    assert_eq!([0, 1, 2, 3, 9].map(|able| least_copies(able, 0, able.min(3) / 2 + 1, None)), [0, 1, 2, 2, 2]);
    assert_eq!([0, 1, 2, 3].map(|able| least_copies(able, 2, 2, None)), [0, 0, 0, 2]);
    assert_eq!([least_copies(2, 1, 2, None), least_copies(2, 0, 1, None)], [1, 1]);
    assert_eq!([Some(1), Some(3)].map(|least| least_copies(3, 0, 2, least)), [1, 2]);
}
