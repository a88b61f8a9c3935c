//! Commands about the buckets that are replicated to other sites.

use std::process::ExitCode;
use std::time::Duration;

use anabranch_admin::delivery::NewComparison;
use anabranch_config::counted;
use anabranch_engine::{ComparisonReport, DeliveryReport, FailedVersion, ReplicationReport};
use anyhow::{Context, Result, bail};
use http::Method;
use indicatif::ProgressBar;

use super::terminal::{fields, moment, size, span, table, text};
use super::{Api, FOUND_PROBLEMS, Terminal};

const POLL: Duration = Duration::from_millis(300);
/// So many looks in a row must show an error, since one may be left from before the comparison.
const PATIENCE: u32 = 70;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show each replicated bucket's backlog, lag and failures
    Status,
    /// List a bucket's versions that could not be sent, with the reasons
    Failures { bucket: String },
    /// Hold each of a bucket's versions against its site, and queue those that it lacks
    Compare {
        bucket: String,
        /// Only count them
        #[arg(long)]
        dry_run: bool,
        /// Also undo what was done at the site: set our tags, and put our latest version on top
        #[arg(long, conflicts_with = "dry_run")]
        overwrite: bool,
        /// Do not wait for the result
        #[arg(long)]
        detach: bool,
    },
}

pub async fn run(command: Command, api: &Api, terminal: Terminal) -> Result<ExitCode> {
    let is_well = match command {
        Command::Status => {
            let all = api.get::<DeliveryReport>(&["delivery"]).await?.replication;
            let header = ["BUCKET", "TO", "STATE", "BACKLOG", "LAG", "COPIED", "FAILED", "ERROR"];
            terminal.show(&all, |all| table(header, all.iter().map(row)))?;
            all.iter().all(|it| it.error.is_none() && it.failed == 0)
        }
        Command::Failures { bucket } => {
            let all = failures(api, &bucket).await?;
            let rows = all
                .iter()
                .map(|it| [it.key.clone(), it.version.clone(), moment(it.tried_ms), it.reason.clone()]);
            terminal.show(&all, |_| table(["KEY", "VERSION", "TRIED", "REASON"], rows))?;
            all.is_empty()
        }
        Command::Compare { bucket, dry_run, overwrite, detach } => {
            if overwrite {
                terminal.confirm(
                    "Tags that were set at the site are lost, and what was written there \
                     stops being the latest.",
                )?;
            }
            () = api.post(&["replication", &bucket, "compare"], NewComparison { dry_run, overwrite }).await?;
            if detach {
                terminal.done(format!("Bucket {bucket} is being compared."))?;
                return Ok(ExitCode::SUCCESS);
            }
            let report = wait(api, &bucket).await?;
            terminal.show(&report, describe)?;
            differences(&report) + report.unknown == 0
        }
    };
    Ok(if is_well { ExitCode::SUCCESS } else { FOUND_PROBLEMS.into() })
}

/// For `admin status`: one line on events, and one on replication.
pub fn summaries(DeliveryReport { webhooks, replication, .. }: &DeliveryReport) -> [Option<String>; 2] {
    let line = |count: String, each: Vec<(u64, f64)>| {
        let lag = each.iter().map(|(_, lag)| *lag).reduce(f64::max)?;
        Some(format!(
            "{count}, {} waiting, {} behind",
            each.iter().map(|(backlog, _)| backlog).sum::<u64>(),
            span(lag)
        ))
    };
    [
        line(
            counted(webhooks.len(), "webhook", "webhooks"),
            webhooks.iter().map(|it| (it.backlog, it.lag_seconds)).collect(),
        ),
        line(
            counted(replication.len(), "bucket", "buckets"),
            replication.iter().map(|it| (it.backlog, it.lag_seconds)).collect(),
        ),
    ]
}

fn row(it: &ReplicationReport) -> [String; 8] {
    let state = match it {
        _ if it.error.is_some() => "stuck",
        _ if it.is_catching_up => "catching up",
        _ if it.comparison.as_ref().is_some_and(|comparison| comparison.ended_ms.is_none()) => "comparing",
        _ if it.backlog > 0 => "sending",
        _ if it.failed > 0 => "incomplete",
        _ => "up to date",
    };
    let copied =
        format!("{} in {}", size(it.copied_bytes), counted(it.copied_versions, "version", "versions"));
    let (to, lag) = (format!("{}/{}", it.site, it.destination), span(it.lag_seconds));
    [
        it.bucket.clone(),
        to,
        state.into(),
        it.backlog.to_string(),
        lag,
        copied,
        it.failed.to_string(),
        text(&it.error),
    ]
}

async fn failures(api: &Api, bucket: &str) -> Result<Vec<FailedVersion>> {
    let mut all = Vec::<FailedVersion>::new();
    loop {
        let query = [("after", all.last().map(|last| last.cursor.as_str()))];
        let page: Vec<_> = api.call(Method::GET, &["replication", bucket, "failures"], &query, ()).await?;
        if page.is_empty() {
            return Ok(all);
        }
        all.extend(page);
    }
}

async fn wait(api: &Api, bucket: &str) -> Result<ComparisonReport> {
    let (spinner, mut checked, mut stuck) = (ProgressBar::new_spinner(), 0, 0);
    loop {
        let all = api.get::<DeliveryReport>(&["delivery"]).await?.replication;
        let own =
            all.into_iter().find(|it| it.bucket == bucket).and_then(|it| Some((it.comparison?, it.error)));
        let (report, error) = own.context("the bucket's rules have changed, which ended the comparison")?;
        if report.ended_ms.is_some() {
            spinner.finish_and_clear();
            return Ok(report);
        }
        stuck = if error.is_some() && report.checked == checked { stuck + 1 } else { 0 };
        if let Some(error) = error.filter(|_| stuck > PATIENCE) {
            bail!("the comparison is stuck, and goes on when this is mended: {error}");
        }
        checked = report.checked;
        spinner.set_message(format!("{checked} checked, {} differ", differences(&report)));
        tokio::time::sleep(POLL).await;
    }
}

fn differences(report: &ComparisonReport) -> u64 {
    report.unsent + report.missing + report.changed + report.hidden
}

fn describe(report: &ComparisonReport) -> String {
    let figures = fields([
        ("Checked", report.checked.to_string()),
        ("Not sent yet", report.unsent.to_string()),
        ("Missing there", report.missing.to_string()),
        ("Other tags or a weaker lock there", report.changed.to_string()),
        ("Not the latest there", report.hidden.to_string()),
        ("The site would not say", report.unknown.to_string()),
    ]);
    let verdict = match differences(report) {
        0 if report.unknown > 0 => "See that the site's key may read versions, tags and locks.",
        0 => "The site has everything.",
        _ if report.dry_run => "Nothing was queued.",
        _ if !report.overwrite && report.changed + report.hidden > 0 => {
            "What the site lacks has been queued. What differs otherwise may be newer there, and \
             was left; see --overwrite."
        }
        _ => "What differs has been queued.",
    };
    format!("{figures}\n\n{verdict}")
}
