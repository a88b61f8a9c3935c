//! The background job: runs the recorded import, and tells how far it has come.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anabranch_catalog::{Amount, Catalog, Import};
use anabranch_config::{BucketSpec, counted};
use anabranch_engine::{About, Engine, IMPORT_JOB, Job, Result, Scope, Step};
use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep};

use super::context::{PLACES, Run, connect};
use super::start::{is_this_cluster, own_source};
use super::walk;
use crate::client::pace::Pace;

const POLL: Duration = Duration::from_secs(5);
const REPORT_EVERY: Duration = Duration::from_millis(500);
/// The rate and the time left go by so many reports.
const REPORTS_KEPT: usize = 60;
/// For the time left, each version counts as so many bytes beyond its own.
const VERSION_COST: u64 = 128 << 10;

/// The whole import is one step, which ends early if the job is paused or the import is cancelled.
pub struct Importer {
    declared: Arc<[BucketSpec]>,
}

impl Importer {
    /// What the settings declare of a bucket counts for more than the source's.
    pub fn new(declared: &[BucketSpec]) -> Self {
        Self { declared: declared.into() }
    }
}

#[async_trait]
impl Job for Importer {
    fn about(&self) -> About {
        About {
            name: IMPORT_JOB,
            description: "Copies buckets from another S3 server",
            scope: Scope::OneGateway,
        }
    }

    async fn step(&mut self, engine: &Engine, catalog: &Catalog) -> Result<Step> {
        let last = catalog.last_import().await?;
        let Some(import) = last.filter(|import| import.ended.is_none()) else {
            let started = Instant::now();
            return Ok(match catalog.tidy_imports().await? {
                true => {
                    Step::paced(engine, started.elapsed(), "Dropping the records of earlier imports".into())
                }
                false => Step::idle(POLL),
            });
        };
        let run = reach(engine, catalog, &import, self.declared.clone()).await?;
        tokio::select! {
            biased;
            outcome = watch(&run, &import) => outcome?,
            outcome = finish(&run, &import) => outcome?,
        }
        Ok(Step::idle(Duration::ZERO))
    }
}

async fn reach(
    engine: &Engine,
    catalog: &Catalog,
    import: &Import,
    declared: Arc<[BucketSpec]>,
) -> Result<Arc<Run>> {
    let access = import.access.clone().unwrap_or_default();
    let run = Run {
        engine: engine.clone(),
        catalog: catalog.clone(),
        client: connect(engine, &import.order.source, &access).await?,
        order: import.order.clone(),
        declared,
        pace: Pace::new(access.rate),
        places: Arc::new(Semaphore::new(PLACES)),
        shown: Mutex::new(import.settled),
        arriving: AtomicU64::new(0),
    };
    if let Some(bucket) = import.buckets.get(import.position.bucket)
        && is_this_cluster(engine, &run.client, bucket).await
    {
        return Err(own_source(&import.order.source));
    }
    Ok(Arc::new(run))
}

async fn finish(run: &Arc<Run>, import: &Import) -> Result<()> {
    let count = async {
        if import.total.is_none()
            && let Some(total) = walk::count(run, &import.buckets).await
        {
            run.catalog.show_import(import.id, move |import| import.total = Some(total)).await?;
        }
        std::future::pending().await
    };
    tokio::select! {
        outcome = walk::copy(run, import) => outcome?,
        outcome = count => return outcome,
    }
    if let Some(Import { order, settled, .. }) = run.catalog.end_import(import.id, false).await? {
        let summary = format!(
            "The import from {} {} {}, and has {}",
            order.source,
            if order.dry_run { "would copy" } else { "has copied" },
            counted(settled.copied.versions, "version", "versions"),
            counted(settled.notes, "note", "notes"),
        );
        tracing::info!("{summary}");
        run.engine.decided(IMPORT_JOB, summary, settled);
    }
    Ok(())
}

/// Records the figures, until the work has to stop.
async fn watch(run: &Run, import: &Import) -> Result<()> {
    let (mut reports, mut is_told) = (VecDeque::with_capacity(REPORTS_KEPT), false);
    loop {
        let mut shown = *run.shown.lock();
        let arriving = Amount { versions: 0, bytes: run.arriving.load(Ordering::Relaxed) };
        shown.done += arriving;
        shown.copied += arriving;
        if reports.len() == REPORTS_KEPT {
            reports.pop_front();
        }
        reports.push_back((Instant::now(), shown));
        let (since, then) = reports[0];
        let a_second =
            move |amount: u64| Some(amount as f64 / since.elapsed().as_secs_f64()).filter(|_| amount > 0);
        let bytes_per_second = a_second(shown.copied.bytes.saturating_sub(then.copied.bytes));
        let speed = a_second(cost(shown.done).saturating_sub(cost(then.done)));
        let show = run.catalog.show_import(import.id, move |import| {
            let left = import.total.map(|total| cost(total).saturating_sub(cost(shown.done)));
            import.seconds_left = left.zip(speed).map(|(left, speed)| (left as f64 / speed) as u64);
            (import.shown, import.bytes_per_second) = (shown, bytes_per_second.map(|rate| rate as u64));
        });
        if show.await?.is_none() || run.engine.is_paused(IMPORT_JOB) {
            return Ok(());
        }
        // Only work that lasts shows that an earlier failure is over.
        if !is_told && speed.is_some() && since.elapsed() >= 2 * REPORT_EVERY {
            is_told = true;
            run.engine.job_is_working(IMPORT_JOB, format!("Importing from {}", import.order.source)).await;
        }
        sleep(REPORT_EVERY).await;
    }
}

fn cost(amount: Amount) -> u64 {
    amount.bytes.saturating_add(amount.versions.saturating_mul(VERSION_COST))
}
