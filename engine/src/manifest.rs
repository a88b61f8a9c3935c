//! The note on each node that says which blocks hold the newest catalog snapshot.

use anabranch_catalog::{BlockId, Timestamp};
use serde::{Deserialize, Serialize};

pub(crate) const MANIFEST_FORMAT: u32 = 1;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Manifest {
    pub format: u32,
    pub cluster: String,
    pub id: i64,
    pub taken: Timestamp,
    /// Of the SQLite file, in hex.
    pub sha256: String,
    /// The data key, wrapped by the master key, if the snapshot is encrypted.
    pub key: Option<String>,
    /// In order, with their lengths.
    pub blocks: Vec<(BlockId, u64)>,
}
