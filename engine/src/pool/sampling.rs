//! Feeds a node's forecasts, and reads them.

use std::time::Duration;

use anabranch_metrics::Totals;
use anabranch_placement::rebalance::SATURATED;
use anabranch_placement::sla::{Cold, Direction, NodeUse};
use anabranch_placement::{Candidate, NodeOutlook};

use super::member::Member;
use super::outlook::{HistoryPoint, Outlook, Traffic};

/// The part of its time that a node must be reading for that to outweigh its forecast.
const BUSY_ENOUGH: f64 = 0.2;
/// Storage classes whose replicas count as cold.
const ARCHIVE_TIERS: [&str; 3] = ["GLACIER", "GLACIER_IR", "DEEP_ARCHIVE"];

impl Member {
    /// Feeds the forecasts and the history with the node as it is `now`, since the epoch.
    pub fn sample(&self, now: Duration) {
        let ways = [Direction::Read, Direction::Write];
        let estimates @ [reads, writes] = ways.map(|way| self.estimate(way));
        let totals = ways.map(|way| self.meter(way).lock().totals());
        let (space, status, is_up) = (self.space(), self.status(), self.is_up());
        let mut outlook = self.outlook.lock();
        let before = &outlook.traffic;
        let seconds = now.saturating_sub(before.at).as_secs_f64().max(1e-3);
        let since = |figure: fn(&Totals) -> f64| {
            [0, 1].map(|way| (figure(&totals[way]) - figure(&before.totals[way])) / seconds)
        };
        let busy: f64 = since(|totals| totals.busy.as_secs_f64()).iter().sum();
        let bytes_a_second = since(|totals| totals.bytes as f64);
        let requests_a_second = since(|totals| totals.requests as f64).iter().sum();
        let latest = [bytes_a_second[0], since(|totals| totals.busy.as_secs_f64())[0]];
        let recent_reads = [0, 1].map(|at| (before.recent_reads[at] + latest[at]) / 2.0);
        outlook.traffic = Traffic { at: now, totals, bytes_a_second, requests_a_second, recent_reads };
        outlook.estimates = Some(estimates);
        if !is_up {
            return;
        }
        if reads.measured_at.is_some() {
            outlook.read_rate.observe(now, reads.rate);
        }
        outlook.free_fraction.observe(now, space.free as f64 / space.capacity.max(1) as f64);
        outlook.load.observe(now, busy.max(status.io_busy.unwrap_or(0.0)).min(1.0));
        outlook.requests.observe(now, f64::from(reads.in_flight + writes.in_flight));
        let point = HistoryPoint {
            time_ms: now.as_millis() as i64,
            // A rate that is only assumed shows as zero.
            read_rate: reads.measured_at.map_or(0.0, |_| reads.rate),
            write_rate: writes.measured_at.map_or(0.0, |_| writes.rate),
            forecast_read_rate: outlook.read_rate.forecast(),
            read_load: bytes_a_second[0],
            write_load: bytes_a_second[1],
        };
        outlook.remember(point);
    }

    pub fn resume(&self, learnt: Outlook) {
        for (meter, estimate) in self.meters.iter().zip(learnt.estimates.iter().flatten()) {
            meter.lock().resume(estimate);
        }
        *self.outlook.lock() = learnt;
    }

    /// Forecasts where there are any, and else the node as it is.
    pub fn expected(&self) -> NodeOutlook {
        let (reads, writes, space) =
            (self.estimate(Direction::Read), self.estimate(Direction::Write), self.space());
        let outlook = self.outlook.lock();
        NodeOutlook {
            read_rate: outlook.read_rate.forecast().unwrap_or(reads.rate),
            write_rate: writes.rate,
            free_fraction: outlook
                .free_fraction
                .forecast()
                .unwrap_or(space.free as f64 / space.capacity.max(1) as f64),
            load: outlook.load.forecast().unwrap_or(0.0),
            requests: outlook.requests.forecast().unwrap_or(0.0),
            latency: reads.latency,
        }
    }

    /// The read rate that its share of the load should follow. A busy node shows it directly, long before
    /// the forecast would believe a change. A new one has nothing to read yet, so its writes stand in.
    pub fn capacity(&self) -> f64 {
        let [bytes, busy] = self.outlook.lock().traffic.recent_reads;
        match self.estimate(Direction::Read).measured_at {
            _ if busy > BUSY_ENOUGH => bytes / busy,
            Some(_) => self.expected().read_rate,
            None => self.expected().read_rate.min(self.estimate(Direction::Write).rate),
        }
    }

    pub fn is_saturated(&self) -> bool {
        self.outlook.lock().traffic.recent_reads[1] > SATURATED
    }

    /// The node as a target for new blocks, if `free` bytes of it may be used.
    pub fn candidate(&self, free: u64) -> Candidate {
        let (reads, writes) = (self.estimate(Direction::Read), self.estimate(Direction::Write));
        let (zone, capacity) = (self.zone(), self.space().capacity);
        let outlook = self.outlook.lock();
        Candidate {
            node: self.id,
            zone,
            goodness: outlook.goodness.total,
            read_rate: outlook.read_rate.dependable().unwrap_or(reads.rate),
            write_rate: writes.rate,
            read_latency: reads.latency,
            write_latency: writes.latency,
            free,
            capacity,
            measured: writes.measured_at.is_some(),
        }
    }

    /// What the node can do and is doing, unless it is down.
    pub fn usage(&self) -> Option<NodeUse> {
        let (reads, writes) = (self.estimate(Direction::Read), self.estimate(Direction::Write));
        let is_cold = ARCHIVE_TIERS.contains(&self.state.lock().record.tier.as_str());
        let Traffic { bytes_a_second: [read_now, write_now], requests_a_second, .. } =
            self.outlook.lock().traffic;
        self.is_sound().then_some(NodeUse {
            node: self.id,
            read_max: reads.rate,
            read_now,
            write_max: writes.rate,
            write_now,
            iops: requests_a_second,
            cold: is_cold.then_some(Cold { rate: reads.rate, latency: reads.latency }),
        })
    }
}
