//! The Prometheus registry: request metrics that are counted here, and others that are read at each scrape.

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::{Registry, Unit};

type ByOperation = [(&'static str, &'static str); 1];

#[derive(Clone, Debug)]
pub struct Metrics {
    requests: Family<RequestLabels, Counter>,
    durations: Family<ByOperation, Histogram, fn() -> Histogram>,
    received: Counter,
    sent: Counter,
    answered: Counter,
    micros: Counter,
}

/// All S3 requests so far, added up.
#[derive(Clone, Copy, Debug)]
pub struct Served {
    pub requests: u64,
    pub time: Duration,
    pub received: u64,
    pub sent: u64,
}

/// One value read at a scrape. Samples of one name must follow each other.
#[derive(Clone, Debug)]
pub struct Sample {
    /// Without the `anabranch_` prefix, and for a counter without `_total`.
    pub name: &'static str,
    pub help: &'static str,
    pub kind: Kind,
    pub labels: Vec<(&'static str, String)>,
    pub value: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Counter,
    Gauge,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, prometheus_client::encoding::EncodeLabelSet)]
struct RequestLabels {
    operation: &'static str,
    status: u16,
}

#[derive(Debug)]
struct Samples(Arc<[Sample]>);

impl Default for Metrics {
    fn default() -> Self {
        let durations: fn() -> Histogram = || Histogram::new(exponential_buckets(0.00025, 2.5, 14));
        let durations = Family::new_with_constructor(durations);
        Self {
            requests: Family::default(),
            durations,
            received: Counter::default(),
            sent: Counter::default(),
            answered: Counter::default(),
            micros: Counter::default(),
        }
    }
}

impl Metrics {
    /// Counts one S3 request, with the bytes of its two bodies.
    pub fn request(&self, operation: &'static str, status: u16, took: Duration, received: u64, sent: u64) {
        self.requests.get_or_create(&RequestLabels { operation, status }).inc();
        self.durations.get_or_create(&[("operation", operation)]).observe(took.as_secs_f64());
        self.received.inc_by(received);
        self.sent.inc_by(sent);
        self.answered.inc();
        self.micros.inc_by(took.as_micros() as u64);
    }

    pub fn served(&self) -> Served {
        let (requests, time) = (self.answered.get(), Duration::from_micros(self.micros.get()));
        Served { requests, time, received: self.received.get(), sent: self.sent.get() }
    }

    /// The Prometheus text of the request metrics and of `samples`.
    pub fn render(&self, samples: Vec<Sample>) -> Result<String, fmt::Error> {
        let Self { requests, durations, received, sent, .. } = self.clone();
        let mut registry = Registry::with_prefix("anabranch");
        registry.register("s3_requests", "S3 requests answered", requests);
        registry.register_with_unit(
            "s3_request_duration",
            "Time to answer an S3 request",
            Unit::Seconds,
            durations,
        );
        registry.register_with_unit("s3_received", "Bytes of S3 request bodies", Unit::Bytes, received);
        registry.register_with_unit("s3_sent", "Bytes of S3 response bodies", Unit::Bytes, sent);
        registry.register_collector(Box::new(Samples(samples.into())));
        let mut rendered = String::new();
        text::encode(&mut rendered, &registry)?;
        Ok(classic(&rendered))
    }
}

/// The encoder writes OpenMetrics, which `promtool` and older scrapers do not read. For our kinds of metric the
/// classic format differs only in its comments: a counter is described under its full name.
fn classic(open_metrics: &str) -> String {
    let counters: HashSet<_> = open_metrics
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE ")?.strip_suffix(" counter"))
        .collect();
    let lines = open_metrics.lines().filter_map(|line| match line.splitn(4, ' ').collect::<Vec<_>>()[..] {
        ["#", "UNIT" | "EOF", ..] => None,
        ["#", kind, name, rest] if counters.contains(name) => Some(format!("# {kind} {name}_total {rest}\n")),
        _ => Some(format!("{line}\n")),
    });
    lines.collect()
}

impl Collector for Samples {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        for family in self.0.chunk_by(|a, b| a.name == b.name) {
            let Sample { name, help, kind, .. } = family[0];
            let metric_type = if kind == Kind::Counter { MetricType::Counter } else { MetricType::Gauge };
            let mut encoder = encoder.encode_descriptor(name, help, None, metric_type)?;
            for Sample { labels, value, .. } in family {
                let encoder = encoder.encode_family(labels)?;
                match kind {
                    Kind::Counter => ConstCounter::new(*value).encode(encoder)?,
                    Kind::Gauge => ConstGauge::new(*value).encode(encoder)?,
                }
            }
        }
        Ok(())
    }
}
