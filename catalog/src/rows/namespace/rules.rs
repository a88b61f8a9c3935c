//! A bucket's lifecycle rules, as they are stored.

use serde::{Deserialize, Serialize};

use super::tags::Tags;
use crate::Timestamp;

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct LifecycleRule {
    pub id: String,
    pub enabled: bool,
    pub filter: Filter,
    pub expiry: Option<Due>,
    /// Removes a delete marker that has no version left behind it.
    pub expire_markers: bool,
    /// Whether the rule says in so many words that it leaves such markers.
    pub spares_markers: bool,
    /// Each with the tier to move to.
    pub transitions: Vec<(Due, String)>,
    pub noncurrent_expiry: Option<Noncurrent>,
    pub noncurrent_transitions: Vec<(Noncurrent, String)>,
    pub abort_after_days: Option<u32>,
}

/// Every part that is set must hold.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Filter {
    pub prefix: Option<String>,
    pub tags: Tags,
    pub larger_than: Option<u64>,
    pub smaller_than: Option<u64>,
    /// Whether the prefix was given in the older form, outside a `Filter` element.
    pub bare_prefix: bool,
    /// Whether its parts were given inside `And`, which only several of them need.
    pub wrapped: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Due {
    Days(u32),
    Date(Timestamp),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Noncurrent {
    /// Counted from when the version was superseded.
    pub days: u32,
    /// So many of the newest noncurrent versions are spared.
    pub keep: Option<u32>,
}
