//! The store of a node that is a directory.

pub mod durable;
pub mod filesystem;
pub mod gauge;
pub mod local;
pub mod replicas;
pub mod segments;
pub mod volume;

use std::fs::File;
use std::io;
use std::io::ErrorKind;
use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use rustix::io::Errno;
use tokio::sync::Semaphore;
use tokio::time::Instant;

use self::filesystem::{Filesystem, OpenFile};
use self::replicas::Replicas;
use self::volume::Volume;
use crate::log::{LogListing, Segment, SegmentName};
use crate::{
    BlockStore, ByteStream, Identity, Listed, NODE_FORMAT, NodeStatus, Note, ReplicaName, StoreError, admit,
};

/// Blocking calls at once, so that a hung disk cannot take all of the runtime's threads.
const THREADS: usize = 48;
/// Four frames and their checksums.
const READ_CHUNK: u64 = 257 << 10;

/// Clones share the directory.
#[derive(Clone)]
pub struct DiskStore {
    volume: Arc<Volume>,
    threads: Arc<Semaphore>,
    /// When a gateway last asked for the status.
    asked: Arc<Mutex<Instant>>,
    expected: Option<Identity>,
    capacity: Option<u64>,
}

impl DiskStore {
    /// Touches nothing yet. The store answers as whichever node it is, up to the size of its disk.
    pub fn new(files: Arc<dyn Filesystem>) -> Self {
        let (threads, asked) = (Arc::new(Semaphore::new(THREADS)), Arc::new(Mutex::new(Instant::now())));
        Self { volume: Arc::new(Volume::new(files)), threads, asked, expected: None, capacity: None }
    }

    /// The same store, for a caller who means one particular node and may have stated a capacity.
    pub fn as_node(&self, expected: Option<Identity>, capacity: Option<u64>) -> Self {
        let (volume, threads, asked) = (self.volume.clone(), self.threads.clone(), self.asked.clone());
        Self { volume, threads, asked, expected, capacity }
    }

    /// Locks the directory and clears what a crash left, which the first write would do otherwise.
    pub async fn open(&self) -> Result<(), StoreError> {
        self.blocking(|store| {
            store.volume.claim()?;
            if store.volume.check(store.expected.as_ref()).is_ok() {
                // A disk that has turned read-only can still be read.
                let _ = store.volume.prepare();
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
        self.changing(move |store| store.volume.put(replica, &pieces, store.capacity)).await
    }

    /// As [`BlockStore::get`], with the length of the stream. What the page cache holds is read
    /// without leaving the caller's thread.
    pub(crate) async fn read(
        &self,
        replica: ReplicaName,
        range: Range<u64>,
    ) -> Result<(u64, ByteStream), StoreError> {
        let path = Replicas::path(replica);
        let (file, first) = match self.is_admitted().then(|| self.volume.files.open_cached(&path)).flatten() {
            Some(file) => (file, Bytes::new()),
            None => {
                let wanted = range.clone();
                self.blocking(move |store| {
                    let opened = store.volume.files.open(&path);
                    // Checked second, so that an unmount in between cannot read as a lost replica.
                    store.volume.check(store.expected.as_ref())?;
                    let file = opened.map_err(unreadable)?;
                    let length = chunk(&(wanted.start..wanted.end.min(file.size()?)));
                    let first = file.read_at(wanted.start, length).map_err(unreadable)?;
                    Ok((file, first))
                })
                .await?
            }
        };
        let end = range.end.min(file.size()?);
        let rest = range.start + first.len() as u64..end;
        let later =
            stream::try_unfold((self.clone(), Arc::from(file), rest), |(store, file, rest)| async move {
                if rest.is_empty() {
                    return Ok(None);
                }
                let bytes = store.read_chunk(&file, rest.start, chunk(&rest)).await?;
                let rest = rest.start + bytes.len() as u64..rest.end;
                Ok((!bytes.is_empty()).then_some((bytes, (store, file, rest))))
            });
        let first = stream::iter((!first.is_empty()).then_some(Ok(first)));
        Ok((end.saturating_sub(range.start), first.chain(later).boxed()))
    }

    /// A replica's file and the part of `range` that it has, if the page cache holds that.
    pub(crate) fn cached(&self, replica: ReplicaName, range: Range<u64>) -> Option<(File, Range<u64>)> {
        self.is_admitted().then(|| self.volume.files.cached_range(&Replicas::path(replica), range))?
    }

    /// Whose log a call means: the caller's, or else that of the identity as last read.
    fn owner(&self) -> Result<Identity, StoreError> {
        let owner = self.expected.clone().or_else(|| self.volume.identity.lock().clone());
        owner.ok_or_else(|| StoreError::WrongNode("it has no identity file".into()))
    }

    /// By the identity as last read.
    fn is_admitted(&self) -> bool {
        admit(self.volume.identity.lock().as_ref(), self.expected.as_ref(), NODE_FORMAT).is_ok()
    }

    async fn read_chunk(
        &self,
        file: &Arc<dyn OpenFile>,
        offset: u64,
        length: usize,
    ) -> Result<Bytes, StoreError> {
        tokio::task::consume_budget().await;
        if let Some(bytes) = file.read_cached(offset, length) {
            return Ok(bytes);
        }
        let file = file.clone();
        self.blocking(move |_| file.read_at(offset, length).map_err(unreadable)).await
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
        let (store, thread) = (self.clone(), self.threads.clone().acquire_owned().await);
        let task = tokio::task::spawn_blocking(move || {
            let _thread = thread;
            work(&store)
        });
        task.await.map_err(|error| StoreError::Unavailable(error.to_string()))?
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
        self.changing(|store| replicas.into_iter().try_for_each(|name| store.volume.replicas.delete(name)))
            .await
    }

    async fn list(&self, after: Option<ReplicaName>, limit: usize) -> Result<Vec<Listed>, StoreError> {
        self.blocking(move |store| {
            let page = store.volume.replicas.list(after, limit);
            // Checked second, so that an unmount in between cannot read as an empty node.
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
        self.blocking(|store| store.volume.status(store.capacity)).await
    }
}

fn chunk(rest: &Range<u64>) -> usize {
    rest.end.saturating_sub(rest.start).min(READ_CHUNK) as usize
}

/// Only the medium's own errors condemn a replica; running out of descriptors, say, does not.
fn unreadable(error: io::Error) -> StoreError {
    match Errno::from_io_error(&error) {
        _ if error.kind() == ErrorKind::NotFound => StoreError::Missing,
        Some(Errno::IO | Errno::BADMSG | Errno::ISDIR) => StoreError::Damaged(error.to_string()),
        _ => StoreError::Unavailable(error.to_string()),
    }
}

#[cfg(test)]
#[path = "disk_tests.rs"]
mod tests;
