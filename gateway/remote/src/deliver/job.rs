//! The background job: sees that each queue with work has a shift.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use anabranch_catalog::{Catalog, Queue, QueueId, Target};
use anabranch_engine::{About, DELIVERY_JOB, Engine, Error, Job, Result, Scope, Step};
use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, sleep};

use super::shift::{POLL, Pulse, Shift};
use super::webhook::Webhook;
use super::{pump, replicate};
use crate::client::pace::Pace;

/// While no target is defined. It stays under the silence at which a shift doubts.
const SLOW_POLL: Duration = Duration::from_secs(2);
/// A shift keeps its connections for so long after its queue has run empty.
const LINGER: Duration = Duration::from_secs(15);

pub struct Deliverer {
    region: String,
    pulse: Pulse,
    tasks: JoinSet<()>,
    /// With when each queue last had work.
    shifts: HashMap<QueueId, (AbortHandle, Instant)>,
    /// By site, since all its buckets share its rate.
    paces: HashMap<i64, Weak<Pace>>,
}

impl Deliverer {
    /// Events name `region` as their own.
    pub fn new(region: &str) -> Self {
        let pulse = Arc::new(Mutex::new(Instant::now()));
        Self {
            region: region.into(),
            pulse,
            tasks: JoinSet::new(),
            shifts: HashMap::new(),
            paces: HashMap::new(),
        }
    }

    fn begin(&mut self, engine: &Engine, catalog: &Catalog, queue: Queue, target: Target) -> AbortHandle {
        let pace =
            self.paces.get(&target.id).and_then(Weak::upgrade).filter(|pace| pace.rate() == target.rate);
        let pace = pace.unwrap_or_else(|| Arc::new(Pace::new(target.rate)));
        self.paces.retain(|_, pace| pace.strong_count() > 0);
        self.paces.insert(target.id, Arc::downgrade(&pace));
        let (engine, catalog, pulse, region) =
            (engine.clone(), catalog.clone(), self.pulse.clone(), self.region.clone());
        let shift = Arc::new(Shift { engine, catalog, queue, pulse, walk_trouble: Mutex::new(None) });
        self.tasks.spawn(async move {
            if let Err(error) = work(&shift, &target, &region, pace).await {
                tell(&shift, error).await;
                sleep(SLOW_POLL).await;
            }
        })
    }
}

#[async_trait]
impl Job for Deliverer {
    fn about(&self) -> About {
        About {
            name: DELIVERY_JOB,
            description: "Sends events to webhooks, and versions to other sites",
            scope: Scope::OneGateway,
        }
    }

    async fn step(&mut self, engine: &Engine, catalog: &Catalog) -> Result<Step> {
        let began = Instant::now();
        let busy = catalog.busy_queues().await?;
        *self.pulse.lock() = began;
        while self.tasks.try_join_next().is_some() {}
        self.shifts.retain(|_, (task, _)| !task.is_finished());
        let wait = if busy.is_some() { POLL } else { SLOW_POLL };
        let busy = busy.unwrap_or_default();
        let doing = (!busy.is_empty()).then(|| "Delivering".into());
        for queue in busy {
            // Status says why a bucket has no site.
            let Some(target) = queue.target.clone() else { continue };
            let id = queue.id;
            let task = match self.shifts.remove(&id) {
                Some((task, _)) => task,
                None => self.begin(engine, catalog, queue, target),
            };
            self.shifts.insert(id, (task, began));
        }
        self.shifts
            .values()
            .filter(|(_, worked)| worked.elapsed() > LINGER)
            .for_each(|(task, _)| task.abort());
        Ok(Step { wait, doing })
    }
}

async fn work(shift: &Arc<Shift>, target: &Target, region: &str, pace: Arc<Pace>) -> Result<()> {
    match &shift.queue.source {
        None => pump::run(shift, Arc::new(Webhook::new(&shift.engine, target, region).await?)).await,
        Some(source) => replicate::run(shift, target, source, pace).await,
    }
}

/// If the catalog takes no word of it, status has a greater problem to show.
async fn tell(shift: &Shift, error: Error) {
    let (catalog, trouble) = (&shift.catalog, Some(error.to_string()));
    if catalog.trouble(shift.queue.id).await.is_ok_and(|told| told != trouble) {
        tracing::warn!(%error, "a delivery has stopped, and will be taken up again");
        _ = catalog.set_trouble(shift.queue.id, trouble).await;
    }
}
