//! What an operator can ask about nodes and service levels. Rates are bytes a second, and times that end
//! in `_ms` are milliseconds since the epoch.

use anabranch_catalog::NodeState;
use anabranch_nodes::PackUsage;
use anabranch_placement::Weights;
use anabranch_placement::sla::Direction;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::jobs::check::Check;
use crate::jobs::pass::Pass;
use crate::jobs::scrub::Scrub;
use crate::pool::member::{Member, Presence};
use crate::pool::view::View;
use crate::{Engine, Error, HistoryPoint, Progress, Result};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct PoolReport {
    /// How much each term counts toward goodness.
    pub weights: Terms,
    pub nodes: Vec<NodeReport>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct NodeReport {
    pub name: String,
    pub location: String,
    pub zone: Option<String>,
    pub tier: String,
    /// `joining`, `active`, `draining` or `drained`.
    pub state: String,
    /// `up`, `away`, `lost` (away so long that it is being replaced) or `foreign` (unmounted, wiped or another's).
    pub health: String,
    /// Why it is not up.
    pub reason: Option<String>,
    /// The newest layout of a node that its store knows, and what that can do beyond the first release: with
    /// `fence` it refuses a superseded gateway by itself. `None` until it has answered.
    pub format: Option<u32>,
    #[serde(default)]
    pub capabilities: Vec<String>,
    /// Equal for nodes that are on one file system.
    pub shared_device: Option<String>,
    /// Of a draining node: the replicas that cannot be moved, since no copy of their block can be read.
    #[serde(default)]
    pub stranded_replicas: u64,
    /// Of a draining node: how far that has come.
    pub drain: Option<Progress>,
    pub capacity_bytes: u64,
    pub free_bytes: u64,
    pub stored_bytes: u64,
    pub replicas: u64,
    pub read: Measured,
    pub write: Measured,
    pub cpu_idle: Option<f64>,
    pub io_busy: Option<f64>,
    /// What a recent read has cost its disk beyond the bytes, on average over those that the cache served too.
    pub positioning_seconds: Option<f64>,
    /// Whether its disk seeks or syncs as slowly as a spinning one.
    #[serde(default)]
    pub spins: bool,
    /// `None` for a bucket, or a node server of the first release.
    pub packs: Option<Packs>,
    pub forecast: Forecast,
    /// From 0 to 1.
    pub goodness: f64,
    /// Each as a ratio to the best node, before weighting.
    pub goodness_terms: Terms,
    /// Its read load and its target for it, in the last period of rebalancing.
    pub load: Option<f64>,
    pub target_load: Option<f64>,
    pub last_check_ms: Option<i64>,
    pub last_scrub_ms: Option<i64>,
}

/// The files that a node's small replicas share.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Packs {
    pub files: u64,
    pub replicas: u64,
    pub bytes: u64,
    /// Room that the files take and no replica needs.
    pub reclaimable_bytes: u64,
    /// Packs that may hold replicas which the node cannot find.
    pub damaged_files: u64,
}

/// One direction of a node's traffic. The counts are this gateway's, since it started.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Measured {
    /// `None` until it has been measured.
    pub rate: Option<f64>,
    pub latency_seconds: f64,
    pub in_flight: u32,
    pub requests: u64,
    pub failures: u64,
    pub bytes: u64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Forecast {
    pub read_rate: Option<f64>,
    pub free_fraction: Option<f64>,
    /// The part of its time that the node is busy.
    pub load: Option<f64>,
    pub requests: Option<f64>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Terms {
    pub read: f64,
    pub write: f64,
    pub free: f64,
    pub load: f64,
    pub requests: f64,
    pub latency: f64,
}

/// A profile's objectives, and how often this gateway has met them.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct ProfileReport {
    pub name: String,
    pub priority: i64,
    pub read: Attainment,
    pub write: Attainment,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Attainment {
    pub rate: Option<f64>,
    pub latency_seconds: Option<f64>,
    pub requests: u64,
    pub missed: u64,
}

impl Engine {
    pub async fn nodes(&self) -> Result<PoolReport> {
        let (view, catalog) = (self.refresh().await?, &self.0.catalog);
        let (balance, checks, scrubs) =
            tokio::try_join!(self.balance(), Pass::all::<Check>(catalog), Pass::all::<Scrub>(catalog))?;
        let drains = self.progress_anywhere().await?.drains;
        let nodes = view.members.values().zip(self.node_reports(&view).await?).map(|(member, report)| {
            let balance = balance.0.iter().find(|balance| balance.node == member.id);
            let [last_check_ms, last_scrub_ms] =
                [&checks, &scrubs].map(|passes| Some(passes.get(&member.id.to_string())?.finished?.0));
            let (load, target_load) = balance.map(|balance| (balance.load, balance.target)).unzip();
            let drain = drains.get(&member.id).copied().filter(|_| report.state == "draining");
            NodeReport { drain, load, target_load, last_check_ms, last_scrub_ms, ..report }
        });
        Ok(PoolReport { weights: Terms::from(*self.0.pool.weights.lock()), nodes: nodes.collect() })
    }

    /// In the order of the view's members.
    pub(crate) async fn node_reports(&self, view: &View) -> Result<Vec<NodeReport>> {
        let mut reports = Vec::new();
        for member in view.members.values() {
            let stranded_replicas = match member.record().state {
                NodeState::Draining => self.0.catalog.stranded(member.id, member.is_up()).await?,
                _ => 0,
            };
            reports.push(NodeReport { stranded_replicas, ..NodeReport::of(member) });
        }
        Ok(reports)
    }

    /// Oldest first: a point a second lately, and sparser into the past.
    pub fn node_history(&self, name: &str) -> Result<Vec<HistoryPoint>> {
        let member = self.0.pool.view().members.values().find(|member| member.name() == name).cloned();
        let member = member.ok_or_else(|| Error::NotFound(format!("there is no node named {name}")))?;
        Ok(member.outlook.lock().history.iter().cloned().collect())
    }

    pub fn profiles(&self) -> Vec<ProfileReport> {
        let sla = self.0.control.sla.lock();
        let each = sla.standings().map(|standing| {
            let (profile, [reads, writes]) = (&standing.profile, standing.total);
            let [read, write] =
                [(profile.read, reads), (profile.write, writes)].map(|(objectives, tally)| Attainment {
                    rate: objectives.rate,
                    latency_seconds: objectives.latency.map(|latency| latency.as_secs_f64()),
                    requests: tally.requests,
                    missed: tally.alerts,
                });
            ProfileReport { name: profile.name.clone(), priority: profile.priority, read, write }
        });
        each.collect()
    }
}

impl NodeReport {
    /// What is known without asking the catalog.
    fn of(member: &Member) -> Self {
        let (record, space, status) = (member.record(), member.space(), member.status());
        let [read, write] = [Direction::Read, Direction::Write].map(|way| {
            let (estimate, totals) = (member.estimate(way), member.meter(way).lock().totals());
            Measured {
                rate: estimate.measured_at.map(|_| estimate.rate),
                latency_seconds: estimate.latency.as_secs_f64(),
                in_flight: estimate.in_flight,
                requests: totals.requests,
                failures: totals.failures,
                bytes: totals.bytes,
            }
        });
        let (health, reason) = match member.presence() {
            Presence::Up => ("up", None),
            Presence::Unknown => ("away", Some("it has not been asked yet".into())),
            Presence::Away(reason) => (if record.lost { "lost" } else { "away" }, Some(reason)),
            Presence::Foreign(reason) => ("foreign", Some(reason)),
        };
        let state = match record.state {
            NodeState::Joining => "joining",
            NodeState::Active => "active",
            NodeState::Draining => "draining",
            NodeState::Drained | NodeState::Removed => "drained",
        };
        let outlook = member.outlook.lock();
        Self {
            name: record.name,
            location: record.location,
            zone: record.zone,
            tier: record.tier,
            state: state.into(),
            health: health.into(),
            reason,
            format: status.identity.is_some().then_some(status.format),
            capabilities: status.capabilities.into_iter().collect(),
            shared_device: record.shared_device,
            stranded_replicas: 0,
            drain: None,
            capacity_bytes: space.capacity,
            free_bytes: space.free,
            stored_bytes: record.usage.bytes,
            replicas: record.usage.items,
            read,
            write,
            cpu_idle: status.cpu_idle,
            io_busy: status.io_busy,
            positioning_seconds: status.positioning_seconds,
            spins: status.spins,
            packs: status.packs.map(
                |PackUsage { files, damaged_files, replicas, bytes, reclaimable_bytes }| Packs {
                    files,
                    replicas,
                    bytes,
                    reclaimable_bytes,
                    damaged_files,
                },
            ),
            forecast: Forecast {
                read_rate: outlook.read_rate.forecast(),
                free_fraction: outlook.free_fraction.forecast(),
                load: outlook.load.forecast(),
                requests: outlook.requests.forecast(),
            },
            goodness: outlook.goodness.total,
            goodness_terms: outlook.goodness.terms.into(),
            load: None,
            target_load: None,
            last_check_ms: None,
            last_scrub_ms: None,
        }
    }
}

impl From<Weights> for Terms {
    fn from(Weights { read, write, free, load, requests, latency }: Weights) -> Self {
        Self { read, write, free, load, requests, latency }
    }
}
