//! Which node is sent which records, and when the newest record counts.
//!
//! One record is open at a time. It goes at once to the two fastest holders, and to further nodes if those are late.
//! The third holder gets its records in batches, which saves it a sync for each.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use super::{HOLDERS, QUORUM};
use crate::NodeId;

/// A shipment is late after this many times its node's usual time, or after `LEAST_LATE`.
const LATE_FACTOR: u32 = 3;
const LEAST_LATE: Duration = Duration::from_millis(10);
/// After this long its node is no holder, and is not waited for if the record can count without it.
const STALLED: Duration = Duration::from_secs(1);
/// After this long, and the time that its bytes may take, it is not waited for at all.
const STUCK: Duration = Duration::from_secs(5);
const SLOWEST_RATE: f64 = 250e3;
const REST: Duration = Duration::from_millis(100);
const TRIES: u32 = 2;
const BATCH_TIME: Duration = Duration::from_millis(100);
const BATCH_BYTES: usize = 1 << 20;
/// Records kept for holders that lag. One that is further behind skips ahead, and what it lacks is copied later.
const KEPT_BYTES: usize = 4 << 20;
const SEGMENT_BYTES: u64 = 8 << 20;
/// A node that has not been sent anything for this long is judged by its offer again.
const FORGOTTEN: Duration = Duration::from_secs(60);

/// A node that can take records now.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Offer {
    pub node: NodeId,
    pub zone: u32,
    /// How long a small write is expected to take.
    pub sync_time: Duration,
}

/// Records for a node to append to one of its segments. It gets no other shipment until this is answered.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Shipment<R> {
    pub node: NodeId,
    /// The segment's first sequence number, and a number that no other segment of this gateway has.
    pub first: u64,
    pub serial: u64,
    pub offset: u64,
    pub records: Vec<R>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Counts,
    /// Only this many nodes have synced it or still might.
    Fails(usize),
}

/// Times are durations since any fixed moment.
#[derive(Debug, Clone)]
pub struct Shipping<R> {
    /// The latest records of the present term, and the sequence number after them.
    kept: VecDeque<R>,
    kept_bytes: usize,
    next: u64,
    open: Option<Open>,
    seats: BTreeMap<NodeId, Seat>,
    holders: Vec<NodeId>,
    serial: u64,
}

#[derive(Debug, Clone, Default)]
struct Open {
    synced: BTreeSet<NodeId>,
    failures: BTreeMap<NodeId, u32>,
}

#[derive(Debug, Clone, Default)]
struct Seat {
    /// The sequence number after the last that it has synced.
    next: u64,
    segment: Option<Segment>,
    flight: Option<Flight>,
    sent: Duration,
    rests_until: Duration,
    sync_time: Option<Duration>,
}

#[derive(Debug, Clone, Copy)]
struct Segment {
    first: u64,
    serial: u64,
    size: u64,
}

#[derive(Debug, Clone, Copy)]
struct Flight {
    late: Duration,
    stuck: Duration,
    /// The sequence number after its last. `None` if it is of an earlier term.
    end: Option<u64>,
}

impl<R> Default for Shipping<R> {
    fn default() -> Self {
        let (kept, seats, holders) = Default::default();
        Self { kept, kept_bytes: 0, next: 0, open: None, seats, holders, serial: 0 }
    }
}

impl<R: Clone + AsRef<[u8]>> Shipping<R> {
    /// Forgets the records so far. Answers to their shipments no longer count.
    pub fn begin_term(&mut self) {
        (self.open, self.kept_bytes) = (None, 0);
        self.kept.clear();
        for seat in self.seats.values_mut() {
            (seat.next, seat.segment) = (0, None);
            seat.flight.iter_mut().for_each(|flight| flight.end = None);
        }
    }

    /// Has later records go into new segments, so that the earlier ones can be removed without them.
    pub fn close_segments(&mut self) {
        self.seats.values_mut().for_each(|seat| seat.segment = None);
        self.keep_only(0);
    }

    /// Takes the term's next record. The one before it must count.
    pub fn open(&mut self, sequence: u64, record: R) {
        self.keep_only(KEPT_BYTES);
        self.kept_bytes += record.as_ref().len();
        self.kept.push_back(record);
        (self.next, self.open) = (sequence + 1, Some(Open::default()));
    }

    pub fn answered(&mut self, node: NodeId, is_synced: bool, now: Duration) {
        let Some(seat) = self.seats.get_mut(&node) else { return };
        let Some(Flight { end, .. }) = seat.flight.take() else { return };
        if is_synced {
            let took = now.saturating_sub(seat.sent);
            seat.sync_time = Some(seat.sync_time.map_or(took, |usual| (usual * 7 + took) / 8));
            seat.next = end.unwrap_or(seat.next);
        } else {
            // Nobody knows what the segment holds now.
            (seat.segment, seat.rests_until) = (None, now + REST);
        }
        match self.open.as_mut().filter(|_| end == Some(self.next)) {
            Some(open) if is_synced => _ = open.synced.insert(node),
            Some(open) => *open.failures.entry(node).or_default() += 1,
            None => {}
        }
    }

    /// Closes the open record if it counts, or never will. It may count with `least` nodes if no other can take it.
    pub fn verdict(&mut self, offers: &[Offer], least: usize, now: Duration) -> Option<Verdict> {
        let open = self.open.as_ref()?;
        let (synced, least) = (open.synced.len(), least.max(1));
        let may_yet = |offer: &&Offer| {
            let seat = self.seats.get(&offer.node);
            let is_given_up = seat.is_some_and(|seat| match seat.flight {
                Some(_) if synced >= least => seat.is_stalled(now),
                flight => flight.is_some_and(|flight| now >= flight.stuck),
            });
            open.wants(offer.node) && !is_given_up
        };
        let possible = synced + offers.iter().filter(may_yet).count();
        if possible < least {
            self.begin_term();
            return Some(Verdict::Fails(possible));
        }
        (synced >= possible.min(QUORUM)).then(|| self.open = None).map(|()| Verdict::Counts)
    }

    /// What to send now.
    pub fn shipments(&mut self, offers: &[Offer], now: Duration) -> Vec<Shipment<R>> {
        let ranked = self.rank(offers, now);
        let mut shipments = Vec::new();
        if let Some(open) = self.open.clone() {
            let is_prompt = |seat: &Seat| seat.flight.map_or(now >= seat.rests_until, |it| now < it.late);
            let prompt = self.seats.iter().filter(|(node, seat)| open.wants(**node) && is_prompt(seat));
            let carrying = prompt.clone().filter(|(_, seat)| seat.carries(self.next)).count();
            let holding = prompt.filter(|(node, _)| self.holders.contains(node)).count();
            let lacking = QUORUM.saturating_sub(open.synced.len() + carrying);
            // A holder that is busy for a moment is waited for, which is cheaper than a new segment elsewhere.
            let asked = if open.synced.len() + holding >= QUORUM { self.holders.len() } else { ranked.len() };
            for &(node, usual) in &ranked[..asked] {
                if shipments.len() < lacking && open.wants(node) && self.seats[&node].is_free(now) {
                    let skips = self.backlog(node) > BATCH_BYTES;
                    shipments.extend(self.ship(node, usual, skips, now));
                }
            }
        }
        for &(node, usual) in &ranked[..self.holders.len()] {
            let seat = &self.seats[&node];
            if seat.is_free(now) && (now >= seat.sent + BATCH_TIME || self.backlog(node) > BATCH_BYTES / 2) {
                shipments.extend(self.ship(node, usual, false, now));
            }
        }
        shipments
    }

    /// When time alone may call for another look. `None` once every holder has every record.
    pub fn next_look(&self, now: Duration) -> Option<Duration> {
        let lags = |node: &NodeId| !self.kept.is_empty() && self.seats[node].next < self.next;
        let times = self.seats.values().flat_map(|seat| {
            [seat.flight.map_or(seat.sent + BATCH_TIME, |flight| flight.late), seat.rests_until]
        });
        let soonest = times.filter(|at| *at > now).fold(now + BATCH_TIME, Duration::min);
        (self.open.is_some() || self.holders.iter().any(lags)).then_some(soonest)
    }

    /// The fastest first.
    pub fn holders(&self) -> &[NodeId] {
        &self.holders
    }

    /// Chooses the holders, and returns all nodes with their usual times: the holders first, then the others.
    fn rank(&mut self, offers: &[Offer], now: Duration) -> Vec<(NodeId, Duration)> {
        let mut all = Vec::with_capacity(offers.len());
        for offer in offers {
            let (seat, holds) =
                (self.seats.entry(offer.node).or_default(), self.holders.contains(&offer.node));
            seat.sync_time.take_if(|_| !holds && now > seat.sent + FORGOTTEN);
            let usual = seat.sync_time.unwrap_or(offer.sync_time);
            // A holder gives way only to a node that is clearly faster.
            let cost = if holds { usual / 3 } else { usual };
            all.push((seat.is_stalled(now) || now < seat.rests_until, cost, usual, offer));
        }
        all.sort_by_key(|(is_troubled, cost, ..)| (*is_troubled, *cost));
        let mut chosen = Vec::<(NodeId, Duration, u32)>::new();
        for needs_new_zone in [true, false] {
            all.retain(|(is_troubled, _, usual, offer)| {
                let is_apart = !needs_new_zone || chosen.iter().all(|(.., zone)| *zone != offer.zone);
                let is_taken = !is_troubled && is_apart && chosen.len() < HOLDERS;
                chosen.extend(is_taken.then_some((offer.node, *usual, offer.zone)));
                !is_taken
            });
        }
        chosen.sort_by_key(|(_, usual, _)| *usual);
        self.holders = chosen.iter().map(|(node, ..)| *node).collect();
        let others = all.into_iter().map(|(_, _, usual, offer)| (offer.node, usual));
        chosen.into_iter().map(|(node, usual, _)| (node, usual)).chain(others).collect()
    }

    fn unsynced(&self, from: u64) -> impl Iterator<Item = &R> {
        let count = self.next.saturating_sub(from).min(self.kept.len() as u64);
        self.kept.range(self.kept.len() - count as usize..)
    }

    fn backlog(&self, node: NodeId) -> usize {
        self.unsynced(self.seats[&node].next).map(|record| record.as_ref().len()).sum()
    }

    /// With `skips`, only the newest record is sent.
    fn ship(&mut self, node: NodeId, usual: Duration, skips: bool, now: Duration) -> Option<Shipment<R>> {
        let from = if skips { self.next - 1 } else { self.seats.get(&node)?.next };
        let records: Vec<_> = self.unsynced(from).cloned().collect();
        let (start, seat) = (self.next - records.len() as u64, self.seats.get_mut(&node)?);
        records.first()?;
        let bytes: u64 = records.iter().map(|record| record.as_ref().len() as u64).sum();
        let continued = seat.segment.filter(|segment| start == seat.next && segment.size < SEGMENT_BYTES);
        let Segment { first, serial, size } = continued.unwrap_or_else(|| {
            self.serial += 1;
            Segment { first: start, serial: self.serial, size: 0 }
        });
        let late = now + (usual * LATE_FACTOR).clamp(LEAST_LATE, STALLED);
        let stuck = now + STUCK + Duration::from_secs_f64(bytes as f64 / SLOWEST_RATE);
        seat.segment = Some(Segment { first, serial, size: size + bytes });
        (seat.flight, seat.sent) = (Some(Flight { late, stuck, end: Some(self.next) }), now);
        Some(Shipment { node, first, serial, offset: size, records })
    }

    /// The open record is always kept.
    fn keep_only(&mut self, bytes: usize) {
        while self.kept_bytes > bytes && self.kept.len() > usize::from(self.open.is_some()) {
            self.kept_bytes -= self.kept.pop_front().map_or(0, |record| record.as_ref().len());
        }
    }
}

impl Open {
    fn wants(&self, node: NodeId) -> bool {
        !self.synced.contains(&node) && self.failures.get(&node).is_none_or(|failures| *failures < TRIES)
    }
}

impl Seat {
    fn is_free(&self, now: Duration) -> bool {
        self.flight.is_none() && now >= self.rests_until
    }

    fn is_stalled(&self, now: Duration) -> bool {
        self.flight.is_some() && now >= self.sent + STALLED
    }

    fn carries(&self, end: u64) -> bool {
        self.flight.is_some_and(|flight| flight.end == Some(end))
    }
}
