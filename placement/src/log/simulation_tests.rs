//! Searches the orders in which shipments land, fail and are answered, while the gateway crashes and nodes come and go.
//!
//! After every event, all nodes but any one must yield every record that has counted, in its place.

use std::collections::BTreeMap;
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::*;
use crate::NodeId;

const START: Mark = Mark { term: 1, sequence: 0, current: 1 };

/// It is known by its number, which no other has.
#[derive(Debug, Clone, PartialEq)]
struct Record(u64, usize);

impl AsRef<[u8]> for Record {
    fn as_ref(&self) -> &[u8] {
        static ZEROS: [u8; 3 << 20] = [0; 3 << 20];
        &ZEROS[..self.1]
    }
}

struct Call {
    shipment: Shipment<Record>,
    term: Term,
    /// Whether the gateway that made it still runs.
    is_awaited: bool,
    outcome: Option<bool>,
}

#[derive(Default)]
struct World {
    shipping: Shipping<Record>,
    term: Term,
    /// The records that have counted, with their terms.
    history: Vec<(u64, Record)>,
    open: Option<Record>,
    calls: Vec<Call>,
    segments: BTreeMap<(NodeId, Term, u64, u64), Vec<Record>>,
    failures: usize,
}

impl World {
    fn begin_term(&mut self) {
        let parent = self.history.last().map_or(START.term, |(term, _)| *term);
        self.term = Term { number: self.term.number + 1, parent, base: self.history.len() as u64 };
        self.open = None;
    }

    /// A node appends only at the end of a segment, and may get no further than some of the records.
    fn land(&mut self, index: usize, count: usize) {
        let Call { shipment, term, outcome, .. } = &mut self.calls[index];
        let segment =
            self.segments.entry((shipment.node, *term, shipment.first, shipment.serial)).or_default();
        let size: usize = segment.iter().map(|record| record.1).sum();
        assert_eq!(size as u64, shipment.offset, "a shipment does not continue its segment");
        segment.extend(shipment.records.iter().take(count).cloned());
        *outcome = Some(count >= shipment.records.len());
    }

    fn check(&self, without: NodeId) {
        let segments = || self.segments.iter().filter(|((node, ..), _)| *node != without);
        let held = segments().map(|(&(node, term, first, _), records)| Held {
            node,
            stretch: Stretch { term, records: first..first + records.len() as u64 },
        });
        let plan = plan(START, &held.collect::<Vec<_>>());
        assert!(
            !plan.is_forked && plan.reaches >= self.history.len() as u64,
            "a record that counted is lost"
        );
        for (&(_, term, first, _), records) in segments() {
            for (sequence, record) in (first..).zip(records) {
                let is_replayed = |it: &Stretch| it.term == term && it.records.contains(&sequence);
                if let Some((_, counted)) = self.history.get(sequence as usize - 1) {
                    assert_eq!(plan.stretches.iter().any(is_replayed), record == counted);
                }
            }
        }
    }
}

fn run(seed: u64) -> World {
    let (mut rng, mut world, mut now) = (Pcg64Mcg::seed_from_u64(seed), World::default(), Duration::ZERO);
    let nodes = rng.random_range(2..=6);
    let offer = |node| Offer { node, zone: node as u32 % 3, sync_time: Duration::from_millis(node as u64) };
    let mut offers: Vec<_> = (1..=nodes).map(offer).collect();
    world.term.number = START.term;
    world.begin_term();
    for event in 0..400 {
        let index = rng.random_range(0..world.calls.len().max(1));
        match (rng.random_range(0..100), world.calls.get(index).map(|call| call.outcome)) {
            (0..25, _) if world.open.is_none() => {
                let record = Record(event, if rng.random_bool(0.1) { 3 << 20 } else { 100 });
                world.shipping.open(world.history.len() as u64 + 1, record.clone());
                world.open = Some(record);
            }
            (0..80, Some(None)) => world.land(index, if rng.random_bool(0.9) { usize::MAX } else { 1 }),
            (0..80, Some(Some(is_synced))) => {
                let call = world.calls.swap_remove(index);
                if call.is_awaited {
                    world.shipping.answered(call.shipment.node, is_synced && rng.random_bool(0.9), now);
                }
            }
            // The gateway gives up on a call, which may land later all the same.
            (80..83, Some(_)) if world.calls[index].is_awaited => {
                world.calls[index].is_awaited = false;
                world.shipping.answered(world.calls[index].shipment.node, false, now);
            }
            (83..85, _) => {
                world.calls.iter_mut().for_each(|call| call.is_awaited = false);
                world.shipping = Shipping::default();
                world.begin_term();
            }
            (85..88, _) => offers = (1..=nodes).filter(|_| rng.random_bool(0.8)).map(offer).collect(),
            (88, _) => world.shipping.close_segments(),
            _ => now += Duration::from_millis([1, 20, 150, 2000][rng.random_range(0..4)]),
        }
        match world.shipping.verdict(&offers, QUORUM, now) {
            Some(Verdict::Counts) => world.history.push((world.term.number, world.open.take().unwrap())),
            Some(Verdict::Fails(_)) => {
                world.failures += 1;
                world.begin_term();
            }
            None => {}
        }
        for shipment in world.shipping.shipments(&offers, now) {
            world.calls.push(Call { shipment, term: world.term, is_awaited: true, outcome: None });
        }
        world.check(rng.random_range(1..=nodes));
    }
    (1..=nodes).for_each(|node| world.check(node));
    world
}

#[test]
fn all_nodes_but_one_have_every_record_that_counted() {
    let seeds = std::env::var("LOG_SEEDS").map_or(300, |seeds| seeds.parse().unwrap());
    let ends = (0..seeds).map(run).map(|world| (world.history.len(), world.failures));
    let (counted, failed) = ends.fold((0, 0), |sums, end| (sums.0 + end.0, sums.1 + end.1));
    println!("{seeds} seeds: {counted} records counted, and {failed} failed");
    assert!(counted as u64 > 10 * seeds && failed as u64 > seeds, "the search left too little to check");
}
