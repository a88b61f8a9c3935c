//! The decisions that have yet to be saved.

use std::collections::VecDeque;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Decision {
    /// Milliseconds since the epoch.
    pub time_ms: i64,
    /// The job or controller that decided.
    pub by: String,
    /// Who asked for it, if it came through the admin port.
    #[serde(default)]
    pub who: Option<String>,
    pub summary: String,
    /// The figures behind it. Their fields are for people, and may change.
    pub inputs: serde_json::Value,
}

#[derive(Default)]
pub(crate) struct Journal(pub Mutex<VecDeque<Decision>>);
