//! One node's directory: who it is, its notes and its replicas. Every call here may block.

use std::io;
use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};

use super::durable::{Durable, allow};
use super::filesystem::{Filesystem, Space};
use super::replicas::{BLOCKS, Replicas};
use super::segments::Segments;
use crate::format::identity::{admit_change, succeed};
use crate::log::{LOG, SegmentName};
use crate::wire::protocol::MAX_MESSAGE;
use crate::{Device, FENCE, Identity, NODE_FORMAT, NodeStatus, Note, ReplicaName, StoreError, admit};

pub(crate) struct Volume {
    pub(crate) files: Arc<dyn Filesystem>,
    pub(crate) replicas: Replicas,
    pub(crate) segments: Segments,
    /// As last read from the disk.
    pub(crate) identity: Mutex<Option<Identity>>,
    /// Shared by changes, and held alone to write the identity: once an epoch is raised, no change of an
    /// earlier one is still under way.
    fence: RwLock<()>,
    durable: Durable,
    /// Whether the directories are in place and stale drafts are gone.
    prepared: Mutex<bool>,
    counting: AtomicBool,
}

impl Volume {
    pub(crate) fn new(files: Arc<dyn Filesystem>) -> Self {
        Self {
            replicas: Replicas::new(files.clone()),
            segments: Segments::new(files.clone()),
            durable: Durable::new(files.clone()),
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
        let content = succeed(found.as_ref(), given, NODE_FORMAT)?;
        allow(ErrorKind::AlreadyExists, self.files.create_directory(Path::new("")))?;
        *self.prepared.lock() = false;
        self.write_note(Note::Identity, content)?;
        self.read_identity().map(drop)
    }

    pub(crate) fn put(
        self: &Arc<Self>,
        replica: ReplicaName,
        content: &[Bytes],
        capacity: Option<u64>,
    ) -> io::Result<()> {
        self.prepare()?;
        if capacity.is_some() {
            self.count()?;
        }
        self.replicas.put(&self.durable, replica, content, capacity).inspect_err(|error| self.doubt(error))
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
            Err(error)
                if is_vital && error.kind() == ErrorKind::StorageFull && self.segments.give_up_reserve() =>
            {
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
        let device = self.files.device().map(|id| Device { id, capacity, free });
        if let Some(stated) = stated {
            self.count()?;
            capacity = capacity.min(stated);
            free = free.min(stated.saturating_sub(self.replicas.used()));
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
        })
    }

    pub(crate) fn read_identity(&self) -> Result<Option<Identity>, StoreError> {
        let identity = Identity::parse(self.read_note(Note::Identity)?.as_deref());
        *self.identity.lock() = identity.as_ref().ok().cloned().flatten();
        identity
    }

    pub(crate) fn claim(&self) -> io::Result<()> {
        if self.files.claim()? {
            *self.prepared.lock() = false;
            self.replicas.forget_count();
        }
        Ok(())
    }

    /// Only for a directory that is a node, or is being made one.
    pub(crate) fn prepare(&self) -> io::Result<()> {
        let mut prepared = self.prepared.lock();
        if !*prepared {
            self.files.claim()?;
            self.durable.prepare(Path::new(BLOCKS))?;
            // The first release left its replicas readable by every user.
            self.files.make_private(Path::new(BLOCKS));
            self.replicas.forget_count();
            *prepared = true;
        }
        Ok(())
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
        match error.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => Self::Full,
            _ => Self::Unavailable(error.to_string()),
        }
    }
}
