//! What a restore is asked to do, and what it has done.

use std::path::PathBuf;
use std::sync::Arc;

use anabranch_catalog as catalog;
use anabranch_catalog::Timestamp;
use anabranch_config::{MasterKey, NodeSpec};
use anabranch_nodes::Connect;

/// The damage of a catalog whose rows differ from those of the lost one.
pub(crate) const RESTORED_ROT: &str = "a row that had rotted was changed, and so was restored as it was";

pub struct Restore {
    /// Where the catalog is to be. It must not exist.
    pub catalog_file: PathBuf,
    pub options: catalog::Options,
    pub connector: Arc<dyn Connect>,
    /// Some or all of the cluster's nodes. Their locations replace the recorded ones, and the others are looked for
    /// where the snapshot has them.
    pub nodes: Vec<NodeSpec>,
    /// If it was not supplied and is not the cluster's, it becomes the cluster's.
    pub master_key: MasterKey,
    /// Go on without the cluster's master key although objects are encrypted under it.
    pub abandon_encrypted: bool,
    /// Go on although later writes exist, or may.
    pub accept_lost_writes: bool,
    /// The id of the snapshot to restore, if not the newest.
    pub snapshot: Option<i64>,
    /// Restore the snapshot as it is, and replay nothing.
    pub without_log: bool,
    /// Is told each step, with how much of it is done and how much there is. Both are 0 where that is not known.
    pub progress: Arc<dyn Fn(RestoreStep, u64, u64) + Send + Sync>,
    pub seed: u128,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RestoreStep {
    /// In bytes of the snapshot.
    Downloading,
    /// In records of the commit log.
    Replaying,
    Checking,
    /// In replicas that the nodes have listed.
    Listing,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Restored {
    /// The moment to which the catalog has returned.
    pub taken: Timestamp,
    /// Records of the commit log that were applied to the snapshot.
    pub replayed: u64,
    /// Whether the commit log was off at some time after `taken`, or was left out.
    pub log_was_off: bool,
    /// Whether the rows differ from those of the catalog that wrote the log, as they do if that had rotted. The new
    /// one then counts as damaged.
    pub differs_from_lost: bool,
    pub buckets: usize,
    pub objects: u64,
    /// Replicas that the snapshot does not know. They are kept until an operator gives them up.
    pub quarantined: u64,
    /// Nodes that did not answer. What they hold is taken in when they do.
    pub unreachable: Vec<String>,
    /// The locations of nodes that were not named, and answered where the snapshot has them.
    pub unnamed: Vec<String>,
    /// Blocks of objects that none of the other nodes lists.
    pub missing_blocks: u64,
    /// Objects that are encrypted under a master key that was given up.
    pub locked_out: u64,
    /// Why this may not be the newest state.
    pub doubt: Option<String>,
    /// Set if the master key is new: the access keys that were lost with the old one.
    pub dropped_keys: Option<u64>,
}
