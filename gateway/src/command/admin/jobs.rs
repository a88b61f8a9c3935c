//! Commands about what the store does by itself.

use anabranch_engine::{Decision, JobReport, ProfileReport};
use anyhow::Result;
use http::Method;

use super::terminal::{headway, known, millis, moment, rate, table, text};
use super::{Api, Terminal};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List, pause, resume and start background jobs and controllers
    #[command(subcommand, alias = "jobs")]
    Job(Job),
    /// Show what was decided and why, newest first; --json adds the figures
    Decisions {
        /// Only those of this job, or of `operator`
        #[arg(long, value_name = "JOB")]
        by: Option<String>,
        #[arg(long, default_value_t = 20)]
        limit: usize,
    },
    /// Show the SLA profiles, and how often their objectives are met
    Profiles,
}

#[derive(clap::Subcommand)]
pub enum Job {
    /// Show what each is doing, and how far long work has come
    List,
    /// Pause one, on every gateway and across restarts
    Pause { name: String },
    /// Resume one
    Resume { name: String },
    /// Start check, scrub, census, audit or snapshot now
    Run { name: String },
}

pub async fn run(command: Command, api: &Api, terminal: Terminal) -> Result<()> {
    let act = async |name: String, action, done| {
        () = api.post(&["jobs", &name, action], ()).await?;
        terminal.done(format!("{done} {name}."))
    };
    match command {
        Command::Job(Job::List) => {
            let jobs: Vec<JobReport> = api.get(&["jobs"]).await?;
            let rows = jobs.iter().map(|job| {
                [job.name.clone(), state(job), known(job.progress, headway), job.description.clone()]
            });
            terminal.show(&jobs, |_| table(["NAME", "STATE", "PROGRESS", "PURPOSE"], rows))
        }
        Command::Job(Job::Pause { name }) => act(name, "pause", "Paused").await,
        Command::Job(Job::Resume { name }) => act(name, "resume", "Resumed").await,
        Command::Job(Job::Run { name }) => act(name, "run", "Started").await,
        Command::Decisions { by, limit } => {
            let limit = limit.to_string();
            let query = [("by", by.as_deref()), ("limit", Some(&*limit))];
            let decisions: Vec<Decision> = api.call(Method::GET, &["decisions"], &query, ()).await?;
            let rows = decisions
                .iter()
                .map(|made| [moment(made.time_ms), made.by.clone(), made.summary.clone(), text(&made.who)]);
            terminal.show(&decisions, |_| table(["TIME", "BY", "DECISION", "WHO"], rows))
        }
        Command::Profiles => {
            let profiles: Vec<ProfileReport> = api.get(&["profiles"]).await?;
            let rows = profiles.iter().flat_map(|profile| {
                [("read", &profile.read), ("write", &profile.write)].map(|(way, sla)| {
                    let (name, priority) = (profile.name.clone(), profile.priority.to_string());
                    let (least, most) = (known(sla.rate, rate), known(sla.latency_seconds, millis));
                    [
                        name,
                        priority,
                        way.into(),
                        least,
                        most,
                        sla.requests.to_string(),
                        sla.missed.to_string(),
                    ]
                })
            });
            let header = ["NAME", "PRIORITY", "DIRECTION", "RATE", "LATENCY", "REQUESTS", "MISSED"];
            terminal.show(&profiles, |_| table(header, rows))
        }
    }
}

fn state(job: &JobReport) -> String {
    match job {
        JobReport { paused: true, .. } => "paused".into(),
        JobReport { error: Some(error), .. } => format!("failing: {error}"),
        JobReport { elsewhere: true, .. } => "on another gateway".into(),
        JobReport { doing, .. } => doing.clone().unwrap_or_else(|| "on".into()),
    }
}
