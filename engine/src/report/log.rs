//! How the commit log stands.

use std::sync::atomic::Ordering;

use anabranch_catalog::Shortfall;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::log::protection::Protection;
use crate::{Engine, Result};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct LogReport {
    pub state: LogCondition,
    /// Why it is off or blocked, or why its last record failed.
    pub reason: Option<String>,
    /// The nodes that get each record, the fastest first.
    pub holders: Vec<String>,
    /// The number of the last record.
    pub sequence: u64,
    /// What a restore would replay.
    pub bytes_since_snapshot: u64,
    /// Whether some of that has fewer copies than the nodes that are up could keep.
    pub short_of_copies: bool,
    /// Records that too few nodes took, since the gateway started.
    pub failures: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum LogCondition {
    /// The nodes have every acknowledged write.
    On,
    /// A restore cannot use the log until the next snapshot is stored.
    AwaitingSnapshot,
    /// Writes are refused, since too few nodes take the log.
    Blocked,
    /// Writes are acknowledged without it.
    Off,
}

impl Engine {
    /// `None` with PostgreSQL.
    pub(crate) async fn log_report(&self) -> Result<Option<LogReport>> {
        let (Some(protection), board, view) = (self.protection().await?, &self.0.log, self.0.pool.view())
        else {
            return Ok(None);
        };
        let sequence = self.0.catalog.log_state().await?.unwrap_or_default().last.sequence;
        let failure = board.failure.lock().clone();
        let (state, reason, bytes_since_snapshot) = match protection {
            Protection::Whole(last, now) => {
                (LogCondition::On, failure, now.bytes.saturating_sub(last.log_bytes))
            }
            Protection::Unanchored => (LogCondition::AwaitingSnapshot, failure, 0),
            Protection::Short(Shortfall::Blocked(reason)) => (LogCondition::Blocked, Some(reason), 0),
            Protection::Short(Shortfall::Off(reason)) => (LogCondition::Off, Some(reason), 0),
        };
        let mut holders = board.holders.lock().clone();
        holders.retain(|node| state != LogCondition::Off && view.up().any(|member| member.id == *node));
        Ok(Some(LogReport {
            state,
            reason,
            holders: holders.into_iter().map(|node| view.name_of(node)).collect(),
            sequence,
            bytes_since_snapshot,
            short_of_copies: board.is_thin.load(Ordering::Relaxed),
            failures: board.failures.load(Ordering::Relaxed),
        }))
    }
}
