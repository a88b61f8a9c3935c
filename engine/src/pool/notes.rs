//! What gateways leave in a node's notes: how far the catalog has got, and where its newest snapshot is.

use std::collections::BTreeMap;

use anabranch_catalog::{BlockId, Cluster, LogState, NodeId, Timestamp};
use anabranch_nodes::{BlockStore, Identity, Note, StoreError};
use anabranch_placement::log::Mark;
use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub(crate) const MANIFEST_FORMAT: u32 = 2;

/// The content of [`Note::Progress`].
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Progress {
    pub progress: i64,
    /// Whether the catalog is in PostgreSQL, so that any snapshot on the node is from before it moved there.
    pub shared: bool,
    /// Left by a gateway whose catalog is outdated, and which has stored replicas here all the same.
    pub branched: bool,
    /// Tells which node this is, should its identity be lost.
    pub node: Option<NodeId>,
    /// The last record of the commit log that has more than upkeep. 0 while the log is off.
    pub logged: u64,
    /// The last gap in it in which a change was acknowledged.
    pub unlogged: u64,
    /// How many nodes have joined.
    pub joins: u64,
    /// That of these three numbers.
    pub epoch: u64,
    /// Set from when the node is found to have lost files until the log has its copies again.
    pub lacks_log: bool,
}

/// The content of [`Note::Snapshot`]. The fields that have a default came with format 2.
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
    /// Those of the cluster when it was taken.
    #[serde(default)]
    pub epoch: u64,
    #[serde(default)]
    pub lineage: BTreeMap<u64, i64>,
    #[serde(default)]
    pub objects: Option<u64>,
    /// The snapshot before it, which is kept too.
    #[serde(default)]
    pub previous: Option<Box<Manifest>>,
    /// A near snapshot is kept off buckets, and a wide one goes to all nodes. A near one has here the time
    /// of the last wide one.
    #[serde(default)]
    pub last_wide: Option<Timestamp>,
    /// Its place in the commit log, and the bytes that had been logged by then.
    #[serde(default)]
    pub log: Option<Mark>,
    #[serde(default)]
    pub log_bytes: u64,
    /// Whether the log had all its changes, and so was not in a gap.
    #[serde(default)]
    pub is_logged: bool,
    #[serde(default)]
    pub log_lineage: BTreeMap<u64, u64>,
}

/// What a node's [`Note::Snapshot`] has turned out to be.
pub(crate) enum SnapshotNote {
    Absent,
    Known(Box<Manifest>),
    /// Of this later format.
    Newer(u32),
    /// It has rotted, or is no note at all.
    Unreadable,
}

impl Progress {
    /// A note that cannot be read proves nothing, and is `None` like one that is absent.
    pub async fn read(store: &dyn BlockStore) -> Result<Option<Self>, StoreError> {
        Ok(store.read_note(Note::Progress).await?.as_deref().and_then(parse))
    }
}

impl Manifest {
    /// Whether this snapshot is the other, or its catalog went on from the other or gave it up on purpose.
    pub fn covers(&self, other: &Self) -> bool {
        if self.epoch == other.epoch {
            self.id >= other.id
        } else {
            other.is_in(&self.lineage, &self.log_lineage)
        }
    }

    pub fn is_continued_by(&self, cluster: &Cluster) -> bool {
        self.is_in(&cluster.lineage, &cluster.log_lineage)
    }

    /// A restore that never saw this snapshot has all of it if it replayed the log that far. A log that was given up
    /// whole counts as endless.
    fn is_in(&self, lineage: &BTreeMap<u64, i64>, log_lineage: &BTreeMap<u64, u64>) -> bool {
        let replayed = log_lineage.get(&self.epoch).filter(|last| self.is_logged && **last < u64::MAX);
        lineage.get(&self.epoch).is_some_and(|last| *last >= self.id)
            || self.log.zip(replayed).is_some_and(|(mark, last)| mark.sequence <= *last)
    }

    /// Whether the commit log leads from this snapshot to a catalog in this `state`.
    pub fn anchors(&self, state: &LogState, cluster: &Cluster) -> bool {
        self.epoch == cluster.epoch
            && !state.is_in_gap
            && self.log.is_some_and(|mark| mark.sequence >= state.root)
    }

    /// Whether more than upkeep has been logged since.
    pub fn lacks_changes(&self, state: &LogState) -> bool {
        self.log.is_none_or(|mark| mark.sequence < state.changed)
    }

    pub fn size(&self) -> u64 {
        self.blocks.iter().map(|(_, length)| length).sum()
    }

    /// This one and the one before it.
    pub fn kept(&self) -> impl Iterator<Item = &Self> {
        [self].into_iter().chain(self.previous.as_deref())
    }
}

impl SnapshotNote {
    pub async fn read(store: &dyn BlockStore) -> Result<Self, StoreError> {
        #[derive(Deserialize)]
        struct Stamp {
            format: u32,
        }
        let Some(note) = store.read_note(Note::Snapshot).await? else { return Ok(Self::Absent) };
        Ok(match parse(&note) {
            Some(Stamp { format }) if format > MANIFEST_FORMAT => Self::Newer(format),
            _ => parse(&note).map_or(Self::Unreadable, Self::Known),
        })
    }

    pub fn known(self) -> Option<Manifest> {
        if let Self::Known(manifest) = self { Some(*manifest) } else { None }
    }
}

/// Who a node is. Unlike its status, this can be read of a directory that a running gateway has locked.
pub(crate) async fn read_identity(store: &dyn BlockStore) -> Result<Option<Identity>, StoreError> {
    Identity::parse(store.read_note(Note::Identity).await?.as_deref())
}

/// Why a store that has no identity is not simply empty, and what to do about it.
pub(crate) async fn in_the_way(store: &dyn BlockStore) -> Result<Option<String>, StoreError> {
    let progress = Progress::read(store).await?.filter(|note| note.progress > 0);
    let snapshot = SnapshotNote::read(store).await?.known();
    if progress.is_some() || snapshot.is_some() {
        let mut advice =
            "it was a node, and has lost its identity.json; keep its files. If its cluster's catalog \
            exists, run `anabranch admin node replace` there"
                .to_owned();
        if let Some((Manifest { cluster, epoch, .. }, node)) =
            snapshot.zip(progress.and_then(|note| note.node))
        {
            let identity = encode(&Identity::new(cluster, node, epoch))?;
            let identity = String::from_utf8_lossy(&identity);
            advice += &format!(". If not, write {identity} to that file, and run `anabranch restore`");
        }
        return Ok(Some(advice));
    }
    for note in [Note::Snapshot, Note::Progress, Note::Probe] {
        if store.read_note(note).await?.is_some() {
            let file = note.file_name();
            return Ok(Some(format!(
                "it is no node, but has a file {file}, which a node would overwrite; move that away"
            )));
        }
    }
    Ok(None)
}

pub(crate) fn encode(note: &impl Serialize) -> Result<Bytes, StoreError> {
    serde_json::to_vec(note).map(Bytes::from).map_err(|error| StoreError::Unavailable(error.to_string()))
}

fn parse<T: DeserializeOwned>(note: &[u8]) -> Option<T> {
    serde_json::from_slice(note).ok()
}
