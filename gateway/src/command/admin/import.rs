//! Commands that copy buckets from another S3 server.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anabranch_admin::imports::NotePage;
use anabranch_config::{Secret, counted, parse_rate};
use anabranch_engine::{Counted, ImportReport, ImportState};
use anabranch_remote::{NewImport, Note, NoteKind};
use anyhow::{Result, bail};
use http::Method;
use indicatif::{ProgressBar, ProgressStyle};

use super::terminal::{NONE, certificates, credential, fields, known, moment, rate, size, span, table, text};
use super::{Api, FOUND_PROBLEMS, Terminal, Unreachable};

const POLL: Duration = Duration::from_millis(200);
/// Where there is no terminal for a bar.
const LINE_EVERY: Duration = Duration::from_secs(10);
/// How long `--wait` waits for a gateway that has gone away.
const RESTART_PATIENCE: Duration = Duration::from_secs(60);
const NO_IMPORT: &str = "There has been no import.";
const NOTES_SHOWN: usize = 20;

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
#[command(after_help = "The source's credentials come from ANABRANCH_IMPORT_ACCESS_KEY and \
                        ANABRANCH_IMPORT_SECRET_KEY, or are asked for.")]
pub struct Arguments {
    /// The source's S3 endpoint, as the gateway reaches it
    #[arg(long, value_name = "URL", required = true)]
    from: Option<String>,
    /// Only this bucket; may be repeated [default: all]
    #[arg(long = "bucket", value_name = "NAME")]
    buckets: Vec<String>,
    /// The account that gets the buckets [default: root]
    #[arg(long, value_name = "ACCOUNT")]
    owner: Option<String>,
    /// Show the progress until it has ended
    #[arg(long)]
    wait: bool,
    /// Only say what would be copied; implies --wait
    #[arg(long)]
    dry_run: bool,
    /// The most to read, such as "50 MB/s"
    #[arg(long, alias = "rate-limit", value_parser = parse_rate)]
    rate: Option<u64>,
    /// Do not look for changed metadata, tags and locks on what is here already
    #[arg(long)]
    quick: bool,
    /// The source is the server of an earlier import, at a new address
    #[arg(long)]
    moved: bool,
    /// Copy what does not match its ETag, if two readings agree
    #[arg(long)]
    ignore_etags: bool,
    /// Trust the certificates in this PEM file, in place of the system's
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// The source's region, if it does not say so itself
    #[arg(long)]
    region: Option<String>,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show the running or last import
    Status {
        /// Show the progress until it has ended
        #[arg(long)]
        wait: bool,
    },
    /// List what it could not carry over, with the reasons
    Notes,
    /// End the running import; what it has copied stays
    Cancel,
    /// Drop the record of what was imported, once the source is gone; no object is deleted
    Forget,
}

pub async fn run(arguments: Arguments, api: &Api, terminal: Terminal) -> Result<ExitCode> {
    let (report, waits): (Option<ImportReport>, _) = match arguments.command {
        None => {
            let waits = arguments.wait || arguments.dry_run;
            (api.post(&["import"], tokio::task::block_in_place(|| order(arguments))?).await?, waits)
        }
        Some(Command::Status { wait }) => (api.get(&["import"]).await?, wait),
        Some(Command::Notes) => {
            let (report, notes): (Option<ImportReport>, _) =
                (api.get(&["import"]).await?, notes(api, usize::MAX).await?);
            terminal
                .show(&notes, |notes| report.as_ref().map_or(NO_IMPORT.into(), |it| describe(it, notes)))?;
            let is_whole = report.is_some_and(|report| report.ended_ms.is_some() && !differs(&report));
            return Ok(if is_whole { ExitCode::SUCCESS } else { FOUND_PROBLEMS.into() });
        }
        Some(Command::Cancel) => {
            () = api.post(&["import", "cancel"], ()).await?;
            return terminal
                .done("Cancelled the import. What it has copied stays.")
                .map(|()| ExitCode::SUCCESS);
        }
        Some(Command::Forget) => {
            terminal.confirm(
                "A later import would then bring back objects that were deleted here, and would not \
                 update any. Do this only once the source is gone.",
            )?;
            () = api.call(Method::DELETE, &["import"], &[], ()).await?;
            return terminal.done("Dropped the record of what was imported.").map(|()| ExitCode::SUCCESS);
        }
    };
    let Some(mut report) = report else {
        return terminal.show(&report, |_| NO_IMPORT.into()).map(|()| ExitCode::SUCCESS);
    };
    if waits {
        report = wait(api, report).await?;
    }
    let first = notes(api, NOTES_SHOWN).await?;
    terminal.show(&report, |report| describe(report, &first))?;
    Ok(if report.ended_ms.is_some() && differs(&report) { FOUND_PROBLEMS.into() } else { ExitCode::SUCCESS })
}

fn differs(report: &ImportReport) -> bool {
    report.state == ImportState::Cancelled || report.notes > 0 || !report.incomplete.is_empty()
}

/// One line for `admin status`.
pub fn summary(report: &ImportReport) -> String {
    format!("from {}: {}, {}", report.from, state(report), progress(report))
}

fn order(arguments: Arguments) -> Result<NewImport> {
    let Arguments { from, buckets, owner, dry_run, rate, quick, moved, ignore_etags, ca, region, .. } =
        arguments;
    let ca = certificates(ca)?;
    Ok(NewImport {
        from: from.unwrap_or_default(),
        access_key: credential("ANABRANCH_IMPORT_ACCESS_KEY", "The source's access key", false)?,
        secret_key: Secret::new(credential("ANABRANCH_IMPORT_SECRET_KEY", "The source's secret key", true)?),
        buckets,
        owner,
        region,
        ca,
        rate,
        dry_run,
        quick,
        moved,
        ignore_etags,
    })
}

async fn wait(api: &Api, mut report: ImportReport) -> Result<ImportReport> {
    let bar = ProgressBar::new(1).with_style(ProgressStyle::with_template("{bar:30} {wide_msg}")?);
    let (mut answered, mut printed, mut told) = (Instant::now(), Instant::now(), None);
    while report.ended_ms.is_none() {
        let line = format!("{}, {}", state(&report), progress(&report));
        bar.set_length(report.total.map_or(u64::MAX, |total| total.bytes.saturating_add(total.versions)));
        bar.set_position(report.done.bytes.saturating_add(report.done.versions));
        bar.set_message(line.clone());
        if bar.is_hidden() && printed.elapsed() >= LINE_EVERY {
            printed = Instant::now();
            writeln!(io::stderr(), "{line}")?;
        }
        if report.error != told
            && let Some(error) = &report.error
        {
            bar.suspend(|| {
                writeln!(io::stderr(), "It is stalled, and keeps trying: {}", error.escape_debug())
            })?;
            told.clone_from(&report.error);
        }
        tokio::time::sleep(POLL).await;
        match api.get::<Option<ImportReport>>(&["import"]).await {
            Ok(Some(now)) if (&now.from, now.dry_run) == (&report.from, report.dry_run) => {
                (report, answered) = (now, Instant::now())
            }
            Ok(_) => bail!("the import has ended, and another command has replaced its record"),
            Err(error) if error.is::<Unreachable>() && answered.elapsed() < RESTART_PATIENCE => {}
            Err(error) => return Err(error),
        }
    }
    bar.finish_and_clear();
    Ok(report)
}

async fn notes(api: &Api, most: usize) -> Result<Vec<Note>> {
    let (mut notes, mut after) = (Vec::new(), Some(0));
    while let Some(number) = after.filter(|_| notes.len() < most) {
        let (number, limit) = (number.to_string(), (most - notes.len()).to_string());
        let query = [("after", Some(&*number)), ("limit", Some(&*limit))];
        let page: NotePage = api.call(Method::GET, &["import", "notes"], &query, ()).await?;
        notes.extend(page.notes);
        after = page.next;
    }
    Ok(notes)
}

fn describe(report: &ImportReport, first: &[Note]) -> String {
    let (copied, updated) = if report.dry_run { ("To copy", "To update") } else { ("Copied", "Updated") };
    let mut text = fields([
        ("Source", format!("{}, {}", report.from, counted(report.buckets, "bucket", "buckets"))),
        (
            "State",
            [Some(state(report)), report.error.clone()].into_iter().flatten().collect::<Vec<_>>().join(": "),
        ),
        ("Started", moment(report.started_ms)),
        ("Progress", progress(report)),
        (copied, amount(report.copied)),
        ("Here already", amount(report.present)),
        (updated, counted(report.updated, "version", "versions")),
        ("Read twice", counted(report.read_twice, "version", "versions")),
        ("Notes", format!("{}, with {}", report.notes, counted(report.failed, "failure", "failures"))),
        (
            "Not complete",
            if report.incomplete.is_empty() { NONE.into() } else { report.incomplete.join(", ") },
        ),
        ("Rate limit", known(report.rate, |limit| rate(limit as f64))),
    ]);
    if !first.is_empty() {
        text += &format!("\n\n{}", list(first));
    }
    if report.notes > first.len() as u64 {
        text += "\n\nFor all notes, run `anabranch admin import notes`.";
    }
    if report.ended_ms.is_none() {
        text += "\n\nIt goes on in the background. To follow it, run `anabranch admin import status --wait`.";
    }
    text
}

fn state(report: &ImportReport) -> String {
    let state = match report.state {
        ImportState::Running => "running",
        ImportState::Paused => "paused",
        ImportState::Stalled => "stalled",
        ImportState::Done => "done",
        ImportState::Cancelled => "cancelled",
    };
    format!("{state}{}", if report.dry_run { " (dry run)" } else { "" })
}

fn progress(report: &ImportReport) -> String {
    let ImportReport { done, total, bytes_per_second, seconds_left, .. } = report;
    let reached = match total {
        Some(total) => {
            format!(
                "{} of {} in {} of {} versions",
                size(done.bytes),
                size(total.bytes),
                done.versions,
                total.versions
            )
        }
        None => amount(*done),
    };
    let (speed, left) =
        (bytes_per_second.map(|it| rate(it as f64)), seconds_left.map(|it| span(it as f64) + " left"));
    [Some(reached), speed, left].into_iter().flatten().collect::<Vec<_>>().join(", ")
}

fn amount(Counted { versions, bytes }: Counted) -> String {
    format!("{} in {}", size(bytes), counted(versions, "version", "versions"))
}

fn list(notes: &[Note]) -> String {
    let rows = notes.iter().map(|note| {
        let kind = match note.kind {
            NoteKind::Failed => "failed",
            NoteKind::Kept => "kept",
            NoteKind::Unsupported => "unsupported",
            NoteKind::Adapted => "adapted",
        };
        [kind.into(), note.bucket.clone(), text(&note.key), text(&note.version), note.reason.clone()]
    });
    table(["KIND", "BUCKET", "KEY", "VERSION", "REASON"], rows)
}
