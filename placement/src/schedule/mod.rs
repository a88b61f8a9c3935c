//! Co-allocated reads: which replica sends which bytes.
//!
//! A [`Schedule`] is told what arrived and what time it is, and answers with the fetches to start and to
//! cancel. Positions count the bytes of all its spans, one after another.

mod relief;
mod round;

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use crate::concurrency::{Concurrency, FetchOutcome};
use crate::size::FRAME_BYTES;

/// A fetch that delivers nothing for this long has failed.
const SILENCE_LIMIT: Duration = Duration::from_secs(20);
/// A fetch is rescued after this many times its predicted time, and the patience below.
const RESCUE_FACTOR: u32 = 3;
const RESCUE_PATIENCE: Duration = Duration::from_millis(30);
/// An overdue fetch that nobody could better is looked at again no sooner than this.
const LEAST_RECHECK: Duration = Duration::from_millis(10);
/// The window opens by no more at a time: what it has yet to open is lost to links that need all of it.
const LONGEST_STEP: u64 = 1 << 20;

/// A run of whole frames of one block.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Span {
    pub length: u64,
    pub holders: Vec<Holder>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Holder {
    /// An index into the sources.
    pub source: usize,
    /// Its replica may be missing or damaged, so it is asked only when no other can be.
    pub doubtful: bool,
    /// It costs more than its rate shows, so it is asked only when no sound holder is up, or one is far overdue.
    pub standby: bool,
}

/// A node as it is right now.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Source {
    pub rate: f64,
    pub latency: Duration,
    /// The part of the latency that is the link's.
    pub round_trip: Duration,
    /// The time for which each piece keeps its disk from all other work, beyond that for the bytes.
    pub positioning: Duration,
    /// Bytes that it has yet to send, to this read and to others.
    pub queued: u64,
    /// Down, or kept for others; asked only when no other can be.
    pub shunned: bool,
}

pub type FetchId = u64;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Order {
    /// `range` is within the span.
    Start {
        fetch: FetchId,
        source: usize,
        span: usize,
        range: Range<u64>,
        purpose: Purpose,
    },
    Cancel(FetchId),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    First,
    /// Races a fetch that is late, within the budget of extra bytes.
    Hedge,
    /// Takes over from a fetch that failed or is far overdue.
    Rescue,
}

/// Every holder of this span has failed at the same frame.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Exhausted {
    pub span: usize,
}

/// One read.
#[derive(Debug)]
pub struct Schedule {
    spans: Vec<Span>,
    /// Where each span starts, and then where the last one ends.
    starts: Vec<u64>,
    /// Ranges that no fetch has been started for, by start.
    unassigned: BTreeMap<u64, u64>,
    pieces: Vec<Piece>,
    /// Nothing from here on is fetched yet.
    limit: u64,
    window: u64,
    /// Whether no source had other work when the read began.
    began_alone: Option<bool>,
    paused: bool,
    flows: round::Flows,
    next_fetch: FetchId,
    cancelled: Vec<FetchId>,
}

/// A range of one span that is being fetched, from one source or from several that race.
#[derive(Debug)]
pub(crate) struct Piece {
    span: usize,
    /// What has yet to arrive.
    rest: Range<u64>,
    flights: Vec<Flight>,
    /// Sources that failed since a frame last arrived.
    failed: Vec<usize>,
    recheck: Duration,
}

#[derive(Debug)]
struct Flight {
    fetch: FetchId,
    source: usize,
    start: u64,
    position: u64,
    started: Duration,
    heard: Duration,
    predicted: Duration,
}

impl Schedule {
    pub fn new(spans: Vec<Span>) -> Self {
        let mut starts = Vec::with_capacity(spans.len() + 1);
        let total = spans.iter().fold(0, |start, span| {
            starts.push(start);
            start + span.length
        });
        starts.push(total);
        let unassigned = (total > 0).then_some((0, total)).into_iter().collect();
        let (pieces, cancelled, flows) = (Vec::new(), Vec::new(), round::Flows::default());
        Self {
            spans,
            starts,
            unassigned,
            pieces,
            limit: 0,
            window: 0,
            began_alone: None,
            paused: false,
            flows,
            next_fetch: 0,
            cancelled,
        }
    }

    pub fn length(&self) -> u64 {
        self.starts[self.spans.len()]
    }

    /// The position up to which fetches may have been started.
    pub fn limit(&self) -> u64 {
        self.limit
    }

    /// Lets fetches reach `size` bytes past what the client has `taken`. The window opens in steps,
    /// so that a slow client does not break the read into slivers.
    pub fn open_window(&mut self, taken: u64, size: u64) {
        let (reach, step) = (taken.saturating_add(size), (size / 3).min(LONGEST_STEP));
        self.window = size;
        if reach >= self.length() {
            self.limit = self.length();
        } else if reach >= self.limit + step {
            let start = self.starts[self.span_at(reach)];
            let frame = start + (reach - start) / FRAME_BYTES * FRAME_BYTES;
            self.limit = self.limit.max(if reach - start < step / 3 { start } else { frame });
        }
    }

    /// While it is paused, the fetches under way are seen through, but no further bytes are asked for.
    pub fn pause(&mut self, paused: bool) {
        self.paused = paused;
    }

    /// What to do now. Call it after each event, and at [`Self::wake_at`]. The orders stand even if a span is
    /// exhausted; the read goes on only once that span is relocated.
    pub fn orders(
        &mut self,
        now: Duration,
        sources: &[Source],
        concurrency: &mut Concurrency,
    ) -> (Vec<Order>, Option<Exhausted>) {
        let flights = self.pieces.iter().flat_map(|piece| &piece.flights);
        let silent: Vec<_> =
            flights.filter(|flight| now >= flight.heard + SILENCE_LIMIT).map(|flight| flight.fetch).collect();
        for fetch in silent {
            self.failed(fetch, concurrency);
            self.cancelled.push(fetch);
        }
        let mut orders: Vec<_> = self.cancelled.drain(..).map(Order::Cancel).collect();
        let mut sources = sources.to_vec();
        for piece in 0..self.pieces.len() {
            match self.help(piece, now, &sources, concurrency) {
                Ok(Some((source, purpose))) => {
                    orders.push(self.start(piece, source, purpose, now, &mut sources))
                }
                Ok(None) => {}
                Err(exhausted) => return (orders, Some(exhausted)),
            }
        }
        let (pieces, exhausted) = if self.paused { Default::default() } else { self.round(now, &sources) };
        for (span, rest, source) in pieces {
            self.pieces.push(Piece { span, rest, flights: Vec::new(), failed: Vec::new(), recheck: now });
            orders.push(self.start(self.pieces.len() - 1, source, Purpose::First, now, &mut sources));
        }
        while let Some((piece, source)) = self.relief(&sources) {
            orders.push(self.start(piece, source, Purpose::Rescue, now, &mut sources));
        }
        (orders, exhausted)
    }

    /// When a fetch next becomes overdue.
    pub fn wake_at(&self, concurrency: &Concurrency) -> Option<Duration> {
        self.pieces.iter().filter_map(|piece| piece.due(concurrency)).min()
    }

    /// Records the next frame of a fetch. Returns its position, unless another fetch brought it first.
    pub fn arrived(
        &mut self,
        fetch: FetchId,
        bytes: u64,
        now: Duration,
        concurrency: &mut Concurrency,
    ) -> Option<u64> {
        let (index, flight) = self.find(fetch)?;
        let piece = &mut self.pieces[index];
        let flight = &mut piece.flights[flight];
        let position = flight.position;
        (flight.position, flight.heard) = (position + bytes, now);
        if position != piece.rest.start {
            return None;
        }
        piece.rest.start += bytes;
        piece.failed.clear();
        self.flows.arrived(bytes);
        concurrency.earn(bytes);
        let rest = piece.rest.clone();
        let over = |flight: &mut Flight| rest.is_empty() || flight.position + 2 * FRAME_BYTES < rest.start;
        for flight in piece.flights.extract_if(.., over) {
            let (observed, predicted) = (now.saturating_sub(flight.started), flight.predicted);
            if flight.fetch == fetch || observed > predicted {
                concurrency.observe(FetchOutcome::Took { observed, predicted });
            }
            self.cancelled.extend((flight.fetch != fetch).then_some(flight.fetch));
        }
        if rest.is_empty() {
            self.pieces.remove(index);
        }
        Some(position)
    }

    /// Records that a fetch will bring nothing more.
    pub fn failed(&mut self, fetch: FetchId, concurrency: &mut Concurrency) {
        let Some((piece, flight)) = self.find(fetch) else { return };
        let piece = &mut self.pieces[piece];
        let Flight { source, position, .. } = piece.flights.remove(flight);
        // One that failed behind the others may still have what comes next.
        piece.failed.extend((position == piece.rest.start).then_some(source));
        let holders = self.spans[piece.span].holders.iter_mut();
        holders.filter(|holder| holder.source == source).for_each(|holder| holder.doubtful = true);
        concurrency.observe(FetchOutcome::Failed);
    }

    /// Gives a span new holders, and forgets the failures of the old ones.
    pub fn relocate(&mut self, span: usize, holders: Vec<Holder>) {
        self.spans[span].holders = holders;
        self.pieces.iter_mut().filter(|piece| piece.span == span).for_each(|piece| piece.failed.clear());
    }

    /// The span that holds a position; for the end of the read, the number of spans.
    pub fn span_at(&self, position: u64) -> usize {
        self.starts.partition_point(|start| *start <= position) - 1
    }

    /// A further source for a piece whose fetches have failed or are overdue.
    fn help(
        &mut self,
        index: usize,
        now: Duration,
        sources: &[Source],
        concurrency: &mut Concurrency,
    ) -> Result<Option<(usize, Purpose)>, Exhausted> {
        let piece = &mut self.pieces[index];
        if piece.due(concurrency).is_some_and(|due| now < due) {
            return Ok(None);
        }
        let rest = piece.rest.end - piece.rest.start;
        let untried = self.spans[piece.span].holders.iter().filter(|holder| {
            !piece.failed.contains(&holder.source)
                && piece.flights.iter().all(|flight| flight.source != holder.source)
        });
        let best = untried.min_by_key(|holder| (holder.rank(sources), sources[holder.source].cost(rest)));
        let Some(latest) = piece.flights.last() else {
            return best
                .map(|best| Some((best.source, Purpose::Rescue)))
                .ok_or(Exhausted { span: piece.span });
        };
        let waited = now.saturating_sub(latest.started);
        piece.recheck = now + (waited / 4).max(LEAST_RECHECK);
        // At the pace that it has shown, with the benefit of the doubt for one frame.
        let pace = rest as f64 / (latest.position - latest.start + FRAME_BYTES) as f64;
        let Some(best) = best.filter(|best| sources[best.source].cost(rest) < waited.mul_f64(pace.min(2.0)))
        else {
            return Ok(None);
        };
        if waited >= latest.rescue_after() {
            return Ok(Some((best.source, Purpose::Rescue)));
        }
        let hedge =
            best.rank(sources) == 0 && piece.flights.len() < concurrency.doc() && concurrency.try_hedge(rest);
        Ok(hedge.then_some((best.source, Purpose::Hedge)))
    }

    fn start(
        &mut self,
        piece: usize,
        source: usize,
        purpose: Purpose,
        now: Duration,
        sources: &mut [Source],
    ) -> Order {
        let piece = &mut self.pieces[piece];
        let (fetch, Range { start, end }) = (self.next_fetch, piece.rest.clone());
        self.next_fetch += 1;
        let predicted = sources[source].cost(end - start);
        sources[source].queued += end - start;
        piece.flights.push(Flight {
            fetch,
            source,
            start,
            position: start,
            started: now,
            heard: now,
            predicted,
        });
        let base = self.starts[piece.span];
        Order::Start { fetch, source, span: piece.span, range: start - base..end - base, purpose }
    }

    fn find(&self, fetch: FetchId) -> Option<(usize, usize)> {
        self.pieces.iter().enumerate().find_map(|(index, piece)| {
            Some((index, piece.flights.iter().position(|flight| flight.fetch == fetch)?))
        })
    }
}

impl Source {
    /// The time until it would have delivered `bytes` more.
    pub fn cost(&self, bytes: u64) -> Duration {
        let seconds = (self.queued + bytes) as f64 / self.rate;
        self.latency
            + Duration::try_from_secs_f64(seconds).map_or(SILENCE_LIMIT, |time| time.min(SILENCE_LIMIT))
    }
}

impl Holder {
    /// Only the holders of the lowest rank are dealt pieces.
    fn rank(&self, sources: &[Source]) -> u8 {
        u8::from(self.doubtful) * 4 + u8::from(sources[self.source].shunned) * 2 + u8::from(self.standby)
    }
}

impl Piece {
    fn due(&self, concurrency: &Concurrency) -> Option<Duration> {
        let latest = self.flights.last()?;
        let hedge_after = concurrency.hedge_after(latest.predicted).unwrap_or(Duration::MAX);
        let overdue = (latest.started + hedge_after.min(latest.rescue_after())).max(self.recheck);
        Some(overdue.min(latest.heard + SILENCE_LIMIT))
    }
}

impl Flight {
    fn rescue_after(&self) -> Duration {
        self.predicted * RESCUE_FACTOR + RESCUE_PATIENCE
    }
}

#[cfg(test)]
mod tests;
