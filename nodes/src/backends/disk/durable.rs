//! Puts files and directories in place so that they survive a power cut.

use std::collections::{HashMap, HashSet};
use std::io;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock, OnceLock};
use std::time::Instant;

use bytes::Bytes;
use parking_lot::Mutex;

use super::arm::Arm;
use super::filesystem::{Filesystem, OpenFile};
use crate::block::MAGIC;

const DRAFTS: &str = "tmp";
/// The directory may have been there before the node, so only files of this name are ours to remove.
const DRAFT_PREFIX: &str = "anabranch-draft-";
const REMEMBERED_DIRECTORIES: usize = 1024;
const SLICE: u64 = 1 << 20;
/// Zeros are written ahead only on a disk with this much room.
const ROOM_FOR_PADDING: u64 = 256 << 20;

/// Never written to, so it takes no memory.
static ZEROS: LazyLock<Bytes> = LazyLock::new(|| vec![0; 1 << 20].into());

type Round = Arc<OnceLock<Result<(), Arc<io::Error>>>>;

pub(crate) struct Durable {
    files: Arc<dyn Filesystem>,
    arm: Arc<Arm>,
    drafts: AtomicU64,
    /// Directories whose own names are known to be durable.
    settled: Mutex<HashSet<PathBuf>>,
    /// For each directory, the sync that has not started yet and can still be joined.
    waiting: Mutex<HashMap<PathBuf, Round>>,
    turn: Mutex<()>,
    failed_syncs: AtomicU64,
}

/// A complete, synced file under a temporary name. Dropping it removes it.
pub(crate) struct Draft<'a> {
    durable: &'a Durable,
    path: Option<PathBuf>,
    failed_syncs: u64,
}

impl Durable {
    pub(crate) fn new(files: Arc<dyn Filesystem>, arm: Arc<Arm>) -> Self {
        Self {
            files,
            arm,
            drafts: AtomicU64::default(),
            settled: Mutex::default(),
            waiting: Mutex::default(),
            turn: Mutex::default(),
            failed_syncs: AtomicU64::default(),
        }
    }

    /// Makes the top-level `directory` and the place for drafts, and removes stale drafts.
    pub(crate) fn prepare(&self, directory: &Path) -> io::Result<()> {
        self.doubt_directories();
        self.settle(directory)?;
        self.settle(Path::new(DRAFTS))?;
        for name in self.files.list(Path::new(DRAFTS))? {
            let path = Path::new(DRAFTS).join(&name);
            if name.starts_with(DRAFT_PREFIX) || (name.parse::<u64>().is_ok() && self.is_block(&path)) {
                allow(ErrorKind::NotFound, self.files.remove(&path))?;
            }
        }
        Ok(())
    }

    pub(crate) fn doubt_directories(&self) {
        self.settled.lock().clear();
    }

    /// The first release named its drafts by a bare number, so those are told by their content.
    fn is_block(&self, path: &Path) -> bool {
        let is_long_enough = self.files.size(path).is_ok_and(|size| size >= MAGIC.len() as u64);
        let start = || self.files.open(path)?.read_at(0, MAGIC.len());
        is_long_enough && start().is_ok_and(|start| start == MAGIC[..])
    }

    /// Makes a directory in one that exists.
    pub(crate) fn settle(&self, directory: &Path) -> io::Result<()> {
        let mut settled = self.settled.lock();
        if settled.contains(directory) {
            return Ok(());
        }
        let failed_syncs = self.failed_syncs.load(Ordering::SeqCst);
        allow(ErrorKind::AlreadyExists, self.files.create_directory(directory))?;
        self.sync_parent(directory, failed_syncs).inspect_err(|_| {
            // The next attempt must make the name again: a second sync would prove nothing.
            let _ = self.files.remove(directory);
        })?;
        if settled.len() == REMEMBERED_DIRECTORIES {
            settled.clear();
        }
        settled.insert(directory.into());
        Ok(())
    }

    pub(crate) fn draft(&self, content: &[Bytes]) -> io::Result<Draft<'_>> {
        let number = self.drafts.fetch_add(1, Ordering::Relaxed);
        let path = Path::new(DRAFTS).join(format!("{DRAFT_PREFIX}{number}"));
        let failed_syncs = self.failed_syncs.load(Ordering::SeqCst);
        let draft = Draft { durable: self, path: Some(path.clone()), failed_syncs };
        self.sync(&*self.files.create(&path, content)?, content)?;
        Ok(draft)
    }

    /// Makes a file under its final name, for a reader who can tell if it is torn. It is removed if that fails.
    pub(crate) fn create(&self, path: &Path, content: &[Bytes]) -> io::Result<()> {
        let failed_syncs = self.failed_syncs.load(Ordering::SeqCst);
        let synced = match self.files.create(path, &[]) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => return Err(error),
            made => made.and_then(|_| self.write_at(path, 0, content)),
        };
        synced
            .and_then(|()| self.sync_parent(path, failed_syncs))
            .inspect_err(|_| drop(self.files.remove(path)))
    }

    /// Writes and syncs. A slow disk starts on the first part of a long write while the rest is copied.
    pub(crate) fn write_at(&self, path: &Path, offset: u64, content: &[Bytes]) -> io::Result<()> {
        if length(content) < 2 * SLICE || !self.syncs_slowly() {
            return self.sync(&*self.files.write_at(path, offset, content)?, content);
        }
        let (file, mut at) = (self.files.open(path)?, offset);
        for slice in slices(content) {
            self.files.write_at(path, at, &slice)?;
            file.begin_sync(at..at + length(&slice));
            at += length(&slice);
        }
        file.sync()
    }

    /// The zeros to add to a write that makes a file longer, so that the next ones do not. The sync of such a write must
    /// also record the new size, which takes a disk three times as long as writing over zeros does.
    pub(crate) fn padding(&self, wanted: u64) -> Vec<Bytes> {
        let has_room = || self.files.space().is_ok_and(|space| space.free > ROOM_FOR_PADDING);
        zeros(if wanted > 0 && has_room() { wanted } else { 0 })
    }

    pub(crate) fn syncs_slowly(&self) -> bool {
        self.arm.syncs_slowly()
    }

    fn sync(&self, file: &dyn OpenFile, content: &[Bytes]) -> io::Result<()> {
        let started = Instant::now();
        file.sync().inspect(|()| self.arm.synced(length(content), started))
    }

    /// Joins the next sync of the directory that holds `path`. A failed sync may have dropped any
    /// change made before it ended, so all callers fail whose `failed_syncs` was read before then.
    fn sync_parent(&self, path: &Path, failed_syncs: u64) -> io::Result<()> {
        let directory = path.parent().unwrap_or(Path::new(""));
        let round = self.waiting.lock().entry(directory.into()).or_default().clone();
        let outcome = round.get_or_init(|| {
            let _turn = self.turn.lock();
            self.waiting.lock().remove(directory);
            self.files.sync_directory(directory).map_err(|error| {
                self.failed_syncs.fetch_add(1, Ordering::SeqCst);
                Arc::new(error)
            })
        });
        outcome.clone().map_err(|error| io::Error::new(error.kind(), error))?;
        if self.failed_syncs.load(Ordering::SeqCst) != failed_syncs {
            return Err(io::Error::other("a directory could not be synced"));
        }
        Ok(())
    }
}

impl Draft<'_> {
    pub(crate) fn rename(&mut self, to: &Path) -> io::Result<()> {
        self.path.iter().try_for_each(|from| self.durable.files.rename(from, to))?;
        self.path = None;
        Ok(())
    }

    /// Makes the name that [`rename`](Self::rename) gave durable.
    pub(crate) fn commit(self, path: &Path) -> io::Result<()> {
        self.durable.sync_parent(path, self.failed_syncs)
    }
}

impl Drop for Draft<'_> {
    fn drop(&mut self) {
        if let Some(path) = &self.path {
            // What cannot be removed now goes at the next start.
            let _ = self.durable.files.remove(path);
        }
    }
}

/// Takes one kind of error for success.
pub(crate) fn allow<T: Default>(kind: ErrorKind, result: io::Result<T>) -> io::Result<T> {
    result.or_else(|error| if error.kind() == kind { Ok(T::default()) } else { Err(error) })
}

pub(crate) fn length(content: &[Bytes]) -> u64 {
    content.iter().map(|bytes| bytes.len() as u64).sum()
}

pub(crate) fn zeros(length: u64) -> Vec<Bytes> {
    let piece = |at| ZEROS.slice(..ZEROS.len().min((length - at) as usize));
    (0..length).step_by(ZEROS.len()).map(piece).collect()
}

/// Each but the last has exactly [`SLICE`] bytes.
fn slices(content: &[Bytes]) -> Vec<Vec<Bytes>> {
    let (mut slices, mut slice, mut room) = (Vec::new(), Vec::new(), SLICE as usize);
    for mut bytes in content.iter().cloned() {
        while bytes.len() >= room {
            slice.push(bytes.split_to(room));
            slices.push(std::mem::take(&mut slice));
            room = SLICE as usize;
        }
        room -= bytes.len();
        slice.push(bytes);
    }
    slices.extend((room < SLICE as usize).then_some(slice));
    slices
}
