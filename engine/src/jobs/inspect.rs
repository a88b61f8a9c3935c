//! Follows up on replicas that failed a read.

use std::collections::BTreeSet;
use std::time::Duration;

use anabranch_catalog::Catalog;
use async_trait::async_trait;

use super::check::Check;
use super::copy::Verdict;
use super::job::{About, Job, Scope, Step};
use super::pass::Walk;
use super::scrub::Scrub;
use crate::{Engine, Result};

pub(crate) struct Inspect;

#[async_trait]
impl Job for Inspect {
    fn about(&self) -> About {
        About {
            name: "inspect",
            description: "Queues the repair of replicas that failed a read",
            scope: Scope::EveryGateway,
        }
    }

    async fn step(&mut self, engine: &Engine, catalog: &Catalog) -> Result<Step> {
        let suspects = std::mem::take(&mut *engine.0.board.suspects.lock());
        let mut ailing = BTreeSet::new();
        for (block, replica) in suspects {
            // The fault may have been on the wire, or the replica may have been moved on purpose.
            if engine.examine(catalog, block, replica).await? == Verdict::Damaged {
                ailing.insert(replica.node);
            }
        }
        // Damage seldom comes alone. A metered node is listed, but not read through for it.
        let view = engine.0.pool.view();
        for member in ailing.iter().filter_map(|node| view.members.get(node)) {
            engine.request(Check::NAME, Some(member.id)).await?;
            if !member.is_metered() {
                engine.request(Scrub::NAME, Some(member.id)).await?;
            }
        }
        Ok(Step::idle(Duration::from_millis(500)))
    }
}
