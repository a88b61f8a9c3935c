//! One round of recursive adjustment: a section is shared out so that all sources expect to finish together.
//!
//! A round starts whenever a source is about to run dry, and only such sources are sent requests. The others'
//! pieces stay unassigned, to be shared out again with fresher rates.

use std::ops::Range;
use std::time::Duration;

use super::{Exhausted, Schedule, Source};
use crate::size::{FRAME_BYTES, least_piece, least_run};

/// The part of the unassigned bytes that one section takes.
const ALPHA: f64 = 0.5;
/// Seconds. A section is no longer, so that its pieces arrive roughly in order; a shorter rest is the last one.
const SECTION_TIME: f64 = 0.04;
/// Seconds. A piece is no shorter, since each request also costs processor time that latency does not show.
const LEAST_PIECE_TIME: f64 = 0.002;
/// Seconds. Beyond what its latency asks for, a piece is no longer: all of it is late if its link slows down.
const LONGEST_PIECE_TIME: f64 = 0.04;
/// A source is about to run dry when its work would last less than so many latencies, and the seconds below.
const PIPE_LATENCIES: f64 = 1.5;
const PIPE_SLACK: f64 = 0.004;
/// Bytes beyond those for the round trip. A busy processor looks like latency, and more would only hold memory.
const MOST_SLACK: f64 = (2 << 20) as f64;
/// Seconds. An idle source wins against a busy one that looks better by less than this. Otherwise noise in the
/// measurements would shut a node out for good, since only traffic corrects them.
const IDLE_PREFERENCE: f64 = 0.003;
const FIRST_FLOWS: usize = 6;
/// A total rate counts as rising when it beats the best so far by this factor.
const RISE: f64 = 1.05;

/// How many sources are used at once: more, for as long as the total rate rises.
#[derive(Debug)]
pub(super) struct Flows {
    allowed: usize,
    best_rate: f64,
    bytes: u64,
    since: Option<Duration>,
}

/// A span, a range of positions in it, and the source that is to send them.
type Dealt = (usize, Range<u64>, usize);

/// A source during one round. Times are seconds from now.
#[derive(Clone, Copy)]
struct Seat {
    rate: f64,
    /// When it could start on a new piece.
    ready: f64,
    least: u64,
    /// The part of the least piece that is for the sake of its disk.
    run: u64,
    /// What is left of its share of the section.
    share: f64,
    /// The bytes that it lacks for a full pipe.
    hunger: f64,
}

impl Schedule {
    /// The pieces to start now, and the first span met that has no holder.
    pub(super) fn round(&mut self, now: Duration, sources: &[Source]) -> (Vec<Dealt>, Option<Exhausted>) {
        let Some((&first, _)) = self.unassigned.first_key_value().filter(|(first, _)| **first < self.limit)
        else {
            return (Vec::new(), None);
        };
        let longest_run = self.longest_run(first, sources);
        let mut seats: Vec<Seat> = sources.iter().map(|source| Seat::new(source, longest_run)).collect();
        for piece in &self.pieces {
            piece
                .flights
                .iter()
                .for_each(|flight| seats[flight.source].hunger -= (piece.rest.end - flight.position) as f64);
        }
        let spans = self.span_at(first)..=self.span_at(self.limit - 1);
        let mut sharing: Vec<usize> = spans.flat_map(|span| self.usable(span, sources)).collect();
        sharing.sort_by_key(|&source| (sources[source].cost(1 << 20), source));
        sharing.dedup();
        if !sharing.is_empty() && sharing.iter().all(|&source| seats[source].hunger <= 0.0) {
            return (Vec::new(), None);
        }
        let latency = sharing.iter().map(|&source| sources[source].latency).min().unwrap_or_default();
        let section_time = SECTION_TIME + PIPE_LATENCIES * latency.as_secs_f64();
        let holding = sharing.clone();
        sharing.truncate(self.flows.allowed(now, section_time));

        let unassigned = self.unassigned.iter().map(|(start, end)| end - start).sum::<u64>() as f64;
        let open: u64 =
            self.unassigned.range(..self.limit).map(|(start, end)| end.min(&self.limit) - start).sum();
        let total_rate: f64 = sharing.iter().map(|&source| seats[source].rate).sum();
        // A slow source needs a longer section for its least piece to arrive in time. Without one it would
        // never be asked, and so never be seen to speed up.
        let waiting = sharing.iter().map(|&source| &seats[source]).filter(|seat| seat.hunger > 0.0);
        let stretched =
            waiting.map(|seat| seat.finish(seat.least)).filter(|time| time * total_rate <= open as f64);
        let longest = total_rate * stretched.fold(section_time, f64::max);
        let section = if unassigned <= longest { unassigned } else { (ALPHA * unassigned).min(longest) };
        let section = section.min(open as f64);
        share_out(section, &mut seats, sharing);

        let (mut pieces, mut position, mut dealt) = (Vec::new(), first, 0);
        while let Some(gap) = self.gap_from(position).filter(|_| (dealt as f64) < section) {
            let span = self.span_at(gap.start);
            let room = gap.end.min(self.starts[span + 1]) - gap.start;
            let usable = self.usable(span, sources);
            let Some((source, length)) = choose(&seats, &usable, room) else {
                return (pieces, Some(Exhausted { span }));
            };
            // A coded block leaves no choice, and takes nothing from the section: the next ones are on other nodes.
            let is_coded = usable.len() == 1 && self.spans[span].holders.iter().any(|holder| holder.standby);
            let seat = &mut seats[source];
            let length = if is_coded && seat.hunger <= 0.0 { room } else { length };
            position = gap.start + length;
            // A seek for the sliver that the window has room for would be wasted, since the window moves on.
            let is_cut_short =
                position == self.limit && position < self.starts[span + 1] && length < seat.run / 2;
            if is_cut_short && !(self.pieces.is_empty() && pieces.is_empty()) {
                break;
            }
            if seat.hunger > 0.0 {
                self.assign(gap.start..position);
                pieces.push((span, gap.start..position, source));
            }
            seat.ready = seat.finish(length);
            seat.share -= length as f64;
            seat.hunger -= length as f64;
            dealt += if is_coded { 0 } else { length };
            if holding.iter().all(|&source| seats[source].hunger <= 0.0) {
                break;
            }
        }
        (pieces, None)
    }

    /// A read that has the disks to itself uses them all, since their seeks then cost nobody else anything. Its window
    /// must hold a run from each, and one more. Beside other reads, two runs are enough.
    fn longest_run(&mut self, position: u64, sources: &[Source]) -> u64 {
        let holders = self.spans[self.span_at(position)].holders.iter();
        let disks = holders.filter(|holder| !holder.standby).count().max(1) as u64;
        let is_alone =
            *self.began_alone.get_or_insert_with(|| sources.iter().all(|source| source.queued == 0));
        let runs = if is_alone { disks + 1 } else { 2 };
        let within_window = if self.length() <= self.window { u64::MAX } else { self.window / runs };
        let longest = if is_alone { within_window.min(self.length() / disks) } else { within_window };
        longest / FRAME_BYTES * FRAME_BYTES
    }

    fn usable(&self, span: usize, sources: &[Source]) -> Vec<usize> {
        let holders = &self.spans[span].holders;
        let best = holders.iter().map(|holder| holder.rank(sources)).min();
        holders
            .iter()
            .filter(|holder| Some(holder.rank(sources)) == best)
            .map(|holder| holder.source)
            .collect()
    }

    /// The first unassigned range within the window, from `position` on.
    fn gap_from(&self, position: u64) -> Option<Range<u64>> {
        let (start, end) = self.unassigned.iter().find(|(_, end)| **end > position)?;
        Some(position.max(*start)..self.limit.min(*end)).filter(|gap| !gap.is_empty())
    }

    fn assign(&mut self, range: Range<u64>) {
        let Some((&start, &end)) = self.unassigned.range(..=range.start).next_back() else { return };
        self.unassigned.remove(&start);
        self.unassigned
            .extend([(start, range.start), (range.end, end)].into_iter().filter(|(start, end)| start < end));
    }
}

/// Source i gets `(section + sum U) * B_i / sum B - U_i`, where U is what it could send before it is ready.
/// Those whose share is negative are left out, and the section is divided again.
fn share_out(section: f64, seats: &mut [Seat], mut sharing: Vec<usize>) {
    loop {
        let unfinished: f64 = sharing.iter().map(|&source| seats[source].ready * seats[source].rate).sum();
        let finish = (section + unfinished) / sharing.iter().map(|&source| seats[source].rate).sum::<f64>();
        let before = sharing.len();
        sharing.retain(|&source| seats[source].ready < finish);
        if sharing.len() == before {
            return sharing.iter().for_each(|&source| {
                seats[source].share = (finish - seats[source].ready) * seats[source].rate
            });
        }
    }
}

/// Who takes how much of the next `room` bytes: the holder with a share left whose piece would arrive first,
/// unless one without a share could deliver that piece sooner.
fn choose(seats: &[Seat], holders: &[usize], room: u64) -> Option<(usize, u64)> {
    let sooner =
        |a: &(usize, u64), b: &(usize, u64)| seats[a.0].finish(a.1).total_cmp(&seats[b.0].finish(b.1));
    let has_share = |source: &usize| seats[*source].share >= (FRAME_BYTES / 2).min(room / 2) as f64;
    let due = holders
        .iter()
        .copied()
        .filter(has_share)
        .map(|source| (source, seats[source].piece(room)))
        .min_by(sooner);
    let length = due
        .map(|(_, length)| length)
        .or_else(|| holders.iter().map(|&source| seats[source].piece(room)).max())?;
    let others = holders.iter().copied().filter(|source| !has_share(source)).map(|source| (source, length));
    due.into_iter().chain(others).min_by(sooner)
}

impl Source {
    pub(super) fn runs_dry(&self) -> bool {
        (self.queued as f64) < self.pipe()
    }

    /// The bytes that keep it busy until a further request could take effect.
    fn pipe(&self) -> f64 {
        let rate = self.rate.max(1.0);
        let [all, on_the_link] =
            [self.latency, self.round_trip].map(|time| rate * PIPE_LATENCIES * time.as_secs_f64());
        (all + rate * PIPE_SLACK).min(on_the_link + MOST_SLACK)
    }
}

impl Seat {
    fn new(source: &Source, longest_run: u64) -> Self {
        let (rate, latency) = (source.rate.max(1.0), source.latency.as_secs_f64());
        let by_time = (rate * LEAST_PIECE_TIME) as u64 / FRAME_BYTES * FRAME_BYTES;
        let run = least_run(source.positioning, rate).min(longest_run);
        Self {
            rate,
            run,
            ready: latency.max(source.queued as f64 / rate)
                + if source.queued > 0 { IDLE_PREFERENCE } else { 0.0 },
            least: least_piece(source.latency, rate).max(by_time).max(run),
            share: 0.0,
            hunger: source.pipe(),
        }
    }

    /// Its share in whole frames, but neither a piece nor a remainder that is not worth a request.
    fn piece(&self, room: u64) -> u64 {
        let length = ((self.share.min(self.rate * LONGEST_PIECE_TIME) / FRAME_BYTES as f64).round() as u64)
            .saturating_mul(FRAME_BYTES)
            .max(self.least);
        if length.saturating_add(self.least / 2) >= room { room } else { length }
    }

    fn finish(&self, length: u64) -> f64 {
        self.ready + length as f64 / self.rate
    }
}

impl Default for Flows {
    fn default() -> Self {
        Self { allowed: FIRST_FLOWS, best_rate: 0.0, bytes: 0, since: None }
    }
}

impl Flows {
    pub fn arrived(&mut self, bytes: u64) {
        self.bytes += bytes;
    }

    fn allowed(&mut self, now: Duration, period: f64) -> usize {
        let elapsed = now.saturating_sub(*self.since.get_or_insert(now)).as_secs_f64();
        if elapsed >= period {
            let rate = self.bytes as f64 / elapsed;
            if rate > self.best_rate * RISE {
                (self.best_rate, self.allowed) = (rate, self.allowed + 2);
            }
            (self.bytes, self.since) = (0, Some(now));
        }
        self.allowed
    }
}
