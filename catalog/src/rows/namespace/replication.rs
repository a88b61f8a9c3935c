//! A bucket's rules for replication, and how far each version has come.

use crc_fast::CrcAlgorithm;
use serde::{Deserialize, Serialize};

use super::rules::Filter;

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Replication {
    /// As its owner wrote it. It ends in the name of a site.
    pub role: String,
    /// The name of the bucket there.
    pub destination: String,
    pub rules: Vec<ReplicationRule>,
    /// Stands for the site's address and the bucket there. The catalog sets it.
    pub place: i64,
}

/// What is `None` was not said.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct ReplicationRule {
    pub id: String,
    pub enabled: bool,
    pub priority: Option<i32>,
    pub filter: Filter,
    pub delete_markers: Option<bool>,
    /// Whether it applies to versions from before it, as it does by default.
    pub existing: Option<bool>,
    /// The storage class there.
    pub class: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Replicated {
    pub state: ReplicationState,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub copy: Option<RemoteCopy>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum ReplicationState {
    /// It has no copy yet, or has changed since.
    Pending,
    Completed,
    Failed,
    /// It has come from another site, and goes to none.
    Replica,
    /// A lifecycle rule made this delete marker.
    Exempt,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct RemoteCopy {
    /// The [`Replication::place`] at which it was last seen, or 0 if it has been missed there.
    pub at: i64,
    /// Its version id there.
    pub version: String,
}

impl Replication {
    pub fn site(&self) -> &str {
        self.role.rsplit(['/', ':']).next().unwrap_or_default()
    }

    pub(crate) fn set_place(&mut self, url: &str) {
        let place = format!("{url}/{}", self.destination);
        self.place = crc_fast::checksum(CrcAlgorithm::Crc64Nvme, place.as_bytes()) as i64 | 1;
    }
}

impl From<ReplicationState> for Replicated {
    fn from(state: ReplicationState) -> Self {
        Self { state, copy: None }
    }
}
