//! Whether the data is safe, in one sentence and in figures.

use std::collections::BTreeMap;

use anabranch_config::STANDARD_TIER;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::delivery::DeliveryReport;
use super::erasure::ErasureReport;
use super::import::ImportReport;
use super::log::LogReport;
use super::problem::{Problem, Severity};
use super::problems::Facts;
use super::uncounted::Uncounted;
use crate::{Engine, Result};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Status {
    /// The state of the store in one sentence.
    pub summary: String,
    /// The gravest first.
    pub problems: Vec<Problem>,
    pub cluster: String,
    /// It rises with each restore. Nodes take changes only from the highest that they have seen.
    #[serde(default)]
    pub epoch: u64,
    /// Why this gateway has stopped serving, if it has.
    pub halted: Option<String>,
    /// `sqlite` or `postgres`.
    pub catalog: String,
    /// Of this gateway's transactions in the last ten seconds.
    #[serde(default)]
    pub longest_transaction_seconds: f64,
    pub gateways: usize,
    pub nodes: usize,
    pub nodes_up: usize,
    /// By tier.
    pub replicas: BTreeMap<String, usize>,
    /// The fewest copies with which a write is acknowledged while nodes are away. `None` for a majority.
    pub min_copies: Option<usize>,
    pub buckets: usize,
    pub objects: u64,
    /// Each counted once, however many replicas it has.
    pub object_bytes: u64,
    /// Object bytes that still fit, at the replica count.
    pub available_bytes: u64,
    #[serde(default)]
    pub erasure: ErasureReport,
    /// Of the nodes together. A file system that several are on counts once.
    pub capacity_bytes: u64,
    pub free_bytes: u64,
    /// Blocks that wait for repair, and those of them that have too few copies or no whole one.
    pub repairs_queued: u64,
    pub blocks_short_of_copies: u64,
    pub blocks_without_sound_copy: u64,
    /// Blocks that have all their copies, but in fewer zones than they could.
    #[serde(default)]
    pub blocks_in_too_few_zones: u64,
    /// Objects that live in the catalog, have rotted there, and are in no snapshot.
    #[serde(default)]
    pub damaged_small_objects: u64,
    /// `None` if there is no snapshot, as with PostgreSQL.
    pub snapshot_age_seconds: Option<f64>,
    /// `None` with PostgreSQL.
    pub commit_log: Option<LogReport>,
    /// The running or last one. `None` if there has been none.
    pub import: Option<ImportReport>,
    /// Webhooks, other sites, and the buckets that are replicated.
    #[serde(default)]
    pub delivery: DeliveryReport,
    pub deletes_held: bool,
    pub quarantined_bytes: u64,
    pub memory_used_bytes: u64,
    pub memory_budget_bytes: u64,
    /// How many replicas may be asked for the same bytes.
    pub degree_of_concurrency: usize,
    pub activity: Activity,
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
    /// Bytes that were put in stripes, and that were rebuilt from them.
    #[serde(default)]
    pub coded_bytes: u64,
    #[serde(default)]
    pub decoded_bytes: u64,
    pub scrubbed_bytes: u64,
    pub deleted_replicas: u64,
}

impl Engine {
    pub async fn status(&self) -> Result<Status> {
        let (view, catalog) = (self.refresh().await?, &self.0.catalog);
        let uncounted = Uncounted::read(catalog, &view).await?;
        let (backlog, snapshot, safeguards, quarantined, damaged, usage, buckets) = tokio::try_join!(
            catalog.backlog(),
            catalog.snapshot(),
            catalog.safeguards(),
            catalog.quarantined(),
            catalog.damaged_inlines(),
            catalog.bucket_usage(),
            catalog.buckets(None),
        )?;
        let (nodes, rooms) = (self.node_reports(&view).await?, view.rooms());
        let wanted = view.cluster.replicas_in(STANDARD_TIER).unwrap_or(1);
        let shards = if wanted > 3 { catalog.plentiful_shards().await? } else { 0 };
        let short = backlog.by_copies.iter().take(wanted.min(3)).sum::<u64>() + shards;
        let damaged = damaged.len() as u64;
        let commit_log = self.log_report().await?;
        let facts = Facts {
            log: commit_log.as_ref(),
            view: &view,
            nodes: &nodes,
            safeguards: &safeguards,
            backlog,
            short,
            damaged,
            quarantined,
        };
        let object_bytes = usage.values().map(|usage| usage.bytes).sum();
        let available_bytes = view.cluster.replicas.keys().map(|tier| view.room(tier).0).sum();
        let erasure =
            self.erasure_report(&view, &backlog, uncounted.nodes, object_bytes, available_bytes).await?;
        let mut problems = self.problems(&facts).await?;
        problems.extend(erasure.problem().filter(|_| catalog.halted().is_none()));
        let import = self.import_report().await?;
        problems
            .extend(import.as_ref().and_then(ImportReport::problem).filter(|_| catalog.halted().is_none()));
        let (delivery, behind) = self.delivery_among(&buckets).await?;
        // The summary is about the data here, so these come after the others of their severity.
        let own = problems.first().cloned();
        problems.extend(behind.into_iter().filter(|_| catalog.halted().is_none()));
        problems.sort_by_key(|problem| problem.severity);
        let copies = match (wanted, erasure.stripes) {
            (1, _) => "its one copy".into(),
            (_, 0) => format!("its {wanted} copies"),
            _ => format!("its {wanted} copies, or parity that is as safe"),
        };
        let is_whole = short == 0
            && backlog.crowded == 0
            && view.up().count() == nodes.len()
            && view.members.values().all(|member| self.is_as_recorded(member));
        let summary = match own {
            Some(first) if first.severity == Severity::Critical || !is_whole => first.message,
            _ if uncounted.is_any && object_bytes > 0 => {
                "All nodes are up, but the copies on them are still being counted.".into()
            }
            _ => format!("All nodes are up, and every block has {copies}."),
        };
        let gateways = 1 + self.other_gateways().await?.len();
        Ok(Status {
            summary,
            problems,
            cluster: view.cluster.id.clone(),
            epoch: view.cluster.epoch,
            halted: catalog.halted().map(String::from),
            catalog: if catalog.is_shared() { "postgres" } else { "sqlite" }.into(),
            longest_transaction_seconds: catalog.longest_transaction().as_secs_f64(),
            gateways,
            nodes: nodes.len(),
            nodes_up: view.up().count(),
            replicas: view
                .cluster
                .replicas
                .iter()
                .map(|(tier, replicas)| (tier.clone(), replicas.count))
                .collect(),
            min_copies: view.cluster.min_copies,
            buckets: buckets.len(),
            objects: usage.values().map(|usage| usage.items).sum(),
            object_bytes,
            available_bytes,
            erasure,
            capacity_bytes: rooms.iter().map(|(_, space)| space.capacity).sum(),
            free_bytes: rooms.iter().map(|(_, space)| space.free).sum(),
            repairs_queued: backlog.queued(),
            blocks_short_of_copies: short,
            blocks_without_sound_copy: backlog.by_copies[0],
            blocks_in_too_few_zones: backlog.crowded,
            damaged_small_objects: damaged,
            snapshot_age_seconds: snapshot.map(|snapshot| self.now().since(snapshot.taken).as_secs_f64()),
            commit_log,
            import,
            delivery,
            deletes_held: safeguards.hold().is_some(),
            quarantined_bytes: quarantined.bytes,
            memory_used_bytes: self.0.memory.used(),
            memory_budget_bytes: self.0.tuning.memory_budget,
            degree_of_concurrency: self.0.control.concurrency.lock().doc(),
            activity: self.activity(),
        })
    }

    /// Asks neither the catalog nor a node.
    pub fn activity(&self) -> Activity {
        let counts = &self.0.counts;
        Activity {
            read_bytes: counts.read_bytes.get(),
            written_bytes: counts.written_bytes.get(),
            duplicate_bytes: counts.duplicate_bytes.get(),
            hedges: counts.hedges.get(),
            rescues: counts.rescues.get(),
            damaged_replicas: counts.damaged_replicas.get(),
            repaired_bytes: counts.repaired_bytes.get(),
            rebalanced_bytes: counts.rebalanced_bytes.get(),
            coded_bytes: counts.coded_bytes.get(),
            decoded_bytes: counts.decoded_bytes.get(),
            scrubbed_bytes: counts.scrubbed_bytes.get(),
            deleted_replicas: counts.deleted_replicas.get(),
        }
    }
}
