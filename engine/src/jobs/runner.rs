//! Runs the jobs, and reports on them.

use std::time::Duration;

use anabranch_catalog::NodeId;

use super::census::CENSUS;
use super::check::Check;
use super::job::{About, Job, Scope};
use super::pass::Walk;
use super::scrub::Scrub;
use super::snapshot::SNAPSHOT;
use super::{
    audit, census, collect, erasure, inspect, lead, learn, level, lifecycle, log, pass, probe, progress,
    rebalance, repair, snapshot,
};
use crate::state::control::{FORECAST, HEDGING, SLA};
use crate::state::progress::Reading;
use crate::{Engine, Error, JobReport, Result};

/// How soon a job that is paused, failed or another gateway's is looked at again.
const STANDBY: Duration = Duration::from_secs(1);
/// A job that fails again and again waits twice as long each time, up to this. A vital one does not.
const LONGEST_STANDBY: Duration = Duration::from_secs(30);
/// With a job's name, the value by which the gateway that runs it tells the others of its error.
const SHARED_ERROR: &str = "job-error/";

/// The controllers that requests consult. They are paused like jobs.
const CONTROLLERS: [(&str, &str); 3] = [
    (FORECAST, "Forecasts and scores the nodes, for placement"),
    (HEDGING, "Asks a second replica when the first is late"),
    (SLA, "Lets requests of higher profiles go first"),
];

pub(crate) fn start(engine: &Engine) {
    let mut jobs: Vec<Box<dyn Job>> = vec![
        Box::new(probe::Probe::default()),
        Box::new(learn::Learn::new(engine)),
        Box::new(inspect::Inspect::default()),
        Box::new(census::Census::default()),
        Box::new(repair::Repair::default()),
        Box::new(collect::Collect::default()),
        Box::new(audit::Audits::default()),
        Box::new(lifecycle::Lifecycle::default()),
        Box::new(pass::Passes::<Check>::default()),
        Box::new(pass::Passes::<Scrub>::default()),
        Box::new(rebalance::Rebalance::new()),
        Box::new(level::Level::default()),
        Box::new(erasure::Erasure::default()),
    ];
    if engine.0.catalog.is_shared() {
        jobs.push(Box::new(lead::Lead::default()));
        jobs.push(Box::new(repair::Assist));
    } else {
        jobs.push(Box::new(snapshot::Snapshots::new(engine)));
        jobs.push(Box::new(log::KeepLog::default()));
        *engine.0.board.lead.lock() = Some(engine.0.catalog.clone());
    }
    for (name, description) in CONTROLLERS {
        engine.list_job(About { name, description, scope: Scope::EveryGateway });
    }
    jobs.into_iter().for_each(|job| engine.add_job(job));
    let watch = progress::watch(engine.clone());
    engine.0.followups.spawn(engine.0.stopping.clone().run_until_cancelled_owned(watch));
}

/// The last things that a clean stop does. None of them keeps it from stopping.
pub(crate) async fn finish(engine: &Engine) {
    let report = |what: &str, outcome: Result<()>| {
        if let Err(error) = outcome {
            tracing::warn!(%error, "{what} failed");
        }
    };
    report("saving what was learnt", engine.save_learnt().await);
    report("saving when keys were used", engine.save_key_uses().await);
    if engine.0.catalog.is_shared() {
        report("handing the jobs to another gateway", engine.resign().await);
    } else {
        report("the last catalog snapshot", engine.snapshot_if_changed().await);
    }
    engine.mark_progress().await;
    report("logging the last commits", engine.drain_log().await);
}

async fn run(engine: Engine, mut job: Box<dyn Job>) {
    let (About { name, scope, .. }, board) = (job.about(), &engine.0.board);
    let (mut standby, mut shared) = (STANDBY, None);
    while engine.0.catalog.halted().is_none() {
        let woken = board.wake.notified();
        let catalog = if scope == Scope::OneGateway {
            board.lead.lock().clone()
        } else {
            Some(engine.0.catalog.clone())
        };
        let elsewhere = catalog.is_none();
        let outcome = match catalog.as_ref().filter(|_| !engine.is_paused(name)) {
            Some(catalog) => Some(job.step(&engine, catalog).await),
            None => None,
        };
        if board.reports.lock().get(name).is_some_and(|report| report.error.is_none()) && standby > STANDBY {
            // The step has worked for a while, and said so.
            (standby, shared) = (STANDBY, None);
        }
        let has_failed = matches!(outcome, Some(Err(_))) && scope != Scope::Vital;
        let mut wait = if has_failed { standby } else { STANDBY };
        standby = if has_failed { (standby * 2).min(LONGEST_STANDBY) } else { STANDBY };
        if let Some(report) = board.reports.lock().get_mut(name) {
            report.last_run_ms = outcome.as_ref().map(|_| engine.now().0).or(report.last_run_ms);
            (report.elsewhere, report.doing) = (elsewhere, None);
            match outcome {
                Some(Ok(step)) => (wait, report.doing, report.error) = (step.wait, step.doing, job.trouble()),
                None if elsewhere => report.error = None,
                Some(Err(error)) if report.error.replace(error.to_string()).is_none() => {
                    tracing::warn!(job = name, %error, "a background job failed, and will try again");
                }
                _ => {}
            }
        }
        if elsewhere {
            shared = None;
        } else if let Some(catalog) = catalog.filter(|it| scope == Scope::OneGateway && it.is_shared()) {
            let error =
                board.reports.lock().get(name).cloned().and_then(|report| engine.complete(report).error);
            if shared.as_ref() != Some(&error) {
                let told = catalog.remember(&format!("{SHARED_ERROR}{name}"), error.clone()).await;
                shared = told.is_ok().then_some(error);
            }
        }
        let _ = tokio::time::timeout(wait, woken).await;
    }
}

fn with_progress(report: JobReport, reading: &Reading) -> JobReport {
    let stands = report.paused || report.error.is_some();
    JobReport { progress: reading.jobs.get(&report.name).map(|it| it.untimed_if(stands)), ..report }
}

impl Engine {
    /// Runs a job until the engine stops.
    pub fn add_job(&self, job: Box<dyn Job>) {
        self.list_job(job.about());
        self.0.followups.spawn(self.0.stopping.clone().run_until_cancelled_owned(run(self.clone(), job)));
    }

    /// For a step that lasts: says what it is doing, and that the failure of the step before it is over.
    pub async fn job_is_working(&self, name: &str, doing: String) {
        let had_failed = self.0.board.reports.lock().get_mut(name).is_some_and(|report| {
            (report.elsewhere, report.doing) = (false, Some(doing));
            report.error.take().is_some()
        });
        if had_failed && self.0.catalog.is_shared() {
            // The other gateways then show the failure until the step ends.
            let _ = self.0.catalog.remember(&format!("{SHARED_ERROR}{name}"), None::<String>).await;
        }
    }

    /// Cuts the wait of every job on this gateway short.
    pub fn wake_jobs(&self) {
        self.0.board.wake.notify_waiters();
    }

    fn list_job(&self, About { name, description, scope }: About) {
        let (description, pausable) = (description.into(), scope != Scope::Vital);
        let report = JobReport { name: name.into(), description, pausable, ..JobReport::default() };
        self.0.board.reports.lock().insert(name, report);
    }

    pub fn jobs(&self) -> Vec<JobReport> {
        let reports: Vec<_> = self.0.board.reports.lock().values().cloned().collect();
        let reading = self.progress_here();
        reports.into_iter().map(|report| with_progress(self.complete(report), &reading)).collect()
    }

    /// Adds what the job's own steps do not tell.
    fn complete(&self, report: JobReport) -> JobReport {
        let (view, setbacks) = (self.0.pool.view(), &self.0.board.setbacks);
        // Of a node that is away, status says just that.
        let refusal = view.up().filter(|_| !report.elsewhere).find_map(|member| {
            Some(format!("on node {}, {}", member.name(), setbacks.reason(&report.name, member)?))
        });
        JobReport { paused: self.is_paused(&report.name), error: report.error.or(refusal), ..report }
    }

    /// As [`jobs`](Self::jobs), with the errors and progress of those that run on another gateway.
    pub async fn jobs_anywhere(&self) -> Result<Vec<JobReport>> {
        let mut reports = self.jobs();
        if reports.iter().any(|report| report.elsewhere) {
            for (name, error) in self.0.catalog.values::<Option<String>>(SHARED_ERROR).await? {
                let theirs = reports.iter_mut().filter(|report| report.elsewhere && report.name == name);
                theirs.for_each(|report| report.error.clone_from(&error));
            }
            let reading = self.progress_anywhere().await?;
            reports = reports.into_iter().map(|report| with_progress(report, &reading)).collect();
        }
        Ok(reports)
    }

    /// Pauses or resumes a job or a controller, on every gateway and across restarts.
    pub async fn set_paused(&self, name: &str, paused: bool) -> Result<()> {
        match self.0.board.reports.lock().get(name) {
            None => return Err(Error::NotFound(format!("there is no job named {name}"))),
            Some(job) if !job.pausable => {
                return Err(Error::Refused(format!("serving depends on {name}; it cannot be paused")));
            }
            Some(_) => {}
        }
        let job = name.to_owned();
        self.change_cluster(move |cluster| {
            _ = if paused { cluster.paused.insert(job.clone()) } else { cluster.paused.remove(&job) };
        })
        .await?;
        self.decided("operator", format!("{} {name}", if paused { "Paused" } else { "Resumed" }), ());
        Ok(())
    }

    /// Starts `check`, `scrub` or `census` on every node, or does a `snapshot` or an `audit`, without waiting for its turn.
    pub async fn run_now(&self, name: &str) -> Result<()> {
        self.0.board.setbacks.clear();
        match name {
            SNAPSHOT => self.snapshot().await,
            audit::AUDIT => self.audit().await,
            CENSUS => self.request(CENSUS, None).await,
            Check::NAME | Scrub::NAME => {
                for node in self.0.pool.view().members.keys() {
                    self.request(name, Some(*node)).await?;
                }
                Ok(())
            }
            _ => Err(Error::Refused(format!(
                "only check, scrub, census, audit and snapshot can be started by hand, not {name}"
            ))),
        }
    }

    /// Asks whichever gateway runs a job to go over one node, or over all blocks.
    pub(crate) async fn request(&self, job: &str, node: Option<NodeId>) -> Result<()> {
        self.0.catalog.remember(&format!("request/{job}/{}", node.unwrap_or(0)), ()).await?;
        self.wake_jobs();
        Ok(())
    }
}
