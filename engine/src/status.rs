//! Whether the data is safe and what, if anything, an operator should do.

use std::collections::BTreeMap;

use anabranch_catalog::Backlog;
use anabranch_config::STANDARD_TIER;
use anabranch_placement::usable_bytes;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::decisions::amount;
use crate::pool::View;
use crate::{Engine, NodeReport, Result};

/// A pool with less than this part free is nearly full.
const NEARLY_FULL: f64 = 0.1;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Status {
    /// The state of the store in one sentence.
    pub summary: String,
    /// The gravest first.
    pub problems: Vec<Problem>,
    pub cluster: String,
    /// `sqlite` or `postgres`.
    pub catalog: String,
    pub gateways: usize,
    pub nodes: usize,
    pub nodes_up: usize,
    /// By tier.
    pub replicas: BTreeMap<String, usize>,
    pub buckets: usize,
    pub objects: u64,
    /// Each counted once, however many replicas it has.
    pub object_bytes: u64,
    /// Object bytes that still fit, at the replica count.
    pub available_bytes: u64,
    /// Of the nodes together.
    pub capacity_bytes: u64,
    pub free_bytes: u64,
    /// Blocks that wait for repair, and those of them that have too few copies or no whole one.
    pub repairs_queued: u64,
    pub blocks_short_of_copies: u64,
    pub blocks_without_sound_copy: u64,
    /// `None` if there is no snapshot, as with PostgreSQL.
    pub snapshot_age_seconds: Option<f64>,
    pub deletes_held: bool,
    pub quarantined_bytes: u64,
    pub memory_used_bytes: u64,
    pub memory_budget_bytes: u64,
    /// How many replicas may be asked for the same bytes.
    pub degree_of_concurrency: usize,
    pub activity: Activity,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Problem {
    pub severity: Severity,
    pub message: String,
    pub remedy: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Severity {
    /// Data is lost, or requests fail.
    Critical,
    /// Data is less safe than it should be.
    Warning,
    /// Worth doing, but nothing is at risk today.
    Notice,
}

/// What this gateway has done since it started. Objects that live in the catalog are not counted.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Activity {
    pub read_bytes: u64,
    pub written_bytes: u64,
    /// Frames that arrived twice, because two replicas raced.
    pub duplicate_bytes: u64,
    pub hedges: u64,
    pub rescues: u64,
    pub damaged_replicas: u64,
    pub repaired_bytes: u64,
    pub rebalanced_bytes: u64,
    pub scrubbed_bytes: u64,
    pub deleted_replicas: u64,
}

#[derive(Default)]
struct Problems(Vec<Problem>);

impl Engine {
    pub async fn status(&self) -> Result<Status> {
        let (view, catalog) = (self.refresh().await?, &self.0.catalog);
        let (backlog, snapshot, safeguards, quarantined, usage, buckets) = tokio::try_join!(
            catalog.backlog(),
            catalog.snapshot(),
            catalog.safeguards(),
            catalog.quarantined(),
            catalog.bucket_usage(),
            catalog.buckets(None),
        )?;
        let nodes: Vec<_> = view.members.values().map(|member| NodeReport::of(member)).collect();
        let wanted = view.cluster.replicas_in(STANDARD_TIER).unwrap_or(1);
        let short: u64 = backlog.by_copies.iter().take(wanted.min(3)).sum();
        let mut problems = Problems::default();
        if let Err(error) = self.ready().await {
            problems.add(
                Severity::Critical,
                format!("Writes fail: {error}."),
                "Bring nodes back, add a node, or free space.",
            );
        }
        problems.of_copies(&backlog, short);
        nodes.iter().for_each(|node| problems.of_node(node));
        problems.of_room(&view);
        if let Some(reason) = &safeguards.deletes_held {
            let remedy = "If a newer catalog exists, stop and use it, or run `anabranch restore`. To keep this one, run `anabranch admin deletes resume`.";
            problems.add(
                Severity::Critical,
                format!("Nothing is deleted from the nodes, because {reason}."),
                remedy,
            );
        } else if let Some(failure) = self.0.board.snapshot_failure.lock().as_ref() {
            problems.add(
                Severity::Warning,
                format!("The catalog is not being snapshotted: {failure}."),
                "Bring nodes back, or free space.",
            );
        }
        if quarantined.items > 0 {
            let message = format!(
                "{} on the nodes belongs to writes that the catalog has lost.",
                amount(quarantined.bytes as f64)
            );
            problems.add(
                Severity::Notice,
                message,
                "Once no newer catalog can turn up, run `anabranch admin quarantine release`.",
            );
        }
        if !view.cluster.key_held {
            let message = "The master key exists only in the data directory; encrypted objects and access keys depend on it.";
            problems.add(
                Severity::Warning,
                message.into(),
                "Run `anabranch admin master-key export`, and keep the key elsewhere.",
            );
        }
        if wanted == 1 {
            problems.add(
                Severity::Notice,
                "Each block has one copy, so a failed disk loses data.".into(),
                "Add nodes with `anabranch admin node add`.",
            );
        }
        for job in self.jobs() {
            if job.paused {
                problems.add(
                    Severity::Notice,
                    format!("The {} job is paused.", job.name),
                    &format!("Run `anabranch admin job resume {}`.", job.name),
                );
            } else if let Some(error) = job.error {
                problems.add(
                    Severity::Warning,
                    format!("The {} job fails: {error}.", job.name),
                    "It tries again by itself; see the log.",
                );
            }
        }
        problems.0.sort_by_key(|problem| problem.severity);
        let copies = if wanted == 1 { "its one copy".into() } else { format!("its {wanted} copies") };
        let is_whole = short == 0 && view.up().count() == nodes.len();
        let summary = match problems.0.first() {
            Some(first) if first.severity == Severity::Critical || !is_whole => first.message.clone(),
            _ => format!("All nodes are up, and every block has {copies}."),
        };
        let (gateways, counts) = (1 + self.other_gateways().await?.len(), &self.0.counts);
        Ok(Status {
            summary,
            problems: problems.0,
            cluster: view.cluster.id.clone(),
            catalog: if catalog.is_shared() { "postgres" } else { "sqlite" }.into(),
            gateways,
            nodes: nodes.len(),
            nodes_up: view.up().count(),
            replicas: view
                .cluster
                .replicas
                .iter()
                .map(|(tier, replicas)| (tier.clone(), replicas.count))
                .collect(),
            buckets: buckets.len(),
            objects: usage.values().map(|usage| usage.items).sum(),
            object_bytes: usage.values().map(|usage| usage.bytes).sum(),
            available_bytes: view.cluster.replicas.keys().map(|tier| room(&view, tier).0).sum(),
            capacity_bytes: view.up().map(|member| member.space().capacity).sum(),
            free_bytes: view.up().map(|member| member.space().free).sum(),
            repairs_queued: backlog.by_copies.iter().sum(),
            blocks_short_of_copies: short,
            blocks_without_sound_copy: backlog.by_copies[0],
            snapshot_age_seconds: snapshot.map(|snapshot| self.now().since(snapshot.taken).as_secs_f64()),
            deletes_held: safeguards.deletes_held.is_some(),
            quarantined_bytes: quarantined.bytes,
            memory_used_bytes: self.0.memory.used(),
            memory_budget_bytes: self.0.tuning.memory_budget,
            degree_of_concurrency: self.0.control.concurrency.lock().doc(),
            activity: Activity {
                read_bytes: counts.read_bytes.get(),
                written_bytes: counts.written_bytes.get(),
                duplicate_bytes: counts.duplicate_bytes.get(),
                hedges: counts.hedges.get(),
                rescues: counts.rescues.get(),
                damaged_replicas: counts.damaged_replicas.get(),
                repaired_bytes: counts.repaired_bytes.get(),
                rebalanced_bytes: counts.rebalanced_bytes.get(),
                scrubbed_bytes: counts.scrubbed_bytes.get(),
                deleted_replicas: counts.deleted_replicas.get(),
            },
        })
    }
}

impl Problems {
    fn add(&mut self, severity: Severity, message: String, remedy: &str) {
        self.0.push(Problem { severity, message, remedy: remedy.into() });
    }

    fn of_copies(&mut self, backlog: &Backlog, short: u64) {
        let none = backlog.by_copies[0];
        if none > 0 {
            let remedy =
                "Bring back any node that is away, then run `anabranch admin verify` to name the objects.";
            self.add(
                Severity::Critical,
                format!("{none} blocks have no whole copy on a working node."),
                remedy,
            );
        }
        if short > none {
            let remedy = "Repair makes them by itself while enough nodes are up and have room.";
            self.add(Severity::Warning, format!("{} blocks are short of copies.", short - none), remedy);
        }
    }

    fn of_node(&mut self, node: &NodeReport) {
        let (name, reason) = (&node.name, node.reason.as_deref().unwrap_or_default());
        let (severity, message, remedy) = match (node.state.as_str(), node.health.as_str()) {
            ("drained", _) => {
                (Severity::Notice, "is drained".into(), format!("Run `anabranch admin node remove {name}`."))
            }
            ("draining", _) => (
                Severity::Notice,
                format!("is draining, with {} to go", amount(node.stored_bytes as f64)),
                "Wait for it.".into(),
            ),
            (_, "up") => return,
            (_, "foreign") => {
                let remedy = format!(
                    "Mount its disk or correct its location. For a new disk, run `anabranch admin node replace {name}`."
                );
                (Severity::Warning, format!("is not used: {reason}"), remedy)
            }
            (_, "lost") => {
                let remedy =
                    format!("Bring it back, or give it up with `anabranch admin node drain {name}`.");
                (Severity::Warning, format!("has stayed away, and is being replaced: {reason}"), remedy)
            }
            _ => (
                Severity::Warning,
                format!("is away: {reason}"),
                format!("Check the node at {}.", node.location),
            ),
        };
        self.add(severity, format!("Node {name} {message}."), &remedy);
    }

    fn of_room(&mut self, view: &View) {
        for tier in view.cluster.replicas.keys() {
            let (available, total) = room(view, tier);
            if (available as f64) < total as f64 * NEARLY_FULL {
                let message = format!("The tier {tier} has room for only {} more.", amount(available as f64));
                self.add(
                    Severity::Warning,
                    message,
                    "Add a node with `anabranch admin node add`, or delete objects.",
                );
            }
        }
    }
}

/// The object bytes that still fit in a tier, and that would if it were empty.
fn room(view: &View, tier: &str) -> (u64, u64) {
    let members = view.up().filter(|member| member.counts_for(tier));
    let (free, empty): (Vec<_>, Vec<_>) = members
        .map(|member| {
            (member.space().for_clients(), member.space().for_clients() + member.record().usage.bytes)
        })
        .unzip();
    let replicas = view.cluster.replicas_in(tier).unwrap_or(1).min(free.len()).max(1);
    (usable_bytes(&free, replicas), usable_bytes(&empty, replicas))
}
