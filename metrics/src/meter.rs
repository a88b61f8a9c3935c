//! Learns one node's latency and rate in one direction, from real transfers.
//!
//! The rate is the node's total bytes over the time it was busy. A request makes the node busy once it is
//! answered or its latency has passed, and until it ends or is abandoned. Times are from any fixed origin.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// An unmeasured node counts as fast, so that it gets measured.
const ASSUMED_RATE: f64 = 100e6;
const ASSUMED_LATENCY: Duration = Duration::from_micros(500);
/// Nothing is believed to be slower, so that costs stay finite.
const LEAST_RATE: f64 = 10e3;
/// A smaller transfer tells the latency, but nothing of the rate.
const BULK: u64 = 32 << 10;
/// A sample covers at least this much busy time, unless traffic is sparse.
const SAMPLE: Duration = Duration::from_millis(10);
/// The time in which a rate is mostly forgotten under steady traffic.
const MEMORY: Duration = Duration::from_millis(50);
/// The busy time in which the steady rate is mostly forgotten.
const LONG_MEMORY: Duration = Duration::from_secs(2);
/// Sparse traffic is sampled this often, however little time it keeps the node busy.
const SPARSE: Duration = Duration::from_millis(100);
/// A sample that is off by this factor shows a change, and not noise.
const SURPRISE: f64 = 3.0;

#[derive(Debug, Default)]
pub struct Meter {
    rate: Option<f64>,
    /// Bytes and busy seconds, both fading.
    steady: (f64, f64),
    latencies: Recent,
    pings: Recent,
    /// When each unanswered bulk request makes the node busy.
    waiting: Vec<Duration>,
    flowing: u32,
    in_flight: u32,
    queued: u64,
    accounted_to: Duration,
    sample_bytes: u64,
    sample_busy: Duration,
    sampled_at: Duration,
    totals: Totals,
}

/// One transfer under way. It goes back to [`Meter::end`].
#[derive(Debug)]
pub struct Ticket {
    started: Duration,
    /// Set while a bulk request is unanswered.
    busy_from: Option<Duration>,
    bulk: bool,
    alone: bool,
    rest: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Estimate {
    /// Bytes a second.
    pub rate: f64,
    /// The fixed cost of one operation.
    pub latency: Duration,
    /// The part of it that is the link's: the quickest recent ping, or all of it for a node that is not pinged.
    #[serde(default)]
    pub round_trip: Duration,
    pub in_flight: u32,
    /// Bytes that the transfers under way have yet to move.
    pub queued: u64,
    /// When the rate was last sampled; `None` while it is only assumed.
    pub measured_at: Option<Duration>,
}

/// Counts since the meter was made.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Totals {
    pub requests: u64,
    pub failures: u64,
    pub bytes: u64,
    pub busy: Duration,
}

/// The last few samples. Their median ignores a hiccup, and follows a change within three.
#[derive(Debug, Default)]
struct Recent {
    samples: Vec<Duration>,
    median: Option<Duration>,
}

impl Meter {
    /// Starts from what an earlier run had learnt, unless something has been measured since.
    pub fn resume(&mut self, earlier: &Estimate) {
        self.rate = self.rate.or(earlier.measured_at.map(|_| earlier.rate));
        self.latencies.median.get_or_insert(earlier.latency);
    }

    pub fn begin(&mut self, bytes: u64, now: Duration) -> Ticket {
        self.account(now);
        let bulk = bytes >= BULK;
        let busy_from = bulk.then(|| now + self.latency());
        self.waiting.extend(busy_from);
        let ticket = Ticket { started: now, busy_from, bulk, alone: self.in_flight == 0, rest: bytes };
        self.in_flight += 1;
        self.queued += bytes;
        self.totals.requests += 1;
        ticket
    }

    /// The fixed cost is over: a read has begun to arrive, or a small write is acknowledged.
    pub fn answered(&mut self, ticket: &mut Ticket, now: Duration) {
        self.account(now);
        if ticket.alone {
            self.latencies.push(now.saturating_sub(ticket.started));
        }
        self.start_flowing(ticket);
    }

    pub fn moved(&mut self, ticket: &mut Ticket, bytes: u64, now: Duration) {
        self.account(now);
        let bytes = bytes.min(ticket.rest);
        ticket.rest -= bytes;
        self.queued -= bytes;
        self.totals.bytes += bytes;
        if !ticket.bulk {
            return;
        }
        self.sample_bytes += bytes;
        if self.queued == 0 && self.in_flight == 1 && self.sampled_at <= ticket.started {
            // A latency that is overestimated must not make a transfer look instant.
            self.sample_busy = self.sample_busy.max(now.saturating_sub(ticket.started) / 4);
        }
        if self.sample_busy >= SAMPLE || (self.queued == 0 && now >= self.sampled_at + SPARSE) {
            self.take_sample(now);
        }
    }

    /// Ends a transfer. One that is abandoned is evidence too: it took at least this long.
    pub fn end(&mut self, mut ticket: Ticket, failed: bool, now: Duration) {
        self.account(now);
        self.start_flowing(&mut ticket);
        self.flowing -= u32::from(ticket.bulk);
        self.in_flight -= 1;
        self.queued -= ticket.rest;
        self.totals.failures += u64::from(failed);
        if ticket.rest > 0 && !failed {
            if ticket.bulk && self.sample_busy >= SAMPLE {
                self.sample_bytes += BULK;
                self.take_sample(now);
            } else if !ticket.bulk && now.saturating_sub(ticket.started) > self.latency() {
                self.latencies.push(now.saturating_sub(ticket.started));
            }
        }
    }

    /// A round trip that moved nothing. No operation costs less. One that may have waited behind transfers
    /// is left out: taken for distance, it would have readers queue still more.
    pub fn ping(&mut self, took: Duration) {
        if self.in_flight == 0 || self.pings.median.is_none_or(|known| took < known) {
            self.pings.push(took);
        }
    }

    pub fn estimate(&mut self, now: Duration) -> Estimate {
        self.account(now);
        // A stall shows before it ends: at best, all that is outstanding arrives this instant.
        let at_best = (self.sample_bytes + self.queued) as f64 / self.sample_busy.as_secs_f64();
        let rate = self.rate.unwrap_or(ASSUMED_RATE);
        Estimate {
            rate: if self.sample_busy > SAMPLE { rate.min(at_best).max(LEAST_RATE) } else { rate },
            latency: self.latency(),
            round_trip: self.pings.samples.iter().min().copied().unwrap_or_else(|| self.latency()),
            in_flight: self.in_flight,
            queued: self.queued,
            measured_at: self.rate.map(|_| self.sampled_at),
        }
    }

    /// The rate over the last seconds of work. Writes are acknowledged whole and in bursts, so [`Estimate::rate`], which
    /// has to follow a change at once, swings widely for them.
    pub fn steady_rate(&self) -> f64 {
        let (bytes, seconds) = self.steady;
        if seconds > 0.0 { (bytes / seconds).max(LEAST_RATE) } else { self.rate.unwrap_or(ASSUMED_RATE) }
    }

    pub fn totals(&self) -> Totals {
        self.totals
    }

    fn latency(&self) -> Duration {
        self.latencies.median.max(self.pings.median).unwrap_or(ASSUMED_LATENCY)
    }

    fn start_flowing(&mut self, ticket: &mut Ticket) {
        let waited =
            ticket.busy_from.take().and_then(|from| self.waiting.iter().position(|other| *other == from));
        if let Some(index) = waited {
            self.waiting.swap_remove(index);
            self.flowing += 1;
        }
    }

    fn account(&mut self, now: Duration) {
        let from = if self.flowing > 0 { Some(Duration::ZERO) } else { self.waiting.iter().min().copied() };
        let busy = from.map_or(Duration::ZERO, |from| now.saturating_sub(from.max(self.accounted_to)));
        self.sample_busy += busy;
        self.totals.busy += busy;
        self.accounted_to = self.accounted_to.max(now);
    }

    fn take_sample(&mut self, now: Duration) {
        let sample = self.sample_bytes as f64 / self.sample_busy.as_secs_f64().max(1e-5);
        let known = self.rate.unwrap_or(sample);
        let kept = if (1.0 / SURPRISE..SURPRISE).contains(&(sample / known)) {
            (-now.saturating_sub(self.sampled_at).div_duration_f64(MEMORY)).exp().max(0.6)
        } else {
            0.25f64.powf(self.sample_busy.div_duration_f64(SAMPLE).clamp(1.0, 3.0))
        };
        self.rate = Some((kept * known + (1.0 - kept) * sample).max(LEAST_RATE));
        let ((bytes, seconds), fade) = (self.steady, (-self.sample_busy.div_duration_f64(LONG_MEMORY)).exp());
        self.steady =
            (fade * bytes + self.sample_bytes as f64, fade * seconds + self.sample_busy.as_secs_f64());
        (self.sample_bytes, self.sample_busy, self.sampled_at) = (0, Duration::ZERO, now);
    }
}

impl Recent {
    fn push(&mut self, sample: Duration) {
        if self.samples.len() == 5 {
            self.samples.remove(0);
        }
        self.samples.push(sample);
        let mut sorted = self.samples.clone();
        sorted.sort();
        self.median = Some(sorted[(sorted.len() - 1) / 2]);
    }
}

#[cfg(test)]
#[path = "meter_tests.rs"]
mod tests;
