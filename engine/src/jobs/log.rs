//! When the commit log is looked after.

use std::sync::atomic::Ordering;
use std::time::Duration;

use anabranch_catalog::{Catalog, LogState, NodeId, Timestamp};
use async_trait::async_trait;
use tokio::time::Instant;

use super::job::{About, Job, Scope, Step};
use crate::log::keep::LOG_JOB;
use crate::pool::member::Presence;
use crate::{Engine, Result};

const POLL: Duration = Duration::from_secs(1);
/// The time between two listings of the nodes while records are added or lack copies, and while all is still.
const WHILE_ACTIVE: Duration = Duration::from_secs(10);
const WHILE_IDLE: Duration = Duration::from_mins(5);

#[derive(Default)]
pub(crate) struct KeepLog {
    /// The state at the last step, whose records have had time to reach every holder.
    settled: Option<LogState>,
    /// When the last round ended, with the sequence number and the circumstances that it began with.
    done: Option<(Instant, u64, Circumstances)>,
}

/// A change of these calls for a round at once: the newest snapshot, and how each node stands.
type Circumstances = (Option<i64>, Vec<(NodeId, Timestamp, bool)>);

#[async_trait]
impl Job for KeepLog {
    fn about(&self) -> About {
        About {
            name: LOG_JOB,
            description: "Keeps three copies of the commit log, and trims it",
            scope: Scope::OneGateway,
        }
    }

    async fn step(&mut self, engine: &Engine, catalog: &Catalog) -> Result<Step> {
        engine.introduce_nodes().await?;
        let (started, board, view) = (Instant::now(), &engine.0.log, engine.0.pool.view());
        let Some(settled) = std::mem::replace(&mut self.settled, catalog.log_state().await?) else {
            return Ok(Step::idle(POLL));
        };
        let nodes = view.members.values().map(|member| {
            let is_foreign = matches!(member.presence(), Presence::Foreign(_));
            let is_known = !is_foreign && !view.cluster.strangers.contains(&member.id);
            (member.id, member.returned(), member.counts_for(&member.record().tier) && is_known)
        });
        let now = (catalog.snapshot().await?.map(|snapshot| snapshot.id), nodes.collect());
        let is_due = self.done.as_ref().is_none_or(|(at, sequence, before)| {
            let is_active = *sequence != settled.last.sequence || board.is_thin.load(Ordering::Relaxed);
            *before != now || at.elapsed() >= if is_active { WHILE_ACTIVE } else { WHILE_IDLE }
        });
        if board.is_in_doubt.swap(false, Ordering::Relaxed) || is_due {
            self.done = None;
            if engine.keep_log(&settled).await? {
                return Ok(Step::paced(engine, started.elapsed() / 3, "Copying the commit log".into()));
            }
            self.done = Some((Instant::now(), settled.last.sequence, now));
        }
        Ok(Step::idle(POLL))
    }
}
