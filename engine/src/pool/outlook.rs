//! What is expected of each node: its forecasts, and the goodness that follows from them.

use std::collections::VecDeque;
use std::time::Duration;

use anabranch_metrics::{Estimate, Totals};
use anabranch_placement::{Forecaster, Goodness};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct HistoryPoint {
    pub time_ms: i64,
    /// What the node could do.
    pub read_rate: f64,
    pub write_rate: f64,
    pub forecast_read_rate: Option<f64>,
    /// What it was doing.
    pub read_load: f64,
    pub write_load: f64,
}

/// Points of history for each node: one a second at first, and ever sparser into the past.
const HISTORY_POINTS: usize = 360;

/// What has been learnt of a node. It survives a restart.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Outlook {
    pub read_rate: Forecaster,
    pub free_fraction: Forecaster,
    pub load: Forecaster,
    pub requests: Forecaster,
    pub history: VecDeque<HistoryPoint>,
    /// For reads and for writes.
    pub estimates: Option<[Estimate; 2]>,
    #[serde(skip)]
    pub goodness: Goodness,
    #[serde(skip)]
    pub(super) traffic: Traffic,
}

/// The node's traffic between the last two samples.
#[derive(Clone, Default)]
pub(crate) struct Traffic {
    pub(super) at: Duration,
    pub(super) totals: [Totals; 2],
    pub(super) bytes_a_second: [f64; 2],
    pub(super) requests_a_second: f64,
    /// Bytes read, and the seconds that it was busy with them, both halved at each sample.
    pub(super) recent_reads: [f64; 2],
}

impl Outlook {
    pub fn end_period(&mut self) {
        let series = [&mut self.read_rate, &mut self.free_fraction, &mut self.load, &mut self.requests];
        series.into_iter().for_each(Forecaster::end_period);
    }

    /// When the history is full, its older half loses every other point.
    pub(super) fn remember(&mut self, point: HistoryPoint) {
        if self.history.len() >= HISTORY_POINTS {
            let mut index = 0;
            self.history.retain(|_| {
                index += 1;
                index > HISTORY_POINTS / 2 || index % 2 == 0
            });
        }
        self.history.push_back(point);
    }
}
