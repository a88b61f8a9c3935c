//! Among gateways that share a catalog: says that this one lives, and claims the lease on the cluster's jobs.

use std::time::Duration;

use anabranch_catalog::{Catalog, Timestamp};
use async_trait::async_trait;
use tokio::time::Instant;

use super::job::{About, Job, Scope, Step};
use crate::{Engine, Result};

const LEASE: &str = "jobs";
const RENEWAL: Duration = Duration::from_secs(2);
/// After this long without a sign of life, a gateway is taken for dead.
const TERM: Duration = Duration::from_secs(8);
/// A sign of life that is dated further ahead was left by a wrong clock.
const MOST_SKEW: Duration = Duration::from_mins(15);

#[derive(Default)]
pub(crate) struct Lead {
    published: Option<Instant>,
}

#[async_trait]
impl Job for Lead {
    fn about(&self) -> About {
        About {
            name: "lease",
            description: "Settles which gateway runs the cluster's jobs",
            scope: Scope::Vital,
        }
    }

    async fn step(&mut self, engine: &Engine, catalog: &Catalog) -> Result<Step> {
        let lease = catalog.claim(LEASE, &engine.0.gateway, TERM).await?;
        let was_leading = std::mem::replace(
            &mut *engine.0.board.lead.lock(),
            lease.clone().map(|lease| catalog.fenced(lease)),
        )
        .is_some();
        if lease.is_some() && !was_leading {
            engine.decided(
                "lease",
                format!("Gateway {} has taken over the background jobs", engine.0.gateway),
                (),
            );
            engine.0.board.nodes_changed();
        }
        engine.announce().await?;
        let is_due = self.published.is_none_or(|at| at.elapsed() >= engine.0.tuning.rebalance_period / 2);
        if is_due && lease.is_none() && engine.is_busy() {
            self.published = Some(Instant::now());
            engine.publish_heat().await?;
        }
        Ok(Step::idle(RENEWAL))
    }
}

impl Engine {
    pub(crate) async fn announce(&self) -> Result<()> {
        Ok(self.0.catalog.remember(&format!("gateway/{}", self.0.gateway), self.now()).await?)
    }

    /// The other gateways that live. What dead ones left behind is cleared away.
    pub(crate) async fn other_gateways(&self) -> Result<Vec<String>> {
        let mut living = Vec::new();
        for (gateway, seen) in self.0.catalog.values::<Timestamp>("gateway/").await? {
            if !is_alive(seen, self.now()) {
                if self.0.catalog.halted().is_none() {
                    self.forget_gateway(&gateway).await?;
                }
            } else if gateway != self.0.gateway {
                living.push(gateway);
            }
        }
        Ok(living)
    }

    pub(crate) async fn resign(&self) -> Result<()> {
        self.0.catalog.claim(LEASE, &self.0.gateway, Duration::ZERO).await?;
        self.forget_gateway(&self.0.gateway).await
    }

    async fn forget_gateway(&self, gateway: &str) -> Result<()> {
        self.0.catalog.forget(&format!("heat/{gateway}")).await?;
        Ok(self.0.catalog.forget(&format!("gateway/{gateway}")).await?)
    }
}

/// Whether any gateway is using a shared catalog.
pub(crate) async fn is_in_use(catalog: &Catalog) -> Result<bool> {
    let signs = catalog.values::<Timestamp>("gateway/").await?;
    Ok(signs.iter().any(|(_, seen)| is_alive(*seen, catalog.now())))
}

fn is_alive(seen: Timestamp, now: Timestamp) -> bool {
    now.since(seen) <= TERM && seen.since(now) <= MOST_SKEW
}
