//! The log of what the system decided, and why.

use serde::Serialize;

use crate::{Decision, Engine, Result};

/// Entries that wait for the catalog. Beyond that the oldest go.
const UNSAVED_LIMIT: usize = 500;

tokio::task_local! {
    static ACTOR: String;
}

/// Does `work` in someone's name, which the logs then give.
pub async fn acting<T>(who: String, work: impl Future<Output = T>) -> T {
    ACTOR.scope(who, work).await
}

/// In whose name this task works.
pub fn actor() -> Option<String> {
    ACTOR.try_with(String::clone).ok()
}

impl Engine {
    /// Newest first, from all gateways.
    pub async fn decisions(&self) -> Result<Vec<Decision>> {
        let mut decisions: Vec<_> = self.0.journal.0.lock().iter().rev().cloned().collect();
        decisions.extend(self.0.catalog.decisions().await?);
        Ok(decisions)
    }

    pub fn decided(&self, by: &str, summary: String, inputs: impl Serialize) {
        tracing::debug!(by, "{summary}");
        let inputs = serde_json::to_value(inputs).unwrap_or_default();
        let mut unsaved = self.0.journal.0.lock();
        if unsaved.len() == UNSAVED_LIMIT {
            unsaved.pop_front();
        }
        unsaved.push_back(Decision { time_ms: self.now().0, by: by.into(), who: actor(), summary, inputs });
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
