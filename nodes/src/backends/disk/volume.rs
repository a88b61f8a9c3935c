//! One node's directory: who it is, its notes and its replicas. Every call here may block.

use std::io;
use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use tokio::sync::Semaphore;

use super::arm::Arm;
use super::durable::{Durable, allow, length};
use super::filesystem::{Filesystem, Space, is_for_want_of_room};
use super::packs::Packs;
use super::packs::compact::Compaction;
use super::packs::index::PACKS;
use super::replicas::{BLOCKS, Replicas};
use super::segments::Segments;
use super::threads::Threads;
use crate::format::identity::{admit_change, in_newest_format, succeed};
use crate::log::{LOG, SegmentName};
use crate::wire::protocol::MAX_MESSAGE;
use crate::{Device, FENCE, Identity, Listed, NODE_FORMAT, NodeStatus, Note, ReplicaName, StoreError, admit};

/// For the runs that have been read from the disk and not yet sent.
const RUN_MEMORY: usize = 64 << 20;

/// A replica to store, and what its sender takes the node to be.
pub(crate) struct Put {
    pub replica: ReplicaName,
    pub content: Vec<Bytes>,
    pub expected: Option<Identity>,
    pub capacity: Option<u64>,
}

pub(crate) struct Volume {
    pub(crate) files: Arc<dyn Filesystem>,
    pub(crate) threads: Threads,
    pub(crate) arm: Arc<Arm>,
    pub(crate) run_memory: Arc<Semaphore>,
    pub(crate) packs: Packs,
    pub(crate) segments: Segments,
    replicas: Replicas,
    /// As last read from the disk.
    pub(crate) identity: Mutex<Option<Identity>>,
    /// Shared by changes, and held alone to write the identity: once an epoch is raised, no change of an
    /// earlier one is still under way.
    fence: RwLock<()>,
    durable: Arc<Durable>,
    /// Whether the directories are in place and stale drafts are gone.
    prepared: Mutex<bool>,
    counting: AtomicBool,
}

impl Volume {
    pub(crate) fn new(files: Arc<dyn Filesystem>) -> Self {
        let arm = Arc::new(Arm::new());
        let durable = Arc::new(Durable::new(files.clone(), arm.clone()));
        Self {
            threads: Threads::new(),
            run_memory: Arc::new(Semaphore::new(RUN_MEMORY)),
            packs: Packs::new(files.clone(), durable.clone()),
            replicas: Replicas::new(files.clone()),
            segments: Segments::new(files.clone()),
            arm,
            durable,
            files,
            identity: Mutex::default(),
            fence: RwLock::default(),
            prepared: Mutex::default(),
            counting: AtomicBool::default(),
        }
    }

    /// Asks the disk itself, so that an unmount or a swap is noticed by the very next operation.
    pub(crate) fn check(&self, expected: Option<&Identity>) -> Result<(), StoreError> {
        admit(self.read_identity()?.as_ref(), expected, NODE_FORMAT)
    }

    /// By the identity as last read. It does not block.
    pub(crate) fn was_admitted(&self, expected: Option<&Identity>) -> bool {
        admit(self.identity.lock().as_ref(), expected, NODE_FORMAT).is_ok()
    }

    /// As [`check`](Self::check), and has the index of the packs be that of the directory as it is now.
    pub(crate) fn load(&self, expected: Option<&Identity>) -> Result<(), StoreError> {
        self.check(expected)?;
        // A process that has only read does not take the lock.
        Ok(if self.packs.is_ours() { self.load_packs() } else { self.packs.load() }?)
    }

    /// Writes or deletes for a caller who means this node, and has not been superseded.
    pub(crate) fn change<T>(
        &self,
        expected: Option<&Identity>,
        work: impl FnOnce() -> io::Result<T>,
    ) -> Result<T, StoreError> {
        let _fence = self.fence.read();
        admit_change(self.read_identity()?.as_ref(), expected)?;
        Ok(work()?)
    }

    pub(crate) fn write_identity(&self, given: &[u8]) -> Result<(), StoreError> {
        let _fence = self.fence.write();
        let found = Identity::parse(self.read_note(Note::Identity)?.as_deref()).ok().flatten();
        let mut content = succeed(found.as_ref(), given, NODE_FORMAT)?;
        if found.is_some_and(|found| found.format == NODE_FORMAT) || self.packs.exist()? {
            content = in_newest_format(&content)?;
        }
        allow(ErrorKind::AlreadyExists, self.files.create_directory(Path::new("")))?;
        *self.prepared.lock() = false;
        self.write_note(Note::Identity, content)?;
        self.read_identity().map(drop)
    }

    pub(crate) fn put_in_file(self: &Arc<Self>, put: &Put) -> Result<(), StoreError> {
        self.change(put.expected.as_ref(), || {
            self.prepare_for(put.capacity)?;
            let _booking = self.replicas.book(length(&put.content), put.capacity, || self.packs.bytes())?;
            self.replicas
                .put(&self.durable, put.replica, &put.content)
                .inspect_err(|error| self.doubt(error))?;
            // A put that is repeated may have gone to a pack the first time.
            self.packs.delete(&[put.replica])
        })
    }

    /// Stores them with one sync, and returns the outcome of each.
    pub(crate) fn put_in_pack(self: &Arc<Self>, puts: Vec<Put>) -> Vec<Result<(), StoreError>> {
        let is_admitted = |found: &Identity| {
            puts.iter().any(|put| admit_change(Some(found), put.expected.as_ref()).is_ok())
        };
        let (_fence, found) = loop {
            let fence = self.fence.read();
            let ready = match self.read_identity() {
                Ok(Some(found)) if found.format < NODE_FORMAT && is_admitted(&found) => {
                    drop(fence);
                    self.begin_packs(&found)
                }
                found => break (fence, found),
            };
            if ready.is_err() {
                return vec![ready; puts.len()];
            }
        };
        let (mut prepared, capacity) = (None, puts.iter().find_map(|put| put.capacity));
        let mut batch = Vec::new();
        let book = |put: Put| {
            admit_change(found.as_ref().map_err(StoreError::clone)?.as_ref(), put.expected.as_ref())?;
            prepared.get_or_insert_with(|| self.prepare_for(capacity).map_err(StoreError::from)).clone()?;
            let booking = self.replicas.book(length(&put.content), put.capacity, || self.packs.bytes())?;
            batch.push((put.replica, put.content));
            Ok(booking)
        };
        let bookings: Vec<Result<_, StoreError>> = puts.into_iter().map(book).collect();
        let appended =
            if batch.is_empty() { Ok(()) } else { self.packs.append(&batch).map_err(StoreError::from) };
        bookings.into_iter().map(|booking| booking.and_then(|_| appended.clone())).collect()
    }

    pub(crate) fn delete(&self, replicas: &[ReplicaName]) -> io::Result<()> {
        self.load_packs()?;
        replicas.iter().try_for_each(|replica| self.replicas.delete(*replica))?;
        self.packs.delete(replicas)
    }

    pub(crate) fn list(&self, after: Option<ReplicaName>, limit: usize) -> io::Result<Vec<Listed>> {
        if after.is_none() {
            self.packs.audit()?;
        }
        let packed = self.packs.list(after, limit)?;
        let last = packed.last().filter(|_| packed.len() == limit).map(|place| place.record.replica);
        let listed = packed.iter().map(|place| {
            let position = place.pack >> 32 << 32 | u64::from(place.record.offset);
            Listed {
                replica: place.record.replica,
                size: place.record.length.into(),
                position: Some(position),
            }
        });
        let mut page: Vec<_> = listed.chain(self.replicas.list(after, last, limit)?).collect();
        page.sort_by_key(|listed| listed.replica);
        page.dedup_by_key(|listed| listed.replica);
        page.truncate(limit);
        Ok(page)
    }

    /// See [`Packs::tidy`]. It changes no replica, so it needs no gateway's leave.
    pub(crate) fn tidy(&self, under_way: &mut Option<Compaction>) -> Result<bool, StoreError> {
        if self.check(None).is_err() {
            return Ok(false);
        }
        self.load_packs()?;
        Ok(self.packs.tidy(under_way)?)
    }

    pub(crate) fn append_log(
        &self,
        writer: (&Identity, u64),
        segment: SegmentName,
        offset: u64,
        content: Bytes,
    ) -> Result<(), StoreError> {
        self.prepare()?;
        let appended = self.segments.append(&self.durable, writer, segment, offset, content);
        // Someone may have removed the log's directory.
        appended.inspect_err(|_| self.durable.doubt_directories())
    }

    pub(crate) fn read_note(&self, note: Note) -> io::Result<Option<Bytes>> {
        let file = allow(ErrorKind::NotFound, self.files.open(Path::new(note.file_name())).map(Some))?;
        file.map(|file| file.read_at(0, file.size()?.min(MAX_MESSAGE) as usize)).transpose()
    }

    pub(crate) fn write_note(&self, note: Note, content: Bytes) -> io::Result<()> {
        self.prepare()?;
        let path = Path::new(note.file_name());
        let (content, is_vital) = ([content], matches!(note, Note::Identity | Note::Progress));
        let draft = match self.durable.draft(&content) {
            // Without these two, no node of a full pool could take the commit log, not even for a delete.
            Err(error) if is_vital && is_for_want_of_room(&error) && self.segments.give_up_reserve() => {
                self.durable.draft(&content)
            }
            draft => draft,
        };
        let mut draft = draft.inspect_err(|error| self.doubt(error))?;
        draft.rename(path)?;
        draft.commit(path)
    }

    pub(crate) fn status(self: &Arc<Self>, stated: Option<u64>) -> Result<NodeStatus, StoreError> {
        self.claim()?;
        let identity = self.read_identity()?;
        let Space { mut capacity, mut free } = self.files.space()?;
        let is_node = self.was_admitted(None);
        if is_node {
            self.packs.load()?;
        }
        let packs = is_node.then(|| self.packs.usage());
        let device = self.files.device().map(|id| Device { id, capacity, free });
        if let Some(stated) = stated {
            self.count()?;
            capacity = capacity.min(stated);
            free =
                free.min(stated.saturating_sub(self.replicas.used() + packs.map_or(0, |packs| packs.bytes)));
        }
        let load = self.files.load();
        Ok(NodeStatus {
            format: NODE_FORMAT,
            capabilities: [FENCE.into(), LOG.into()].into(),
            device,
            identity,
            capacity: Some(capacity),
            free: Some(free),
            cpu_idle: load.cpu_idle,
            io_busy: load.io_busy,
            positioning_seconds: self.arm.positioning().map(|time| time.as_secs_f64()),
            spins: self.arm.seeks_slowly() || self.arm.syncs_slowly(),
            packs,
        })
    }

    pub(crate) fn read_identity(&self) -> Result<Option<Identity>, StoreError> {
        let identity = Identity::parse(self.read_note(Note::Identity)?.as_deref());
        *self.identity.lock() = identity.as_ref().ok().cloned().flatten();
        identity
    }

    pub(crate) fn claim(&self) -> io::Result<()> {
        if self.packs.claim()? {
            *self.prepared.lock() = false;
            self.replicas.forget_count();
        }
        Ok(())
    }

    /// Only for a directory that is a node, or is being made one.
    pub(crate) fn prepare(&self) -> io::Result<()> {
        let mut prepared = self.prepared.lock();
        if !*prepared {
            self.packs.claim()?;
            self.durable.prepare(Path::new(BLOCKS))?;
            // The first release left its replicas readable by every user.
            self.files.make_private(Path::new(BLOCKS));
            self.replicas.forget_count();
            *prepared = true;
        }
        Ok(())
    }

    fn load_packs(&self) -> io::Result<()> {
        self.claim()?;
        self.packs.load()
    }

    fn prepare_for(self: &Arc<Self>, capacity: Option<u64>) -> io::Result<()> {
        self.load_packs()?;
        self.prepare()?;
        capacity.map_or(Ok(()), |_| self.count())
    }

    /// Has releases refuse the node that would take its packed replicas for lost.
    fn begin_packs(&self, meant: &Identity) -> Result<(), StoreError> {
        let _fence = self.fence.write();
        let note = self.read_note(Note::Identity)?;
        admit(Identity::parse(note.as_deref())?.as_ref(), Some(meant), NODE_FORMAT)?;
        self.write_note(Note::Identity, in_newest_format(&note.unwrap_or_default())?)?;
        Ok(self.durable.settle(Path::new(PACKS))?)
    }

    /// Someone has removed a directory of ours.
    fn doubt(&self, error: &io::Error) {
        if error.kind() == ErrorKind::NotFound {
            *self.prepared.lock() = false;
        }
    }

    /// Counts a small store at once, and a large one while it serves.
    fn count(self: &Arc<Self>) -> io::Result<()> {
        if self.replicas.is_counted()
            || self.counting.load(Ordering::SeqCst)
            || self.replicas.count_more()?
            || self.counting.swap(true, Ordering::SeqCst)
        {
            return Ok(());
        }
        let volume = Arc::downgrade(self);
        let count = move || {
            while let Some(volume) = volume.upgrade() {
                if !matches!(volume.replicas.count_more(), Ok(false)) {
                    return volume.counting.store(false, Ordering::SeqCst);
                }
            }
        };
        std::thread::Builder::new().name("count-replicas".into()).spawn(count).map(drop)
    }
}

impl From<io::Error> for StoreError {
    fn from(error: io::Error) -> Self {
        if is_for_want_of_room(&error) { Self::Full } else { Self::Unavailable(error.to_string()) }
    }
}
