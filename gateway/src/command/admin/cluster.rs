//! Commands about the store as a whole.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anabranch_config::{Erasure, STANDARD_TIER, Secret, counted, parse_duration};
use anabranch_engine::{
    ErasureReport, Fault, Finding, LogCondition, LogReport, Recovery, Severity, Status, VerifyCursor,
    VerifyPage,
};
use anyhow::{Context, Result};
use http::Method;
use serde::Serialize;

use super::terminal::{fields, known, millis, progress, size, span, table, text};
use super::{Api, FOUND_PROBLEMS, Terminal};
use anabranch_admin::cluster::{Coding, ExportedKey, MinCopies, Replicas, Traffic};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Say whether the data is safe, and name each problem and its remedy
    Status,
    /// Read every replica, and name each object that is damaged or short of copies
    Verify,
    /// Count the S3 requests that this gateway has answered
    Traffic,
    /// Set how many copies are kept
    Replicas {
        count: usize,
        #[arg(long, default_value = STANDARD_TIER)]
        tier: String,
    },
    /// Set the fewest copies with which a write is acknowledged while nodes are away
    MinCopies {
        /// A number, or `majority`
        #[arg(value_parser = least_copies)]
        count: MinCopies,
    },
    /// Show erasure coding, turn it on or off, or set when blocks are coded
    Erasure {
        /// `auto` or `off`
        mode: Option<Erasure>,
        /// How long a block must have gone unread
        #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
        code_after: Option<Duration>,
    },
    /// Take a copy of the master key, or bring back a former one
    #[command(subcommand)]
    MasterKey(MasterKey),
    /// Let deletes go on that an outdated catalog has stopped
    #[command(subcommand)]
    Deletes(Deletes),
    /// Give up the blocks that the catalog does not know
    #[command(subcommand)]
    Quarantine(Quarantine),
    /// Free the room that snapshots keep for deleted objects
    #[command(subcommand)]
    Snapshots(Snapshots),
}

#[derive(clap::Subcommand)]
pub enum MasterKey {
    /// Print it; from then on snapshots are encrypted, and a restore needs it
    Export,
    /// Make objects readable again whose master key was given up, and has turned up
    Recover {
        /// The file that holds that key
        file: PathBuf,
    },
}

#[derive(clap::Subcommand)]
pub enum Deletes {
    /// Accept this catalog as the newest there is
    Resume,
}

#[derive(clap::Subcommand)]
pub enum Quarantine {
    /// Delete the quarantined blocks from the nodes
    Release,
}

#[derive(clap::Subcommand)]
pub enum Snapshots {
    /// Let the blocks of deleted objects go, although a restore would look for them
    Release,
}

#[derive(Default, Serialize)]
struct Verified {
    objects: u64,
    bytes: u64,
    findings: Vec<Finding>,
}

pub async fn run(command: Command, api: &Api, terminal: Terminal) -> Result<ExitCode> {
    let mut is_sound = true;
    match command {
        Command::Status => {
            let status: Status = api.get(&["status"]).await?;
            is_sound = status.problems.iter().all(|problem| problem.severity == Severity::Notice);
            terminal.show(&status, describe)?;
        }
        Command::Verify => {
            let verified = verify(api).await?;
            is_sound = verified.findings.is_empty();
            terminal.show(&verified, Verified::describe)?;
        }
        Command::Traffic => terminal.show(&api.get(&["traffic"]).await?, |traffic: &Traffic| {
            fields([
                ("Requests", traffic.requests.to_string()),
                ("Mean latency", millis(traffic.seconds / traffic.requests.max(1) as f64)),
                ("Received", size(traffic.received_bytes)),
                ("Sent", size(traffic.sent_bytes)),
            ])
        })?,
        Command::Replicas { count, tier } => {
            let (status, tier): (Status, _) = (api.get(&["status"]).await?, tier.to_ascii_uppercase());
            if let Some(now) = status.replicas.get(&tier).filter(|&&now| (1..now).contains(&count)) {
                terminal
                    .confirm(&format!("This deletes {} of the {now} copies of each block.", now - count))?;
            }
            () = api
                .call(Method::PUT, &["replicas"], &[], Replicas { tier: Some(tier.clone()), count })
                .await?;
            terminal
                .done(format!("The replica count of {tier} is {count}. Copies follow in the background."))?;
        }
        Command::MinCopies { count: least } => {
            let status: Status = api.get(&["status"]).await?;
            let most = status.replicas.values().copied().max().unwrap_or(1);
            if let Some(count) = least.count.filter(|count| (1..=most / 2).contains(count)) {
                terminal.confirm(&format!(
                    "While nodes are away, a write will be acknowledged with {count} of its {most} copies. \
                     It is lost if those fail before repair has made the others."
                ))?;
            }
            () = api.call(Method::PUT, &["min-copies"], &[], least).await?;
            terminal.done(format!("A write needs {} of its copies.", describe_least(least.count)))?;
        }
        Command::Erasure { mode, code_after } => {
            let ErasureReport { coded_bytes, .. } = api.get::<Status>(&["status"]).await?.erasure;
            if mode == Some(Erasure::Off) && coded_bytes > 0 {
                let coded = size(coded_bytes);
                terminal.confirm(&format!(
                    "{coded} of coded data get their replicas back, which may fill the pool."
                ))?;
            }
            if mode.is_some() || code_after.is_some() {
                let coding = Coding { mode, code_after_seconds: code_after.map(|after| after.as_secs_f64()) };
                () = api.call(Method::PUT, &["erasure"], &[], coding).await?;
            }
            terminal.show(&api.get::<Status>(&["status"]).await?.erasure, |erasure| {
                fields([
                    ("Erasure coding", describe_erasure(erasure)),
                    (
                        "Coded",
                        format!(
                            "{} in {}",
                            size(erasure.coded_bytes),
                            counted(erasure.stripes, "stripe", "stripes")
                        ),
                    ),
                    ("Coding would free", size(erasure.saving_bytes)),
                ])
            })?;
        }
        Command::Snapshots(Snapshots::Release) => {
            terminal.confirm(
                "Until the next snapshot, a restore would bring back deleted objects that cannot be read.",
            )?;
            () = api.post(&["snapshots", "release"], ()).await?;
            terminal.done("The blocks of deleted objects are let go.")?;
        }
        Command::MasterKey(MasterKey::Export) => {
            let exported: ExportedKey = api.post(&["master-key", "export"], ()).await?;
            terminal.show(&exported, |exported| exported.master_key.expose().into())?;
            writeln!(io::stderr(), "Keep this key away from the gateway's disk. A restore now needs it.")?;
        }
        Command::MasterKey(MasterKey::Recover { file }) => {
            let key = tokio::fs::read_to_string(&file)
                .await
                .with_context(|| format!("cannot read {}", file.display()))?;
            let former = ExportedKey { master_key: Secret::new(key) };
            let recovery: Recovery = api.post(&["master-key", "recover"], former).await?;
            terminal.show(&recovery, |Recovery { recovered, still_locked_out }| {
                let (recovered, rest) =
                    (counted(recovered, "object", "objects"), counted(still_locked_out, "needs", "need"));
                format!("{recovered} can be read again, and {rest} another key.")
            })?;
        }
        Command::Deletes(Deletes::Resume) => {
            terminal.confirm(
                "This catalog then takes over the nodes, and blocks that only a newer one needs may be \
                 deleted.",
            )?;
            () = api.post(&["deletes", "resume"], ()).await?;
            terminal.done("Deletes are resumed.")?;
        }
        Command::Quarantine(Quarantine::Release) => {
            let held = size(api.get::<Status>(&["status"]).await?.quarantined_bytes);
            terminal.confirm(&format!("This deletes {held} of quarantined blocks for good."))?;
            () = api.post(&["quarantine", "release"], ()).await?;
            terminal.done("The quarantined blocks are given up.")?;
        }
    }
    Ok(if is_sound { ExitCode::SUCCESS } else { FOUND_PROBLEMS.into() })
}

fn least_copies(text: &str) -> Result<MinCopies, &'static str> {
    let count = (text != "majority").then(|| text.parse().map_err(|_| "give a number, or `majority`"));
    Ok(MinCopies { count: count.transpose()? })
}

fn describe_least(count: Option<usize>) -> String {
    count.map_or("a majority".into(), |count| count.to_string())
}

fn describe(status: &Status) -> String {
    let replicas: Vec<_> = status.replicas.iter().map(|(tier, count)| format!("{count} in {tier}")).collect();
    let [events, replication] = super::replication::summaries(&status.delivery);
    let figures = fields([
        ("Nodes", format!("{} of {} up", status.nodes_up, status.nodes)),
        ("Replicas", replicas.join(", ")),
        ("A write needs", describe_least(status.min_copies)),
        ("Buckets", status.buckets.to_string()),
        ("Objects", format!("{} ({})", status.objects, size(status.object_bytes))),
        ("Erasure coding", describe_erasure(&status.erasure)),
        ("Stored per byte", known(status.erasure.stored_per_byte, |ratio| format!("{ratio:.2}"))),
        ("Survives", counted(status.erasure.failures_survived, "failed node", "failed nodes")),
        ("Room for", describe_room(status)),
        ("Short of copies", counted(status.blocks_short_of_copies, "block", "blocks")),
        ("Catalog", status.catalog.clone()),
        ("Epoch", status.epoch.to_string()),
        ("Commit log", known(status.commit_log.as_ref(), describe_log)),
        ("Snapshot age", known(status.snapshot_age_seconds, span)),
        ("Import", known(status.import.as_ref(), super::import::summary)),
        ("Events", text(&events)),
        ("Replication", text(&replication)),
    ]);
    let problems = status
        .problems
        .iter()
        .map(|problem| format!("{:?}: {}\n    {}\n", problem.severity, problem.message, problem.remedy));
    format!("{}\n\n{figures}\n\n{}", status.summary, problems.collect::<String>())
}

fn describe_erasure(erasure: &ErasureReport) -> String {
    let ErasureReport { data_blocks: data, parity_blocks: parity, saving_bytes: saving, .. } = *erasure;
    match (erasure.mode.as_str(), data) {
        (mode, ..2) if parity == 0 => format!("{mode}; one replica leaves nothing to save"),
        (mode, ..2) => format!("{mode}; too few nodes or zones for it"),
        ("off", _) => format!("off; {data}+{parity} would free about {}", size(saving)),
        (mode, _) => {
            format!("{mode}; up to {data}+{parity}, once unread for {}", span(erasure.code_after_seconds))
        }
    }
}

fn describe_room(status: &Status) -> String {
    match (status.available_bytes, status.erasure.available_bytes) {
        (replicated, coded) if coded > replicated => {
            format!("{}, or {} once coded", size(replicated), size(coded))
        }
        (replicated, _) => size(replicated),
    }
}

fn describe_log(log: &LogReport) -> String {
    match log.state {
        LogCondition::On => {
            format!("on {}; {} since the snapshot", log.holders.join(", "), size(log.bytes_since_snapshot))
        }
        LogCondition::AwaitingSnapshot => "awaits a snapshot".into(),
        LogCondition::Blocked => "blocked".into(),
        LogCondition::Off => "off".into(),
    }
}

async fn verify(api: &Api) -> Result<Verified> {
    let bar = progress(api.get::<Status>(&["status"]).await?.object_bytes)?;
    let (mut verified, mut next) = (Verified::default(), Some(VerifyCursor::default()));
    while let Some(cursor) = next {
        let page: VerifyPage = api.post(&["verify"], cursor).await?;
        for finding in page.findings {
            let name = |f: &Finding| (f.bucket.clone(), f.key.clone(), f.version.clone());
            // A large object spans pages, and is named once, for its worst fault.
            let earlier = verified.findings.pop_if(|last| name(last) == name(&finding));
            verified
                .findings
                .push(earlier.filter(|earlier| earlier.fault >= finding.fault).unwrap_or(finding));
        }
        (verified.objects, verified.bytes, next) =
            (verified.objects + page.objects, verified.bytes + page.bytes, page.next);
        bar.set_message(format!("({} findings)", verified.findings.len()));
        bar.inc(page.bytes);
    }
    bar.finish_and_clear();
    Ok(verified)
}

impl Verified {
    fn describe(&self) -> String {
        let read = format!("Verified {} ({})", counted(self.objects, "object", "objects"), size(self.bytes));
        if self.findings.is_empty() {
            return format!("{read}. All have their copies, and every copy is sound.");
        }
        let rows = self.findings.iter().map(|finding| {
            let fault = match finding.fault {
                Fault::ShortOfCopies => "short of copies",
                Fault::Unreachable => "unreachable",
                Fault::Damaged => "DAMAGED",
            };
            let object = format!("{}/{}", finding.bucket, finding.key);
            [fault.into(), object, finding.version.clone(), finding.detail.clone()]
        });
        let rows = table(["FAULT", "OBJECT", "VERSION", "DETAIL"], rows);
        format!("{rows}\n\n{read}, and found fault with {}. Repair mends what it can.", self.findings.len())
    }
}
