//! The log of what the system decided, and why.

use std::collections::VecDeque;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Engine, Result};

/// Entries that wait for the catalog. Beyond that the oldest go.
const UNSAVED_LIMIT: usize = 500;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Decision {
    /// Milliseconds since the epoch.
    pub time_ms: i64,
    /// The job or controller that decided.
    pub by: String,
    pub summary: String,
    /// The figures behind it. Their fields are for people, and may change.
    pub inputs: serde_json::Value,
}

#[derive(Default)]
pub(crate) struct Journal(Mutex<VecDeque<Decision>>);

impl Engine {
    /// Newest first, from all gateways.
    pub async fn decisions(&self) -> Result<Vec<Decision>> {
        let mut decisions: Vec<_> = self.0.journal.0.lock().iter().rev().cloned().collect();
        decisions.extend(self.0.catalog.decisions().await?);
        Ok(decisions)
    }

    pub(crate) fn decided(&self, by: &str, summary: String, inputs: impl Serialize) {
        tracing::debug!(by, "{summary}");
        let inputs = serde_json::to_value(inputs).unwrap_or_default();
        let mut unsaved = self.0.journal.0.lock();
        if unsaved.len() == UNSAVED_LIMIT {
            unsaved.pop_front();
        }
        unsaved.push_back(Decision { time_ms: self.now().0, by: by.into(), summary, inputs });
    }

    pub(crate) async fn save_decisions(&self) -> Result<()> {
        let unsaved = Vec::from(std::mem::take(&mut *self.0.journal.0.lock()));
        if !unsaved.is_empty() {
            self.0.catalog.log_decisions(&unsaved).await?;
        }
        Ok(())
    }
}

/// A size or a rate's numerator, as an operator reads it.
pub(crate) fn amount(bytes: f64) -> String {
    bytesize::ByteSize(bytes as u64).display().si().to_string()
}
