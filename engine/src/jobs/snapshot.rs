//! When the SQLite catalog is stored on the nodes, so that the gateway's disk is not a single point of loss.

use std::time::Duration;

use anabranch_catalog::Catalog;
use async_trait::async_trait;
use tokio::time::Instant;

use super::job::{About, Job, Scope, Step};
use crate::{Engine, Result};

pub(crate) const SNAPSHOT: &str = "snapshot";
/// Resting this many times as long as a snapshot took keeps them to 5% of the time.
const REST_FACTOR: u32 = 19;
const UPKEEP: Duration = Duration::from_secs(5);

pub(crate) struct Snapshots {
    due: Instant,
    /// From when one may be taken that the commit log cannot do without.
    rested: Instant,
    /// When the nodes' notes were last doubted.
    doubted: Instant,
    /// How long the last few took. Only the shortest counts as their cost: a stalled node can hold up any one.
    took: [Duration; 3],
}

impl Snapshots {
    pub fn new(engine: &Engine) -> Self {
        Self {
            due: Instant::now() + engine.0.tuning.snapshot_interval,
            rested: Instant::now(),
            doubted: Instant::now(),
            took: Default::default(),
        }
    }
}

#[async_trait]
impl Job for Snapshots {
    fn about(&self) -> About {
        About {
            name: SNAPSHOT,
            description: "Stores a copy of the catalog on the nodes",
            scope: Scope::OneGateway,
        }
    }

    async fn step(&mut self, engine: &Engine, _: &Catalog) -> Result<Step> {
        let started = Instant::now();
        let is_urgent = started >= self.rested && engine.lacks_anchor().await?;
        if is_urgent || (started >= self.due && engine.wants_snapshot().await?) {
            // Status tells of a failure.
            let _ = engine.snapshot_thriftily().await;
            self.took = [started.elapsed(), self.took[0], self.took[1]];
            let rest = self.took.into_iter().min().unwrap_or_default() * REST_FACTOR;
            self.rested = Instant::now() + rest.max(UPKEEP);
            self.due = (Instant::now() + rest).max(started + engine.0.tuning.snapshot_interval);
        } else {
            if self.doubted.elapsed() >= engine.0.tuning.snapshot_interval {
                self.doubted = started;
                engine.doubt_notes(false);
            }
            engine.keep_up_snapshot().await?;
        }
        Ok(Step::idle(
            self.due.saturating_duration_since(Instant::now()).clamp(Duration::from_secs(1), UPKEEP),
        ))
    }
}
