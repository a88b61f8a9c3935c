//! Brings queued blocks to their replica count: makes new copies, and only then drops those that are damaged,
//! surplus or on a node that is leaving.
//!
//! A copy that was begun and never acknowledged is made again even if it reads back whole: its fsync may have failed.

use std::time::Duration;

use anabranch_catalog::{BlockId, Catalog};
use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::Instant;

use super::job::{About, Job, Scope, Step};
use super::replicas::{Filled, REPAIR, fill_up};
use crate::{Engine, Error, Result};

const BATCH: usize = 32;
const AT_ONCE: usize = 4;
/// When a block is tried again after a passing failure, and when only a change among the nodes can help. Such a
/// change makes all of them due at once.
const SOON: Duration = Duration::from_secs(10);
const LATER: Duration = Duration::from_secs(600);

pub(crate) struct Repair;

#[async_trait]
impl Job for Repair {
    fn about(&self) -> About {
        About {
            name: REPAIR,
            description: "Rebuilds missing and damaged replicas, and drops surplus ones",
            scope: Scope::OneGateway,
        }
    }

    async fn step(&mut self, engine: &Engine, catalog: &Catalog) -> Result<Step> {
        if std::mem::take(&mut *engine.0.board.nodes_changed.lock()) {
            catalog.hasten_repairs().await?;
        }
        let (started, due) = (Instant::now(), catalog.due_repairs(BATCH).await?);
        if due.is_empty() {
            return Ok(Step::idle(Duration::from_millis(500)));
        }
        let is_urgent = due.iter().any(|repair| repair.copies <= 1);
        let repairs = stream::iter(due).map(|repair| async move {
            let retry = match reconcile(engine, catalog, repair.block).await {
                Ok(retry) => retry,
                Err(error @ Error::Catalog(_)) => return Err(error),
                Err(error) => {
                    tracing::debug!(%error, "a repair is put off");
                    Some(if matches!(error, Error::Damaged(_) | Error::Full) { LATER } else { SOON })
                }
            };
            Ok(catalog.finish_repair(repair, retry.map(|retry| engine.now() + retry)).await?)
        });
        repairs.buffer_unordered(AT_ONCE).try_collect::<()>().await?;
        // The nodes' gates hold repair back too, so it rests less than a scrub does.
        let worked = if is_urgent { Duration::ZERO } else { started.elapsed().min(SOON) / 3 };
        Ok(Step::paced(engine, worked, "Bringing blocks to their replica count".into()))
    }
}

/// Returns when to try again, if the block is not yet as it should be.
async fn reconcile(engine: &Engine, catalog: &Catalog, id: BlockId) -> Result<Option<Duration>> {
    let Some(working) = engine.0.board.work_on(id) else { return Ok(Some(SOON)) };
    let Some(mut block) = catalog.blocks(vec![id]).await?.pop() else { return Ok(None) };
    if let Some(stripe) = block.stripe() {
        drop(working);
        return engine.mend_stripe(catalog, stripe).await.map(|()| None);
    }
    let wanted = engine.wanted(&block);
    let Filled { sorted, fresh, was_refused } = fill_up(engine, catalog, &mut block, wanted).await?;
    let promoted: Vec<_> = sorted.keepers.iter().filter(|keeper| keeper.spare).copied().collect();
    if !promoted.is_empty() {
        catalog.promote_replicas(id, promoted).await?;
    }
    let is_done = sorted.going.is_empty()
        || engine.retire(catalog, &block, &sorted.going, &sorted.keepers, &fresh).await?;
    let spreading = (!sorted.unused_zones.is_empty()).then_some(if was_refused { SOON } else { LATER });
    Ok((!is_done).then_some(SOON).or(spreading))
}
