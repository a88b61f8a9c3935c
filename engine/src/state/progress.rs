//! How far long work has come.

use std::collections::BTreeMap;

use anabranch_catalog::{NodeId, Timestamp};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Progress {
    pub done: u64,
    /// It grows if more work turns up.
    pub total: u64,
    pub unit: ProgressUnit,
    /// At the pace of the last minutes. `None` while the work is paused, fails, or comes no nearer to its end.
    pub seconds_left: Option<u64>,
    /// Whether the work may end short of `total`, and so sooner than `seconds_left`.
    pub at_most: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum ProgressUnit {
    Bytes,
    Blocks,
    Replicas,
}

/// All long work, as the gateway that runs it last saw it.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Reading {
    pub taken: Option<Timestamp>,
    pub jobs: BTreeMap<String, Progress>,
    pub drains: BTreeMap<NodeId, Progress>,
}

impl Progress {
    /// From 0 to 1.
    pub fn share(&self) -> f64 {
        self.done as f64 / self.total.max(1) as f64
    }

    /// Of two pieces of work that go on side by side.
    pub(crate) fn beside(self, other: Self) -> Self {
        Self {
            done: self.done.saturating_add(other.done),
            total: self.total.saturating_add(other.total),
            seconds_left: self.seconds_left.zip(other.seconds_left).map(|(one, other)| one.max(other)),
            ..self
        }
    }

    pub(crate) fn untimed_if(self, stands: bool) -> Self {
        Self { seconds_left: self.seconds_left.filter(|_| !stands), ..self }
    }
}
