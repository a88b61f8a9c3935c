//! Ends the controllers' periods, and keeps what they have learnt across restarts.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anabranch_catalog::{Catalog, NodeId};
use anabranch_config::counted;
use anabranch_placement::sla::{Adjustment, Cause, Direction};
use anabranch_placement::{Concurrency, DocDecision, sla};
use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::time::Instant;

use super::job::{About, Job, Scope, Step};
use crate::pool::outlook::Outlook;
use crate::report::decisions::amount;
use crate::state::control;
use crate::state::control::{FORECAST, HEDGING, Heat, SLA};
use crate::{Engine, Result};

/// The period of the concurrency and service-level controllers.
const TICK: Duration = Duration::from_secs(1);
/// The first forecast period. Each is half as long again, up to the configured one.
const FIRST_PERIOD: Duration = Duration::from_secs(2);
const SAVE_WHEN_BUSY: Duration = Duration::from_secs(60);
const SAVE_WHEN_IDLE: Duration = Duration::from_secs(3600);
const SAVE_KEY_USES_EVERY: Duration = Duration::from_secs(60);
const COUNT_OWED_EVERY: Duration = Duration::from_secs(10);
/// A forecast that moves by less than this part is not worth an entry in the log.
const NOTABLE: f64 = 0.25;
/// The degree of concurrency can change at each tick, which would crowd everything else out of the log.
const LOG_DOC_EVERY: Duration = Duration::from_secs(60);
const LEARNT: &str = "learnt";

pub(crate) struct Learn {
    ticked: Instant,
    period: Duration,
    period_began: Instant,
    saved: Instant,
    key_uses_saved: Instant,
    was_busy: bool,
    owed_counted: Instant,
    logged: BTreeMap<NodeId, f64>,
    doc_logged: Option<Instant>,
}

#[derive(Serialize, Deserialize)]
struct Learnt {
    nodes: Vec<(NodeId, Outlook)>,
    concurrency: Concurrency,
    sla: sla::Controller,
    heat: Heat,
}

impl Learn {
    pub fn new(engine: &Engine) -> Self {
        let (now, period) = (Instant::now(), FIRST_PERIOD.min(engine.0.tuning.forecast_period));
        Self {
            ticked: now,
            period,
            period_began: now,
            saved: now,
            key_uses_saved: now,
            was_busy: false,
            owed_counted: now,
            logged: BTreeMap::new(),
            doc_logged: None,
        }
    }

    /// Samples and scores the nodes off the runtime, and logs the forecasts that have moved.
    async fn forecast(&mut self, engine: &Engine) -> Result<()> {
        let period_ends = self.period_began.elapsed() >= self.period;
        let worker = engine.clone();
        let work = move || {
            for member in worker.0.pool.view().members.values() {
                member.sample(worker.now().since_epoch());
                if period_ends {
                    member.outlook.lock().end_period();
                }
            }
            worker.score_nodes();
        };
        tokio::task::spawn_blocking(work).await?;
        if !period_ends {
            return Ok(());
        }
        (self.period_began, self.period) =
            (Instant::now(), self.period.mul_f64(1.5).min(engine.0.tuning.forecast_period));
        for member in engine.0.pool.view().up() {
            let (forecast, goodness) = {
                let outlook = member.outlook.lock();
                (outlook.read_rate.forecast(), outlook.goodness)
            };
            let Some(rate) = forecast else { continue };
            if self.logged.get(&member.id).is_none_or(|logged| (rate / logged - 1.0).abs() > NOTABLE) {
                let summary = format!(
                    "Node {} is expected to read at {}/s; its goodness is {:.2}",
                    member.name(),
                    amount(rate),
                    goodness.total
                );
                let inputs = json!({ "outlook": member.expected(), "goodness": goodness, "weights": *engine.0.pool.weights.lock() });
                engine.decided(FORECAST, summary, inputs);
                self.logged.insert(member.id, rate);
            }
        }
        Ok(())
    }
}

#[async_trait]
impl Job for Learn {
    fn about(&self) -> About {
        About {
            name: "learn",
            description: "Ends the controllers' periods, and saves what they learnt",
            scope: Scope::Vital,
        }
    }

    async fn step(&mut self, engine: &Engine, catalog: &Catalog) -> Result<Step> {
        if self.ticked.elapsed() < TICK {
            return Ok(Step::idle(TICK.saturating_sub(self.ticked.elapsed())));
        }
        self.ticked = Instant::now();
        if !engine.is_paused(FORECAST) {
            self.forecast(engine).await?;
        }
        set_concurrency(engine, &mut self.doc_logged);
        if !engine.is_paused(SLA) {
            let adjustments = engine.0.control.sla.lock().end_period();
            adjustments
                .into_iter()
                .for_each(|adjustment| engine.decided(SLA, describe(&adjustment), adjustment));
        }
        self.was_busy |= engine.is_busy();
        if engine.is_busy() && self.owed_counted.elapsed() >= COUNT_OWED_EVERY {
            self.owed_counted = Instant::now();
            engine.0.control.owed.store(catalog.backlog().await?.owed, Ordering::Relaxed);
        }
        engine.save_decisions().await?;
        if self.key_uses_saved.elapsed() >= SAVE_KEY_USES_EVERY {
            self.key_uses_saved = Instant::now();
            engine.save_key_uses().await?;
        }
        if self.saved.elapsed() >= if self.was_busy { SAVE_WHEN_BUSY } else { SAVE_WHEN_IDLE } {
            (self.saved, self.was_busy) = (Instant::now(), false);
            engine.save_learnt().await?;
        }
        Ok(Step::idle(TICK))
    }
}

impl Engine {
    pub(crate) async fn save_learnt(&self) -> Result<()> {
        let (view, control) = (self.0.pool.view(), &self.0.control);
        let learnt = Learnt {
            nodes: view.members.values().map(|member| (member.id, member.outlook.lock().clone())).collect(),
            concurrency: control.concurrency.lock().clone(),
            sla: control.sla.lock().clone(),
            heat: control.heat.lock().clone(),
        };
        self.0.catalog.remember(LEARNT, learnt).await?;
        self.save_decisions().await
    }

    /// Takes up what an earlier run had learnt. What another release wrote differently is learnt again.
    pub(crate) async fn recall(&self) -> Result<()> {
        let Learnt { nodes, concurrency, mut sla, heat } = match self.0.catalog.value(LEARNT).await {
            Ok(None) | Err(anabranch_catalog::Error::Corrupt(_)) => return Ok(()),
            Ok(Some(learnt)) => learnt,
            Err(error) => return Err(error.into()),
        };
        let (view, control) = (self.0.pool.view(), &self.0.control);
        for (node, outlook) in nodes {
            view.members.get(&node).inspect(|member| member.resume(outlook));
        }
        sla.configure(control::profiles(&self.0.tuning));
        *control.concurrency.lock() = concurrency;
        *control.sla.lock() = sla;
        *control.heat.lock() = heat;
        Ok(())
    }
}

fn set_concurrency(engine: &Engine, logged: &mut Option<Instant>) {
    let view = engine.0.pool.view();
    let replicas = view.cluster.replicas.values().map(|replicas| replicas.count).max().unwrap_or(1);
    let fastest = view.up().map(|member| member.estimate(Direction::Read).rate).fold(1.0, f64::max);
    let ratio = engine.0.tuning.link_rate.map(|link| link as f64 / fastest);
    let mut concurrency = engine.0.control.concurrency.lock();
    if engine.is_paused(HEDGING) {
        *concurrency = Concurrency::default();
    } else if let Some(decision @ DocDecision { doc, previous, failure_rate, variation, .. }) =
        concurrency.end_period(replicas, ratio)
        && doc != previous
        && logged.is_none_or(|at| at.elapsed() >= LOG_DOC_EVERY)
    {
        *logged = Some(Instant::now());
        let summary = format!(
            "Up to {doc} replicas may now be asked for the same bytes (it was {previous}): {:.0}% of \
             fetches failed, and their times varied by {:.0}%",
            100.0 * failure_rate,
            100.0 * variation
        );
        engine.decided(HEDGING, summary, decision);
    }
}

fn describe(adjustment: &Adjustment) -> String {
    let Adjustment { profile, direction, from, to, cause } = adjustment;
    let requests = if *direction == Direction::Read { "Reads" } else { "Writes" };
    let nodes = if to < from { "slower" } else { "faster" };
    let because = match cause {
        Cause::HigherProfileMissed { profile, alerts, limit } => {
            format!("{profile} missed its objectives {alerts} times (limit {limit})")
        }
        Cause::OwnAlerts { alerts, limit } => {
            format!("it missed its own objectives {alerts} times (limit {limit})")
        }
        Cause::HigherProfilesLeft => "no higher profile is active any more".into(),
    };
    format!("{requests} of profile {profile} now lean to {}: {because}", counted(nodes, "node", "nodes"))
}
