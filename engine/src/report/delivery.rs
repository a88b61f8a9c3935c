//! How far webhooks and other sites are behind, and what keeps them so.

use std::collections::BTreeSet;

use anabranch_catalog::{
    Bucket, Errand, Finding, Remedy, Standing, Target, TargetKind, Walk, WalkKind, failures_of,
};
use anabranch_config::counted;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::problem::{Problem, Severity};
use crate::{Engine, Error, Result};

pub const DELIVERY_JOB: &str = "deliver";
/// A backlog that is older than this is worth a word, though nothing has failed.
const LONG_LAG: f64 = 15.0 * 60.0;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct DeliveryReport {
    pub webhooks: Vec<WebhookReport>,
    pub sites: Vec<SiteReport>,
    /// One for each bucket that has replication rules.
    pub replication: Vec<ReplicationReport>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct WebhookReport {
    pub name: String,
    pub url: String,
    pub has_token: bool,
    pub is_signed: bool,
    /// Those whose buckets may name it. `null` for all.
    pub accounts: Option<Vec<String>>,
    /// Those that have a rule for it.
    pub buckets: Vec<String>,
    /// Events that it has yet to get.
    pub backlog: u64,
    pub backlog_limit: u64,
    /// The age of the oldest of them.
    pub lag_seconds: f64,
    pub delivered: u64,
    /// Events that were over the limit, since that was last acknowledged.
    pub dropped: u64,
    /// Why some are not getting through.
    pub error: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct SiteReport {
    pub name: String,
    pub url: String,
    /// Those whose buckets may be replicated to it.
    pub accounts: Vec<String>,
    /// The only buckets there that may be written to. `null` for any.
    pub buckets: Option<Vec<String>>,
    /// The most bytes a second.
    pub rate: Option<u64>,
    pub backlog_limit: u64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct ReplicationReport {
    pub bucket: String,
    pub site: String,
    /// The bucket there.
    pub destination: String,
    /// Changes that are queued.
    pub backlog: u64,
    /// The age of the oldest of them.
    pub lag_seconds: f64,
    /// Whether the bucket is being gone over for versions that are not queued yet.
    pub is_catching_up: bool,
    pub copied_versions: u64,
    pub copied_bytes: u64,
    /// Versions that could not be sent. They are tried again.
    pub failed: u64,
    /// Why nothing is getting through.
    pub error: Option<String>,
    /// The running or last one.
    pub comparison: Option<ComparisonReport>,
}

/// Counts versions and delete markers.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct ComparisonReport {
    pub dry_run: bool,
    /// Whether those that are `changed` or `hidden` are queued too.
    pub overwrite: bool,
    pub started_ms: i64,
    pub ended_ms: Option<i64>,
    pub checked: u64,
    /// Those that have not been sent yet, or whose last change has not.
    pub unsent: u64,
    /// Those whose copy is gone, or has other bytes.
    pub missing: u64,
    /// Those whose copy has other tags, or a weaker lock.
    pub changed: u64,
    /// Latest versions whose copy is not the latest there.
    pub hidden: u64,
    /// Those that the site would not tell about.
    pub unknown: u64,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct FailedVersion {
    /// Gives the next page, as `after`.
    pub cursor: String,
    pub key: String,
    pub version: String,
    pub reason: String,
    pub tried_ms: i64,
}

impl Engine {
    pub async fn delivery(&self) -> Result<DeliveryReport> {
        Ok(self.delivery_among(&self.0.catalog.buckets(None).await?).await?.0)
    }

    pub async fn failed_versions(
        &self,
        bucket: &str,
        after: i64,
        limit: usize,
    ) -> Result<Vec<FailedVersion>> {
        let found = self.0.catalog.bucket(bucket).await?;
        let found = found.ok_or_else(|| Error::NotFound(format!("there is no bucket named {bucket}")))?;
        let entries = self.0.catalog.entries::<Errand>(failures_of(found.id), after, limit).await?;
        let each = entries.into_iter().map(|entry| FailedVersion {
            cursor: entry.id.to_string(),
            key: entry.key,
            version: entry.what.version().to_string(),
            reason: entry.what.reason.unwrap_or_default(),
            tried_ms: entry.queued.0,
        });
        Ok(each.collect())
    }

    pub(crate) async fn delivery_among(&self, buckets: &[Bucket]) -> Result<(DeliveryReport, Vec<Problem>)> {
        let (catalog, now) = (&self.0.catalog, self.now());
        let (webhooks, sites): (Vec<_>, Vec<_>) =
            catalog.targets().await?.into_iter().partition(|target| target.kind == TargetKind::Webhook);
        let replicated: Vec<_> =
            buckets.iter().filter_map(|it| Some((it, it.settings.replication.as_ref()?))).collect();
        let queues = webhooks.iter().map(|it| it.id).chain(replicated.iter().map(|(bucket, _)| bucket.id));
        let mut standings = catalog.standings(queues.collect()).await?.into_iter();
        let accounts =
            if webhooks.is_empty() && sites.is_empty() { Vec::new() } else { catalog.accounts().await? };
        let names = |target: &Target| {
            let admitted = accounts.iter().filter(|account| target.admits(&account.id));
            admitted.map(|account| account.name.clone()).collect::<Vec<_>>()
        };
        let lag = |standing: &Standing| standing.since.map_or(0.0, |since| now.since(since).as_secs_f64());

        let mut report = DeliveryReport::default();
        for (target, standing) in webhooks.iter().zip(&mut standings) {
            let users = buckets.iter().filter(|bucket| target.is_named_in(&bucket.settings));
            report.webhooks.push(WebhookReport {
                name: target.name.clone(),
                url: target.url.clone(),
                has_token: target.sealed_token.is_some(),
                is_signed: target.sealed_secret.is_some(),
                accounts: target.accounts.as_ref().map(|_| names(target)),
                buckets: users.map(|bucket| bucket.name.clone()).collect(),
                backlog: standing.waiting,
                backlog_limit: target.backlog_limit,
                lag_seconds: lag(&standing),
                delivered: standing.delivered.items,
                dropped: standing.dropped,
                error: standing.trouble,
            });
        }
        for site in &sites {
            let Target { name, url, buckets, rate, backlog_limit, .. } = site.clone();
            report.sites.push(SiteReport { name, url, accounts: names(site), buckets, rate, backlog_limit });
        }
        for ((bucket, rules), standing) in replicated.into_iter().zip(standings) {
            let walk = |kind| standing.walks.iter().find(|walk| walk.kind == kind);
            let site = sites.iter().find(|site| site.name == rules.site());
            report.replication.push(ReplicationReport {
                bucket: bucket.name.clone(),
                site: rules.site().into(),
                destination: rules.destination.clone(),
                backlog: standing.waiting,
                lag_seconds: lag(&standing),
                is_catching_up: walk(WalkKind::Backfill).is_some(),
                copied_versions: standing.delivered.items,
                copied_bytes: standing.delivered.bytes,
                failed: standing.failed,
                comparison: walk(WalkKind::Comparison).map(ComparisonReport::of),
                error: rules.site_among(site, &bucket.owner).err().or(standing.trouble),
            });
        }
        let mut problems: Vec<_> = report.webhooks.iter().flat_map(WebhookReport::problems).collect();
        problems.extend(report.replication.iter().flat_map(ReplicationReport::problems));
        problems.extend(buckets.iter().flat_map(|bucket| dead_rules(bucket, &webhooks)));
        Ok((report, problems))
    }
}

impl ComparisonReport {
    fn of(walk: &Walk) -> Self {
        let found = |finding: Finding| walk.found[finding as usize];
        Self {
            dry_run: walk.remedy == Remedy::Count,
            overwrite: walk.remedy == Remedy::Overwrite,
            started_ms: walk.started.0,
            ended_ms: walk.ended.map(|ended| ended.0),
            checked: walk.checked,
            unsent: found(Finding::Unsent),
            missing: found(Finding::Missing),
            changed: found(Finding::Changed),
            hidden: found(Finding::Hidden),
            unknown: found(Finding::Unknown),
        }
    }
}

impl WebhookReport {
    fn problems(&self) -> Vec<Problem> {
        let (name, waiting) = (&self.name, counted(self.backlog, "event waits", "events wait"));
        let stuck = self.error.as_ref().map(|error| {
            let remedy =
                format!("Mend the receiver. Beyond {} events, the oldest are dropped.", self.backlog_limit);
            warning(format!("Webhook {name} is failing, and {waiting} for it: {error}."), remedy)
        });
        let dropped = (self.dropped > 0).then(|| {
            let count = counted(self.dropped, "event", "events");
            let remedy = format!(
                "List its buckets to find what it has missed, then run `anabranch admin webhook \
                 acknowledge {name}`."
            );
            warning(format!("Webhook {name} has lost {count}, since its backlog was full."), remedy)
        });
        stuck
            .or_else(|| late(&format!("Webhook {name}"), self.lag_seconds))
            .into_iter()
            .chain(dropped)
            .collect()
    }
}

impl ReplicationReport {
    fn problems(&self) -> Vec<Problem> {
        let Self { bucket, site, .. } = self;
        let stuck = self.error.as_ref().map(|error| {
            let remedy = "Mend that. It goes on by itself, and misses nothing.".into();
            warning(format!("Bucket {bucket} is not being replicated to {site}: {error}."), remedy)
        });
        let failed = (self.failed > 0).then(|| {
            let count = counted(self.failed, "version", "versions");
            let remedy =
                format!("`anabranch admin replication failures {bucket}` says why. They are tried again.");
            warning(format!("{count} of bucket {bucket} could not be replicated to {site}."), remedy)
        });
        let late = || late(&format!("The replication of bucket {bucket}"), self.lag_seconds);
        stuck.or_else(late).into_iter().chain(failed).collect()
    }
}

fn dead_rules(bucket: &Bucket, webhooks: &[Target]) -> Vec<Problem> {
    let is_live = |name: &&str| webhooks.iter().any(|it| it.name == *name && it.admits(&bucket.owner));
    let named: BTreeSet<_> = bucket.settings.notifications.iter().map(|rule| rule.webhook()).collect();
    let each = named.into_iter().filter(|name| !is_live(name)).map(|name| {
        warning(
            format!(
                "Bucket {} sends no events to webhook {name}, which is not defined for its owner.",
                bucket.name
            ),
            "Define the webhook, or remove the bucket's rule.".into(),
        )
    });
    each.collect()
}

fn late(what: &str, lag_seconds: f64) -> Option<Problem> {
    (lag_seconds > LONG_LAG).then(|| Problem {
        severity: Severity::Notice,
        message: format!("{what} is {:.0} minutes behind.", lag_seconds / 60.0),
        remedy: format!("See that the job `{DELIVERY_JOB}` is not paused, and that the other side keeps up."),
    })
}

fn warning(message: String, remedy: String) -> Problem {
    Problem { severity: Severity::Warning, message, remedy }
}
