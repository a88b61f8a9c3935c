//! Reclaims the blocks that nothing needs any more.

use std::time::Duration;

use anabranch_catalog::Catalog;
use anabranch_nodes::ReplicaName;
use async_trait::async_trait;
use futures::future::try_join_all;
use tokio::time::{Instant, timeout};

use super::{About, Job, Scope, Step};
use crate::pool::Member;
use crate::{Engine, Result};

const BATCH: usize = 256;
/// A node that takes longer is left to finish by itself, and asked again.
const PATIENCE: Duration = Duration::from_secs(30);

pub(super) struct Collect;

#[async_trait]
impl Job for Collect {
    fn about(&self) -> About {
        About {
            name: "collect",
            description: "Frees the space of deleted and overwritten objects",
            scope: Scope::OneGateway,
        }
    }

    async fn step(&mut self, engine: &Engine, catalog: &Catalog) -> Result<Step> {
        let (started, view) = (Instant::now(), engine.0.pool.view());
        let collected = catalog.collect(BATCH).await?;
        let deleted: usize =
            try_join_all(view.up().map(|member| engine.delete_due(catalog, member))).await?.iter().sum();
        Ok(match collected + deleted {
            0 => Step::idle(Duration::from_secs(1)),
            _ => Step::paced(engine, started.elapsed() / 3, "Deleting replicas".into()),
        })
    }
}

impl Engine {
    /// Has a node delete a batch of what the catalog has let go, and returns how many replicas that was.
    pub(super) async fn delete_due(&self, catalog: &Catalog, member: &Member) -> Result<usize> {
        let due = catalog.due_removals(member.id, BATCH).await?;
        let names: Vec<_> =
            due.iter().map(|due| ReplicaName { block: due.block, generation: due.generation }).collect();
        let delete = async { member.call(member.store()?.delete(&names)).await };
        if names.is_empty() || timeout(PATIENCE, delete).await != Ok(Ok(())) {
            return Ok(0);
        }
        catalog.finish_removals(member.id, due).await?;
        self.0.counts.deleted_replicas.add(names.len() as u64);
        Ok(names.len())
    }
}
