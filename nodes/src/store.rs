//! The interface that every kind of node offers.

use std::collections::BTreeSet;
use std::fmt;
use std::ops::Range;
use std::str::FromStr;
use std::sync::Arc;

use anabranch_config::NodeSpec;
use async_trait::async_trait;
use bytes::Bytes;
use futures::TryStreamExt;
use futures::stream::BoxStream;
use serde::{Deserialize, Serialize};

use crate::block::BlockCheck;
use crate::format::identity::FIRST_FORMAT;
use crate::log::{LogListing, Segment, SegmentName};
use crate::{BlockId, Identity, StoreError};

/// The capability of a store that itself refuses every write and delete of a lower epoch than its own. Any other
/// store has its epoch read before each delete and each note, which leaves a moment in between.
pub const FENCE: &str = "fence";

/// Stored bytes as they arrive, unverified. Dropping the stream cancels the fetch.
pub type ByteStream = BoxStream<'static, Result<Bytes, StoreError>>;

/// Immutable replicas by name, and a few small notes that can be replaced.
///
/// A store has no timeouts of its own: callers drop the calls that they give up on. Replica
/// operations fail with [`StoreError::WrongNode`] while the store lacks its [`Note::Identity`], and
/// changes with [`StoreError::Superseded`] once that has a higher epoch than the caller's.
#[async_trait]
pub trait BlockStore: Send + Sync + 'static {
    /// Stores an encoded block. It is durable once this returns, and never listed in part.
    async fn put(&self, replica: ReplicaName, block: Bytes) -> Result<(), StoreError>;

    /// Streams a range of the stored bytes. The stream ends early where the replica does.
    async fn get(&self, replica: ReplicaName, range: Range<u64>) -> Result<ByteStream, StoreError>;

    /// Removes replicas. One that is absent already is no error.
    async fn delete(&self, replicas: &[ReplicaName]) -> Result<(), StoreError>;

    /// The next `limit` replicas in name order. Fewer than `limit` means that there are no more.
    async fn list(&self, after: Option<ReplicaName>, limit: usize) -> Result<Vec<Listed>, StoreError>;

    /// Checks every frame of a replica, as near to the data as the back end allows.
    async fn verify(&self, replica: ReplicaName) -> Result<(), StoreError> {
        let mut check = BlockCheck::new(replica.block);
        let mut stored = self.get(replica, 0..u64::MAX).await?;
        while let Some(bytes) = stored.try_next().await? {
            check.push(bytes)?;
        }
        Ok(check.finish()?)
    }

    async fn read_note(&self, note: Note) -> Result<Option<Bytes>, StoreError>;

    /// Replaces a note, atomically and durably. Writing [`Note::Identity`] makes an empty store a
    /// node; no other note can be written before it. Notes do not count against the capacity.
    async fn write_note(&self, note: Note, content: Bytes) -> Result<(), StoreError>;

    /// Adds bytes to a segment of the commit log that is `offset` bytes long, or makes one. They are durable once
    /// this returns, and do not count against the capacity. A caller in a lower `term` than a segment of its epoch
    /// has is refused as superseded.
    async fn append_log(
        &self,
        _term: u64,
        _segment: SegmentName,
        _offset: u64,
        _content: Bytes,
    ) -> Result<(), StoreError> {
        Err(holds_no_log())
    }

    /// `None` if the store cannot hold the log.
    async fn list_log(&self) -> Result<Option<LogListing>, StoreError> {
        Ok(None)
    }

    /// Up to [`MOST_AT_ONCE`](crate::log::MOST_AT_ONCE) bytes of a segment, and fewer only where it ends.
    async fn read_log(&self, _segment: SegmentName, _offset: u64) -> Result<Bytes, StoreError> {
        Err(holds_no_log())
    }

    /// Removes those of the segments that have not grown since they were listed.
    async fn trim_log(&self, _segments: &[Segment]) -> Result<(), StoreError> {
        Err(holds_no_log())
    }

    /// Cheap enough to call every second.
    async fn status(&self) -> Result<NodeStatus, StoreError>;

    /// Whether requests and egress cost money, so that probes and scrubs must be frugal.
    fn is_metered(&self) -> bool {
        false
    }
}

fn holds_no_log() -> StoreError {
    StoreError::Unavailable("it cannot hold the commit log".into())
}

/// Opens the store at a node's location.
#[async_trait]
pub trait Connect: Send + Sync + 'static {
    /// Succeeds without the node being reachable. `expected` is who the caller takes the node to
    /// be; a node server that is another one refuses replica operations. With `None` any will do.
    async fn connect(
        &self,
        spec: &NodeSpec,
        expected: Option<&Identity>,
    ) -> Result<Arc<dyn BlockStore>, StoreError>;
}

/// One copy of a block. Each copy made after the first write has a fresh generation, so a late
/// delete cannot hit a replica made since. Its text form sorts as the value does.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ReplicaName {
    pub block: BlockId,
    pub generation: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listed {
    pub replica: ReplicaName,
    /// Stored bytes, with header and checksums.
    pub size: u64,
    /// Sorts as the replicas lie on the disk, where the store knows that.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub position: Option<u64>,
}

/// The small files that a node keeps beside its replicas.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Note {
    /// An [`Identity`] as JSON.
    Identity,
    /// How far the catalog had got.
    Progress,
    /// The blocks that make up the newest catalog snapshot.
    Snapshot,
    /// Filler whose transfer is timed.
    Probe,
}

/// A field that a node server of an earlier release does not send has its default.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct NodeStatus {
    /// The newest format that the store knows.
    pub format: u32,
    /// What it can do beyond the first release, such as [`FENCE`].
    pub capabilities: BTreeSet<String>,
    /// The file system that it is on.
    pub device: Option<Device>,
    /// As stored now; `None` for an empty or unmounted disk.
    pub identity: Option<Identity>,
    /// Size and free bytes of the disk, as far as a stated capacity allows. `None` where the back
    /// end cannot tell; the gateway then counts what it has stored against the stated capacity.
    pub capacity: Option<u64>,
    pub free: Option<u64>,
    /// From 0 to 1.
    pub cpu_idle: Option<f64>,
    /// From 0 to 1.
    pub io_busy: Option<f64>,
    /// What a recent read has cost the device beyond its bytes, on average over those that the cache served too.
    pub positioning_seconds: Option<f64>,
    /// Whether the device takes as long to reach a place, or to sync, as a spinning disk does.
    pub spins: bool,
    /// `None` for a store that cannot have any.
    pub packs: Option<PackUsage>,
}

/// The files that a node's small replicas share.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct PackUsage {
    pub files: u64,
    /// Those that may hold replicas which the node cannot find.
    pub damaged_files: u64,
    pub replicas: u64,
    pub bytes: u64,
    /// Room that the files take and no replica needs.
    pub reclaimable_bytes: u64,
}

/// A whole file system, whatever capacity is stated for the stores on it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Device {
    /// Equal for stores on one file system of one running machine.
    pub id: String,
    pub capacity: u64,
    pub free: u64,
}

impl Default for NodeStatus {
    fn default() -> Self {
        Self {
            format: FIRST_FORMAT,
            capabilities: BTreeSet::new(),
            device: None,
            identity: None,
            capacity: None,
            free: None,
            cpu_idle: None,
            io_busy: None,
            positioning_seconds: None,
            spins: false,
            packs: None,
        }
    }
}

impl Note {
    pub const ALL: [Self; 4] = [Self::Identity, Self::Progress, Self::Snapshot, Self::Probe];

    pub fn file_name(self) -> &'static str {
        match self {
            Self::Identity => "identity.json",
            Self::Progress => "progress.json",
            Self::Snapshot => "snapshot.json",
            Self::Probe => "probe.bin",
        }
    }
}

impl fmt::Display for ReplicaName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{:016x}", self.block, self.generation)
    }
}

impl FromStr for ReplicaName {
    type Err = &'static str;

    /// Takes only the exact text that `Display` gives, so that a replica has one name.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parsed = text.split_once('.').and_then(|(block, generation)| {
            Some(Self { block: block.parse().ok()?, generation: u64::from_str_radix(generation, 16).ok()? })
        });
        parsed.filter(|name| name.to_string() == text).ok_or("not the name of a replica")
    }
}
