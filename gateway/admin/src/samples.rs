//! The engine's reports as metrics. Labels name only nodes, jobs, profiles, webhooks, sites and fixed sets.

use std::collections::BTreeMap;

use anabranch_engine::{
    Attainment, JobReport, LogCondition, Measured, NodeReport, PoolReport, ProfileReport, ReplicationReport,
    Severity, Status, WebhookReport,
};
use anabranch_metrics::Kind::{Counter, Gauge};
use anabranch_metrics::{Kind, Sample};

/// A metric's kind, name and help, and how to read it from a `T`.
type Row<T> = (Kind, &'static str, &'static str, fn(&T) -> Option<f64>);

type Labels = Vec<(&'static str, String)>;

#[rustfmt::skip]
const CLUSTER: &[Row<Status>] = &[
    (Gauge, "objects", "Object versions stored", |s| count(s.objects)),
    (Gauge, "object_bytes", "Bytes of objects, each counted once", |s| count(s.object_bytes)),
    (Gauge, "available_bytes", "Object bytes that still fit at the replica count", |s| count(s.available_bytes)),
    (Gauge, "erasure_on", "Whether cool blocks are erasure coded", |s| flag(s.erasure.mode == "auto")),
    (Gauge, "erasure_stripes", "Stripes of coded blocks", |s| count(s.erasure.stripes)),
    (Gauge, "erasure_bytes", "Object bytes that stripes keep safe", |s| count(s.erasure.coded_bytes)),
    (Gauge, "erasure_available_bytes", "Object bytes that still fit once they are coded", |s| count(s.erasure.available_bytes)),
    (Gauge, "stored_per_byte", "Bytes on the nodes for each byte of objects", |s| s.erasure.stored_per_byte),
    (Gauge, "failures_survived", "Further nodes that can fail with everything readable", |s| Some(s.erasure.failures_survived as f64)),
    (Gauge, "repairs_queued", "Blocks that wait for repair", |s| count(s.repairs_queued)),
    (Gauge, "blocks_short_of_copies", "Blocks with too few copies", |s| count(s.blocks_short_of_copies)),
    (Gauge, "blocks_without_sound_copy", "Blocks with no whole copy on a working node", |s| count(s.blocks_without_sound_copy)),
    (Gauge, "blocks_in_too_few_zones", "Blocks whose copies could be in more zones", |s| count(s.blocks_in_too_few_zones)),
    (Gauge, "damaged_small_objects", "Small objects that have rotted in the catalog", |s| count(s.damaged_small_objects)),
    (Gauge, "epoch", "The catalog's epoch, which rises with each restore", |s| count(s.epoch)),
    (Gauge, "catalog_longest_transaction_seconds", "This gateway's longest transaction in the last 10 s", |s| Some(s.longest_transaction_seconds)),
    (Gauge, "halted", "Whether this gateway has stopped serving", |s| flag(s.halted.is_some())),
    (Gauge, "min_copies", "The fewest copies of a write, if that is set", |s| s.min_copies.map(|least| least as f64)),
    (Gauge, "snapshot_age_seconds", "Age of the newest catalog snapshot", |s| s.snapshot_age_seconds),
    (Gauge, "commit_log_on", "Whether a restore would have every acknowledged write", |s| flag(s.commit_log.as_ref()?.state == LogCondition::On)),
    (Gauge, "commit_log_holders", "Nodes that get each record of the commit log", |s| Some(s.commit_log.as_ref()?.holders.len() as f64)),
    (Gauge, "commit_log_bytes", "Bytes of the commit log since the newest snapshot", |s| count(s.commit_log.as_ref()?.bytes_since_snapshot)),
    (Gauge, "commit_log_sequence", "The number of the commit log's last record", |s| count(s.commit_log.as_ref()?.sequence)),
    (Counter, "commit_log_failures", "Records of the commit log that too few nodes took", |s| count(s.commit_log.as_ref()?.failures)),
    (Gauge, "import_running", "Whether an import has yet to end", |s| flag(s.import.as_ref()?.ended_ms.is_none())),
    (Gauge, "import_total_bytes", "Bytes at the source of the running or last import", |s| count(s.import.as_ref()?.total?.bytes)),
    (Gauge, "import_done_bytes", "Bytes that the import has dealt with", |s| count(s.import.as_ref()?.done.bytes)),
    (Gauge, "import_copied_bytes", "Bytes that the import has copied", |s| count(s.import.as_ref().filter(|it| !it.dry_run)?.copied.bytes)),
    (Gauge, "import_failures", "Things that the import could not copy", |s| count(s.import.as_ref()?.failed)),
    (Gauge, "deletes_held", "Whether deletes wait for an operator", |s| flag(s.deletes_held)),
    (Gauge, "quarantined_bytes", "Bytes on the nodes that are in quarantine", |s| count(s.quarantined_bytes)),
    (Gauge, "memory_used_bytes", "Memory that transfers hold", |s| count(s.memory_used_bytes)),
    (Gauge, "memory_budget_bytes", "Memory that transfers may hold", |s| count(s.memory_budget_bytes)),
    (Gauge, "degree_of_concurrency", "Replicas that may be asked for the same bytes", |s| Some(s.degree_of_concurrency as f64)),
    (Counter, "read_bytes", "Object bytes read from nodes", |s| count(s.activity.read_bytes)),
    (Counter, "written_bytes", "Object bytes written to nodes", |s| count(s.activity.written_bytes)),
    (Counter, "duplicate_bytes", "Bytes that arrived twice because replicas raced", |s| count(s.activity.duplicate_bytes)),
    (Counter, "hedges", "Fetches sent to a second replica as well", |s| count(s.activity.hedges)),
    (Counter, "rescues", "Fetches taken over by another replica", |s| count(s.activity.rescues)),
    (Counter, "damaged_replicas", "Replicas found missing or corrupt", |s| count(s.activity.damaged_replicas)),
    (Counter, "repaired_bytes", "Bytes copied by repair", |s| count(s.activity.repaired_bytes)),
    (Counter, "rebalanced_bytes", "Bytes copied by rebalancing", |s| count(s.activity.rebalanced_bytes)),
    (Counter, "coded_bytes", "Bytes put in stripes", |s| count(s.activity.coded_bytes)),
    (Counter, "decoded_bytes", "Bytes rebuilt from stripes", |s| count(s.activity.decoded_bytes)),
    (Counter, "scrubbed_bytes", "Bytes verified by scrubs", |s| count(s.activity.scrubbed_bytes)),
    (Counter, "deleted_replicas", "Replicas removed from nodes", |s| count(s.activity.deleted_replicas)),
];

#[rustfmt::skip]
const NODE: &[Row<NodeReport>] = &[
    (Gauge, "node_up", "Whether the node answers as itself", |n| flag(n.health == "up")),
    (Gauge, "node_capacity_bytes", "The node's size", |n| count(n.capacity_bytes)),
    (Gauge, "node_free_bytes", "The node's free space", |n| count(n.free_bytes)),
    (Gauge, "node_stored_bytes", "Object bytes in the node's replicas", |n| count(n.stored_bytes)),
    (Gauge, "node_shares_disk", "Whether another node is on the same file system", |n| flag(n.shared_device.is_some())),
    (Gauge, "node_stranded_replicas", "Unreadable replicas that keep a drain from ending", |n| count(n.stranded_replicas)),
    (Gauge, "node_drain_progress_ratio", "The part of the node's drain that is done", |n| Some(n.drain?.share())),
    (Gauge, "node_drain_remaining_seconds", "The time that the node's drain has left", |n| count(n.drain?.seconds_left?)),
    (Gauge, "node_positioning_seconds", "What a read costs the node's disk beyond its bytes", |n| n.positioning_seconds),
    (Gauge, "node_packs", "Files that the node's small replicas share", |n| count(n.packs.as_ref()?.files)),
    (Gauge, "node_packed_replicas", "Replicas in the node's packs", |n| count(n.packs.as_ref()?.replicas)),
    (Gauge, "node_damaged_packs", "Packs of the node that cannot be read in full", |n| count(n.packs.as_ref()?.damaged_files)),
    (Gauge, "node_reclaimable_bytes", "Room in the node's packs that no replica needs", |n| count(n.packs.as_ref()?.reclaimable_bytes)),
    (Gauge, "node_goodness_ratio", "The node's score for placement", |n| Some(n.goodness)),
    (Gauge, "node_forecast_bytes_per_second", "The node's forecast read rate", |n| n.forecast.read_rate),
    (Gauge, "node_load_bytes_per_second", "The node's read load", |n| n.load),
    (Gauge, "node_target_load_bytes_per_second", "The read load that the node should carry", |n| n.target_load),
];

#[rustfmt::skip]
const TRAFFIC: &[Row<Measured>] = &[
    (Gauge, "node_rate_bytes_per_second", "The node's measured rate", |m| m.rate),
    (Gauge, "node_latency_seconds", "The node's fixed cost of one operation", |m| Some(m.latency_seconds)),
    (Gauge, "node_requests_in_flight", "Requests that the node is working on", |m| count(m.in_flight.into())),
    (Counter, "node_requests", "Requests to the node", |m| count(m.requests)),
    (Counter, "node_failures", "Requests to the node that failed", |m| count(m.failures)),
    (Counter, "node_transferred_bytes", "Bytes to or from the node", |m| count(m.bytes)),
];

#[rustfmt::skip]
const JOB: &[Row<JobReport>] = &[
    (Gauge, "job_paused", "Whether the job is paused", |job| flag(job.paused)),
    (Gauge, "job_failing", "Whether the job's last step failed", |job| flag(job.error.is_some())),
    (Gauge, "job_progress_ratio", "The part of the job's long work that is done", |job| Some(job.progress?.share())),
    (Gauge, "job_remaining_seconds", "The time that the job's long work has left", |job| count(job.progress?.seconds_left?)),
];

#[rustfmt::skip]
const WEBHOOK: &[Row<WebhookReport>] = &[
    (Gauge, "webhook_backlog", "Events that the webhook has yet to get", |w| count(w.backlog)),
    (Gauge, "webhook_lag_seconds", "The age of the oldest event that the webhook has yet to get", |w| Some(w.lag_seconds)),
    (Gauge, "webhook_failing", "Whether events are not getting through to the webhook", |w| flag(w.error.is_some())),
    (Gauge, "webhook_dropped_events", "Events lost to a full backlog, until that is acknowledged", |w| count(w.dropped)),
    (Counter, "webhook_delivered_events", "Events that the webhook has taken", |w| count(w.delivered)),
];

/// Of all the buckets that are replicated to one site.
#[rustfmt::skip]
const SITE: &[Row<Vec<ReplicationReport>>] = &[
    (Gauge, "replication_backlog", "Changes that are queued for the site", |all| count(all.iter().map(|r| r.backlog).sum())),
    (Gauge, "replication_lag_seconds", "The age of the oldest change that is queued for the site", |all| all.iter().map(|r| r.lag_seconds).reduce(f64::max)),
    (Gauge, "replication_stuck_buckets", "Buckets whose changes are not getting through to the site", |all| count(all.iter().filter(|r| r.error.is_some()).count() as u64)),
    (Gauge, "replication_failed_versions", "Versions that could not be sent to the site", |all| count(all.iter().map(|r| r.failed).sum())),
    (Counter, "replication_copied_versions", "Versions and delete markers sent to the site", |all| count(all.iter().map(|r| r.copied_versions).sum())),
    (Counter, "replication_copied_bytes", "Bytes sent to the site", |all| count(all.iter().map(|r| r.copied_bytes).sum())),
];

const SLA: &[Row<Attainment>] = &[
    (Counter, "sla_requests", "Requests held against the profile", |sla| count(sla.requests)),
    (Counter, "sla_missed", "Requests that missed an objective", |sla| count(sla.missed)),
];

/// `stored` is `None` while the catalog does not answer.
pub(crate) fn collect(
    stored: Option<(Status, PoolReport)>,
    jobs: &[JobReport],
    profiles: &[ProfileReport],
) -> Vec<Sample> {
    let mut samples = Vec::new();
    let up: Row<bool> = (Gauge, "catalog_up", "Whether the catalog answers", |&up| flag(up));
    add(&mut samples, &[up], [(vec![], &stored.is_some())]);
    add(&mut samples, JOB, jobs.iter().map(|job| (vec![("name", job.name.clone())], job)));
    add(&mut samples, SLA, profiles.iter().flat_map(|p| both_ways("profile", &p.name, &p.read, &p.write)));
    let Some((status, PoolReport { nodes, .. })) = stored else { return samples };
    add(&mut samples, CLUSTER, [(vec![], &status)]);
    add(&mut samples, NODE, nodes.iter().map(|node| (vec![("node", node.name.clone())], node)));
    add(&mut samples, TRAFFIC, nodes.iter().flat_map(|n| both_ways("node", &n.name, &n.read, &n.write)));
    let (webhooks, mut sites) = (status.delivery.webhooks.iter(), BTreeMap::<_, Vec<_>>::new());
    add(&mut samples, WEBHOOK, webhooks.map(|webhook| (vec![("webhook", webhook.name.clone())], webhook)));
    status
        .delivery
        .replication
        .iter()
        .for_each(|it| sites.entry(it.site.clone()).or_default().push(it.clone()));
    add(&mut samples, SITE, sites.iter().map(|(site, buckets)| (vec![("site", site.clone())], buckets)));
    let problems: Row<usize> = (Gauge, "problems", "Problems that status names", |&found| Some(found as f64));
    for (name, severity) in
        [("critical", Severity::Critical), ("warning", Severity::Warning), ("notice", Severity::Notice)]
    {
        let found = status.problems.iter().filter(|problem| problem.severity == severity).count();
        add(&mut samples, &[problems], [(vec![("severity", name.into())], &found)]);
    }
    samples
}

fn add<'a, T: 'a>(
    samples: &mut Vec<Sample>,
    rows: &[Row<T>],
    items: impl IntoIterator<Item = (Labels, &'a T)>,
) {
    let items: Vec<_> = items.into_iter().collect();
    for &(kind, name, help, read) in rows {
        samples.extend(items.iter().filter_map(|(labels, item)| {
            Some(Sample { name, help, kind, labels: labels.clone(), value: read(item)? })
        }));
    }
}

fn both_ways<'a, T>(label: &'static str, name: &str, read: &'a T, write: &'a T) -> [(Labels, &'a T); 2] {
    [("read", read), ("write", write)]
        .map(|(way, item)| (vec![(label, name.into()), ("direction", way.into())], item))
}

fn count(value: u64) -> Option<f64> {
    Some(value as f64)
}

fn flag(value: bool) -> Option<f64> {
    count(value.into())
}
