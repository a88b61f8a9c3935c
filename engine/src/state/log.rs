//! What the parts of the commit log share.

use std::collections::BTreeMap;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64};

use anabranch_catalog::NodeId;
use anabranch_nodes::log::Segment;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

#[derive(Default)]
pub(crate) struct LogBoard {
    /// The file system that the catalog is on, as nodes name theirs.
    pub home_device: OnceLock<String>,
    /// The nodes that get each record, the fastest first.
    pub holders: Mutex<Vec<NodeId>>,
    /// Whether a holder has yet to get a record.
    pub lags: watch::Sender<bool>,
    /// Asks for new segments.
    pub closing: Notify,
    /// What each node had when it was last asked. Held while the log is looked after.
    pub listings: tokio::sync::Mutex<BTreeMap<NodeId, Vec<Segment>>>,
    /// Has the nodes listed at once.
    pub is_in_doubt: AtomicBool,
    /// Set while records since the newest snapshot have too few copies.
    pub is_thin: AtomicBool,
    /// The snapshot after which records are on no node that answers, if that is so.
    pub hole_after: Mutex<Option<i64>>,
    /// Why the last record failed, if it did.
    pub failure: Mutex<Option<String>>,
    pub failures: AtomicU64,
}
