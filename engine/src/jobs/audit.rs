//! Reads the catalog itself for rot: daily, and whenever something has failed to read.

use std::sync::atomic::Ordering;
use std::time::Duration;

use anabranch_catalog::{Catalog, Timestamp};
use async_trait::async_trait;
use tokio::time::Instant;

use super::job::{About, Job, Scope, Step};
use crate::operator::master::count_locked_out;
use crate::{Engine, Result};

pub(crate) const AUDIT: &str = "audit";
const LAST: &str = "audit/last";
const INTERVAL: Duration = Duration::from_hours(24);
const POLL: Duration = Duration::from_secs(5);
/// However often it is asked for, it rests this many times as long as it took.
const REST_FACTOR: u32 = 19;

#[derive(Default)]
pub(crate) struct Audits {
    rests_until: Option<Instant>,
}

#[async_trait]
impl Job for Audits {
    fn about(&self) -> About {
        About { name: AUDIT, description: "Reads the catalog itself for rot", scope: Scope::EveryGateway }
    }

    async fn step(&mut self, engine: &Engine, catalog: &Catalog) -> Result<Step> {
        let (started, now) = (Instant::now(), engine.now());
        if self.rests_until.is_some_and(|until| started < until) {
            return Ok(Step::idle(POLL));
        }
        let is_asked_for =
            engine.0.board.audit_requested.swap(false, Ordering::Relaxed) | catalog.has_met_damage();
        let last = if is_asked_for { Some(Timestamp(0)) } else { catalog.value(LAST).await? };
        match last {
            None => catalog.remember(LAST, now).await?,
            Some(last) if now.distance(last) < INTERVAL => {}
            Some(_) => {
                let outcome = engine.audit().await;
                self.rests_until = Some(Instant::now() + POLL.max(started.elapsed() * REST_FACTOR));
                outcome?;
            }
        }
        Ok(Step::idle(POLL))
    }
}

impl Engine {
    pub(crate) async fn audit(&self) -> Result<()> {
        let _alone = self.0.board.snapshot.lock().await;
        self.follow_audit(self.0.catalog.audit(None).await?).await?;
        count_locked_out(&self.0.catalog, &self.0.master).await?;
        Ok(self.0.catalog.remember(LAST, self.now()).await?)
    }
}
