//! The validated settings that the storage layers consume.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// The tier of a node that names none, and the storage class of an object that names none.
pub const STANDARD_TIER: &str = "STANDARD";
/// The account whose key comes from the environment or the data directory.
pub const ROOT_ACCOUNT: &str = "root";
pub const MOST_REPLICAS: u8 = 16;

/// A storage node as the operator describes it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct NodeSpec {
    pub name: String,
    /// An absolute directory path, or a URL.
    pub location: String,
    /// `None` makes the node a zone of its own.
    pub zone: Option<String>,
    pub tier: String,
    /// The most bytes to store there. `None` leaves the limit to the disk.
    pub capacity: Option<u64>,
    /// Endpoint, credentials and the like, for a cloud bucket.
    pub options: BTreeMap<String, Secret>,
}

/// An account and its first access key.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct AccountSpec {
    pub name: String,
    /// The canonical user id. `None` derives one from the name.
    pub id: Option<String>,
    pub email: Option<String>,
    pub sla: Option<String>,
    pub access_key: String,
    pub secret_key: Secret,
    /// Whether the gateway made the key up, so that no other gateway has it in its settings.
    pub generated: bool,
}

/// An SLA profile. An objective that is `None` is never missed.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ProfileSpec {
    pub name: String,
    /// Higher goes first. Requests that name no profile have that of `standard`, or else 0.
    pub priority: i32,
    /// Bytes a second.
    pub read_rate: Option<u64>,
    /// Bytes a second.
    pub write_rate: Option<u64>,
    /// To the first byte.
    pub read_latency: Option<Duration>,
    pub write_latency: Option<Duration>,
    /// Missed objectives in one period that are tolerated.
    pub alert_limit: u32,
}

/// The longest that a block can be asked to go unread before it is coded.
pub const LONGEST_CODE_AFTER: Duration = Duration::from_hours(24 * 3650);

/// How the engine stores, keeps and moves data.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Tuning {
    /// Copies of each block in the standard tier. `None` follows the number of nodes, up to 3.
    pub replicas: Option<u8>,
    /// The fewest copies with which a write is acknowledged while nodes are away. `None` leaves it as it is.
    pub min_copies: Option<u8>,
    /// Whether cool blocks are erasure coded, and how long they must have gone unread. `None` leaves it as it is.
    pub erasure: Option<Erasure>,
    pub code_after: Option<Duration>,
    /// Whether nodes may share a file system without a warning.
    pub allow_shared_disks: bool,
    /// Bytes that all transfers together may hold in memory.
    pub memory_budget: u64,
    /// Bytes a second that the gateway's own link carries. An upload uses only as many nodes as it can feed.
    pub link_rate: Option<u64>,
    /// How long the blocks of a deleted object stay on the nodes.
    pub grace_period: Duration,
    /// How long a node may be away before its replicas are rebuilt elsewhere.
    pub replace_after: Duration,
    /// Whether each commit of a SQLite catalog is logged on the nodes before it counts.
    pub commit_log: bool,
    /// Whether nodes may keep new replicas in shared files.
    pub packs: bool,
    /// The least time between two snapshots of a changing SQLite catalog.
    pub snapshot_interval: Duration,
    /// Whether one is taken that often even while the commit log has the changes.
    pub snapshots_by_time: bool,
    /// How often a snapshot also goes to nodes that are buckets.
    pub bucket_snapshot_interval: Duration,
    /// The forecast's period.
    pub forecast_period: Duration,
    /// How often loads are held against their targets.
    pub rebalance_period: Duration,
    /// Constraints on the goodness weights, such as `write <= read`. Empty means the defaults.
    pub weight_orderings: Vec<String>,
    pub profiles: Vec<ProfileSpec>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Erasure {
    /// Blocks that have cooled are coded, where the nodes allow it.
    Auto,
    /// Every block has replicas.
    Off,
}

impl std::str::FromStr for Erasure {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text {
            "auto" => Ok(Self::Auto),
            "off" => Ok(Self::Off),
            _ => Err("must be \"auto\" or \"off\"".into()),
        }
    }
}

impl std::fmt::Display for Erasure {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(if *self == Self::Auto { "auto" } else { "off" })
    }
}

/// A credential. It never shows in `Debug` output.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Secret(String);

/// The key that wraps every other secret in the catalog.
#[derive(Clone, PartialEq, Eq)]
pub struct MasterKey {
    pub bytes: [u8; 32],
    /// Whether the operator gave it, and so holds a copy outside the data directory.
    pub supplied: bool,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            replicas: None,
            min_copies: None,
            erasure: None,
            code_after: None,
            allow_shared_disks: false,
            memory_budget: 256 << 20,
            link_rate: None,
            grace_period: Duration::from_secs(120),
            replace_after: Duration::from_secs(600),
            commit_log: true,
            packs: true,
            snapshot_interval: Duration::from_secs(60),
            snapshots_by_time: false,
            bucket_snapshot_interval: Duration::from_mins(15),
            forecast_period: Duration::from_secs(600),
            rebalance_period: Duration::from_secs(30),
            weight_orderings: Vec::new(),
            profiles: Vec::new(),
        }
    }
}

impl Secret {
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

impl fmt::Debug for MasterKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MasterKey").field("supplied", &self.supplied).finish_non_exhaustive()
    }
}

/// An address that buckets may send their events to.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct WebhookSpec {
    pub name: String,
    pub url: String,
    /// Sent as a bearer token.
    pub token: Option<Secret>,
    /// What each call is signed with.
    pub secret: Option<Secret>,
    /// PEM certificates to trust in place of the system's.
    pub ca: Option<String>,
    /// Those whose buckets may name it. `None` for all.
    pub accounts: Option<Vec<String>>,
    pub backlog_limit: Option<u64>,
}

/// Another S3 server that buckets may be replicated to.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SiteSpec {
    pub name: String,
    pub url: String,
    pub access_key: String,
    pub secret_key: Secret,
    pub region: Option<String>,
    pub ca: Option<String>,
    /// Those whose buckets may name it. `None` for root alone.
    pub accounts: Option<Vec<String>>,
    /// The only buckets there that may be written to.
    pub buckets: Option<Vec<String>>,
    /// The most bytes a second.
    pub rate: Option<u64>,
    pub backlog_limit: Option<u64>,
}
