//! How the commit log stands.

use std::sync::atomic::Ordering;

use anabranch_catalog::Shortfall;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::problem::Problem;
use super::problem::Severity::{Critical, Notice, Warning};
use crate::log::protection::Protection;
use crate::pool::view::View;
use crate::{Engine, Result};

const RISK: &str = "losing the gateway's disk would lose the changes since the last snapshot";
const ADD_HOLDER: &str = "Add or bring back a directory or a node server, or upgrade one.";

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
            Protection::Short(Shortfall::Full) => (LogCondition::Blocked, failure, 0),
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

impl LogReport {
    /// That a blocked log fails writes is said elsewhere. `is_wanted` is the setting.
    pub(crate) fn problem(&self, is_wanted: bool, is_damaged: bool, view: &View) -> Option<Problem> {
        let own = view.members.values().filter(|member| !member.is_metered()).count();
        let (severity, message, remedy) = match (self.state, &self.reason, &self.holders[..]) {
            (LogCondition::Off, Some(reason), _) => (
                if is_wanted { Warning } else { Notice },
                format!("The commit log is off, so {RISK}: {reason}."),
                if is_wanted { ADD_HOLDER } else { "To close that gap, remove the setting and restart." },
            ),
            (LogCondition::AwaitingSnapshot, ..) => (
                Warning,
                format!("The commit log has no snapshot to continue yet, so {RISK}."),
                match is_damaged {
                    true => "None is taken until the damage to the catalog has been dealt with.",
                    false => "Wait for the snapshot job, which takes one as soon as it can.",
                },
            ),
            (LogCondition::On, Some(reason), _) => (
                Critical,
                format!("The last commit failed, because too few nodes took its record: {reason}."),
                "Check the nodes' disks, and free space on them. If deletes are refused too, and nothing \
                 else can go, set `commit_log = false` until there is room.",
            ),
            (LogCondition::On, ..) if self.short_of_copies => (
                Warning,
                "Part of the commit log is short of copies.".into(),
                "The log job makes them by itself while enough nodes are up and have room.",
            ),
            (LogCondition::On, _, [only]) if view.members.len() > 1 => (
                if own > 1 { Warning } else { Notice },
                format!("The commit log is only on node {only}; without that node, {RISK}."),
                ADD_HOLDER,
            ),
            _ => return None,
        };
        Some(Problem { severity, message, remedy: remedy.into() })
    }
}
