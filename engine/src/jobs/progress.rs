//! Watches long work from beside the jobs, so that a step which lasts or hangs does not leave old figures standing.

use std::collections::BTreeMap;
use std::time::Duration;

use anabranch_catalog::{Catalog, NodeId};
use anabranch_placement::Pace;
use tokio::time::{Instant, sleep};

use super::census::CENSUS;
use super::work::{Survey, Work};
use crate::state::progress::{Progress, ProgressUnit, Reading};
use crate::{Engine, IMPORT_JOB, Result};

const EVERY: Duration = Duration::from_secs(2);
/// An older reading was left by a gateway that has stopped, or that cannot reach the catalog.
const FRESH_FOR: Duration = Duration::from_secs(15);
/// The value by which the gateway that runs the jobs tells the others.
const SHARED: &str = "job-progress";

struct Watch {
    origin: Instant,
    survey: Survey,
    /// By job, node and kind of figure.
    tracks: BTreeMap<(&'static str, Option<NodeId>, bool), Track>,
    /// Whether the other gateways have been told that there is no work.
    has_told_of_none: bool,
}

#[derive(Default)]
struct Track {
    pace: Pace,
    /// The most that was left at any look.
    most: u64,
}

pub(crate) async fn watch(engine: Engine) {
    let mut watch = None;
    while engine.0.catalog.halted().is_none() {
        sleep(EVERY).await;
        let lead = engine.0.board.lead.lock().clone();
        let Some(catalog) = lead else {
            watch = None;
            continue;
        };
        if let Err(error) = watch.get_or_insert_with(Watch::new).look(&engine, &catalog).await {
            tracing::debug!(%error, "the jobs' progress is not known");
        }
    }
}

impl Watch {
    fn new() -> Self {
        Self {
            origin: Instant::now(),
            survey: Survey::default(),
            tracks: BTreeMap::new(),
            has_told_of_none: false,
        }
    }

    async fn look(&mut self, engine: &Engine, catalog: &Catalog) -> Result<()> {
        let mut reading = Reading { taken: Some(engine.now()), ..Reading::default() };
        reading.jobs.extend(import(catalog).await?.map(|progress| (IMPORT_JOB.into(), progress)));
        let all = self.survey.take(engine, catalog).await?;
        let mut former = std::mem::take(&mut self.tracks);
        for work in all {
            let key = (work.job, work.node, work.at_most);
            let track = self.tracks.entry(key).or_insert(former.remove(&key).unwrap_or_default());
            let progress = track.follow(self.origin.elapsed(), &work);
            reading.drains.extend(work.node.filter(|_| work.job == CENSUS).map(|node| (node, progress)));
            let whole = reading.jobs.entry(work.job.into());
            whole.and_modify(|whole| *whole = whole.beside(progress)).or_insert(progress);
        }
        *engine.0.board.progress.lock() = reading.clone();
        let is_none = reading.jobs.is_empty();
        if catalog.is_shared() && !(is_none && self.has_told_of_none) {
            self.has_told_of_none = false;
            catalog.remember(SHARED, reading).await?;
            self.has_told_of_none = is_none;
        }
        Ok(())
    }
}

impl Track {
    fn follow(&mut self, now: Duration, work: &Work) -> Progress {
        let Work { unit, left, at_most, .. } = *work;
        if work.is_unsteady {
            self.pace = Pace::default();
        }
        self.most = self.most.max(left);
        let time = if left == 0 { Some(Duration::ZERO) } else { self.pace.observe(now, left) };
        let done = work.done.unwrap_or(self.most - left);
        let seconds_left = time.map(|time| time.as_secs_f64().ceil() as u64);
        Progress { done, total: done.saturating_add(left), unit, seconds_left, at_most }
    }
}

/// An import keeps figures of its own, which weigh small objects too.
async fn import(catalog: &Catalog) -> Result<Option<Progress>> {
    let running = catalog.last_import().await?.filter(|import| import.ended.is_none());
    Ok(running.and_then(|import| {
        let (done, seconds_left) = (import.shown.done.bytes, import.seconds_left);
        let total = import.total?.bytes.max(done);
        Some(Progress { done, total, unit: ProgressUnit::Bytes, seconds_left, at_most: false })
    }))
}

impl Engine {
    /// Of the work that this gateway runs.
    pub(crate) fn progress_here(&self) -> Reading {
        let reading = self.0.board.progress.lock().clone();
        self.unless_stale(reading)
    }

    pub(crate) async fn progress_anywhere(&self) -> Result<Reading> {
        if self.0.board.lead.lock().is_some() {
            return Ok(self.progress_here());
        }
        // A later release may tell of it in a way that this one cannot read.
        let told = self.0.catalog.value::<serde_json::Value>(SHARED).await?;
        Ok(self.unless_stale(told.and_then(|told| serde_json::from_value(told).ok()).unwrap_or_default()))
    }

    fn unless_stale(&self, reading: Reading) -> Reading {
        let now = self.now();
        let is_fresh = reading.taken.is_some_and(|taken| now.distance(taken) <= FRESH_FOR);
        if is_fresh { reading } else { Reading::default() }
    }
}
