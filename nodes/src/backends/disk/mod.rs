//! The store of a node that is a directory.

mod arm;
mod batcher;
pub mod durable;
pub mod filesystem;
pub mod gauge;
pub mod local;
mod packs;
mod reader;
pub mod replicas;
pub mod segments;
mod threads;
mod upkeep;
pub mod volume;

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::Instant;

use self::batcher::Batcher;
use self::durable::length;
use self::filesystem::Filesystem;
use self::reader::{Reader, unreadable};
use self::upkeep::Upkeep;
use self::volume::{Put, Volume};
use crate::block::{MAX_STORED, Shape};
use crate::format::identity::admit_change;
use crate::log::{LogListing, Segment, SegmentName};
use crate::{BlockStore, ByteStream, Identity, Listed, NodeStatus, Note, ReplicaName, StoreError};

/// The largest replica that goes to a pack where syncs are quick. Each packed one takes memory in the index, so the
/// blocks of large objects do not. Where syncs are slow, all sizes are worth it.
const SMALL: u64 = Shape { length: 512 << 10, encrypted: true }.stored_length();

/// Clones share the directory.
#[derive(Clone)]
pub struct DiskStore {
    volume: Arc<Volume>,
    batcher: Arc<Batcher>,
    upkeep: Arc<Upkeep>,
    /// When a gateway last asked for the status.
    asked: Arc<Mutex<Instant>>,
    expected: Option<Identity>,
    capacity: Option<u64>,
    may_pack: bool,
}

impl DiskStore {
    /// Touches nothing yet. The store answers as whichever node it is, up to the size of its disk.
    pub fn new(files: Arc<dyn Filesystem>) -> Self {
        Self {
            volume: Arc::new(Volume::new(files)),
            batcher: Arc::new(Batcher::new()),
            upkeep: Arc::default(),
            asked: Arc::new(Mutex::new(Instant::now())),
            expected: None,
            capacity: None,
            may_pack: true,
        }
    }

    /// The same store, for a caller who means one particular node and may have stated a capacity.
    pub fn as_node(&self, expected: Option<Identity>, capacity: Option<u64>) -> Self {
        Self { expected, capacity, ..self.clone() }
    }

    /// With `false`, each new replica gets a file of its own.
    pub(crate) fn packing(self, may_pack: bool) -> Self {
        Self { may_pack, ..self }
    }

    /// Locks the directory, clears what a crash left and reads the index, which the first call would do otherwise.
    pub async fn open(&self) -> Result<(), StoreError> {
        self.blocking(|store| {
            store.volume.claim()?;
            if store.volume.check(store.expected.as_ref()).is_ok() {
                // A disk that has turned read-only can still be read.
                let _ = store.volume.prepare();
                store.volume.load(store.expected.as_ref())?;
            }
            Ok(())
        })
        .await
    }

    /// As [`BlockStore::put`], for a block in the pieces in which it arrived.
    pub(crate) async fn put_pieces(
        &self,
        replica: ReplicaName,
        pieces: Vec<Bytes>,
    ) -> Result<(), StoreError> {
        let largest = if self.volume.arm.syncs_slowly() { MAX_STORED } else { SMALL };
        let is_packed = self.may_pack && (1..=largest).contains(&length(&pieces));
        let put = Put { replica, content: pieces, expected: self.expected.clone(), capacity: self.capacity };
        if is_packed {
            return self.batcher.put(&self.volume, put).await;
        }
        self.blocking(move |store| store.volume.put_in_file(&put)).await
    }

    /// As [`BlockStore::get`], with the length of the stream.
    pub(crate) async fn read(
        &self,
        replica: ReplicaName,
        range: Range<u64>,
    ) -> Result<(u64, ByteStream), StoreError> {
        Reader::start(self.volume.clone(), self.expected.clone(), replica, range).await
    }

    /// The file that has a replica, and the part of it that `range` means, if the page cache holds that.
    pub(crate) fn cached(&self, replica: ReplicaName, range: Range<u64>) -> Option<(File, Range<u64>)> {
        self.volume
            .was_admitted(self.expected.as_ref())
            .then(|| reader::cached(&self.volume, replica, range))?
    }

    /// Whose log a call means: the caller's, or else that of the identity as last read.
    fn owner(&self) -> Result<Identity, StoreError> {
        let owner = self.expected.clone().or_else(|| self.volume.identity.lock().clone());
        owner.ok_or_else(|| StoreError::WrongNode("it has no identity file".into()))
    }

    async fn changing<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> io::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        self.blocking(|store| store.volume.change(store.expected.as_ref(), || work(store))).await
    }

    async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        let store = self.clone();
        self.volume.threads.run(move || work(&store)).await
    }
}

#[async_trait]
impl BlockStore for DiskStore {
    async fn put(&self, replica: ReplicaName, block: Bytes) -> Result<(), StoreError> {
        self.put_pieces(replica, vec![block]).await
    }

    async fn get(&self, replica: ReplicaName, range: Range<u64>) -> Result<ByteStream, StoreError> {
        Ok(self.read(replica, range).await?.1)
    }

    async fn delete(&self, replicas: &[ReplicaName]) -> Result<(), StoreError> {
        let replicas = replicas.to_vec();
        self.changing(move |store| store.volume.delete(&replicas)).await
    }

    async fn list(&self, after: Option<ReplicaName>, limit: usize) -> Result<Vec<Listed>, StoreError> {
        self.blocking(move |store| {
            store.volume.load(store.expected.as_ref())?;
            let page = store.volume.list(after, limit);
            // Checked again, so that an unmount in between cannot read as an empty node.
            store.volume.check(store.expected.as_ref())?;
            Ok(page?)
        })
        .await
    }

    async fn read_note(&self, note: Note) -> Result<Option<Bytes>, StoreError> {
        self.blocking(move |store| Ok(store.volume.read_note(note)?)).await
    }

    async fn write_note(&self, note: Note, content: Bytes) -> Result<(), StoreError> {
        if note != Note::Identity {
            return self.changing(move |store| store.volume.write_note(note, content)).await;
        }
        self.blocking(move |store| store.volume.write_identity(&content)).await
    }

    async fn append_log(
        &self,
        term: u64,
        segment: SegmentName,
        offset: u64,
        content: Bytes,
    ) -> Result<(), StoreError> {
        let append =
            move |store: &Self| store.volume.append_log((&store.owner()?, term), segment, offset, content);
        self.changing(move |store| Ok(append(store))).await?
    }

    async fn list_log(&self) -> Result<Option<LogListing>, StoreError> {
        let quiet_ms = self.asked.lock().elapsed().as_millis() as u64;
        self.blocking(move |store| {
            store.volume.check(store.expected.as_ref())?;
            let segments = store.volume.segments.list(&store.owner()?);
            // Checked again, so that an unmount in between cannot read as an empty log.
            store.volume.check(store.expected.as_ref())?;
            Ok(Some(LogListing { segments: segments?, quiet_ms }))
        })
        .await
    }

    async fn read_log(&self, segment: SegmentName, offset: u64) -> Result<Bytes, StoreError> {
        self.blocking(move |store| {
            store.volume.check(store.expected.as_ref())?;
            store.volume.segments.read(&store.owner()?, segment, offset).map_err(unreadable)
        })
        .await
    }

    async fn trim_log(&self, segments: &[Segment]) -> Result<(), StoreError> {
        let segments = segments.to_vec();
        let trim = move |store: &Self| Ok(store.volume.segments.trim(&store.owner()?, &segments)?);
        self.changing(move |store| Ok(trim(store))).await?
    }

    async fn status(&self) -> Result<NodeStatus, StoreError> {
        if self.expected.is_some() {
            *self.asked.lock() = Instant::now();
        }
        let status = self.blocking(|store| store.volume.status(store.capacity)).await?;
        let is_meant =
            self.expected.is_some() && admit_change(status.identity.as_ref(), self.expected.as_ref()).is_ok();
        if is_meant && status.packs.is_some_and(|packs| packs.files > 0) {
            self.upkeep.wake(&self.volume);
        }
        Ok(status)
    }
}

#[cfg(test)]
#[path = "disk_tests.rs"]
mod tests;
