//! A disk with one head, as a file system under a real node server.
//!
//! The bytes go to real files, which are never synced. Each call then waits for as long as the modelled disk would take.
//! The disk holds far more than memory does, so replicas are never cached; notes and the commit log always are.

use std::collections::{HashMap, HashSet};
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anabranch_nodes::{Filesystem, Load, LocalFilesystem, OpenFile, Space};
use bytes::Bytes;
use parking_lot::Mutex;

const PAGE: u64 = 4 << 10;
/// The kernel writes what nobody has synced after about this long.
const WRITE_BACK: Duration = Duration::from_secs(30);
/// The drive has a buffer of its own, so a caller who goes on this soon loses no time.
const BUFFERED: Duration = Duration::from_millis(2);

#[derive(Clone, Copy)]
pub struct Drive {
    /// Bytes a second.
    pub rate: f64,
    /// The cost of an access that does not follow the last, and of opening a file that is not cached.
    pub seek: Duration,
    /// The further cost of a sync that changes a size or a name. All that wait share it.
    pub journal: Duration,
}

/// Since the disk was made.
#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub seeks: u64,
    pub syncs: u64,
}

/// Clones are the same disk.
#[derive(Clone)]
pub struct Disk(Arc<Shared>);

struct Shared {
    files: LocalFilesystem,
    drive: Drive,
    state: Mutex<State>,
}

struct State {
    /// When the head has done all that it was given.
    free_at: Instant,
    /// The file and the page at which the last access ended.
    head: Option<(PathBuf, u64)>,
    /// The latest commit of the journal, which can be joined until it starts.
    commit: Range<Instant>,
    opened: HashSet<PathBuf>,
    dirty: HashMap<PathBuf, Dirty>,
    counts: Counts,
}

struct Dirty {
    since: Instant,
    /// In pages.
    runs: Vec<Range<u64>>,
    /// When the pages that are no longer in `runs` will be written.
    queued_until: Option<Instant>,
    needs_journal: bool,
}

struct Open {
    disk: Disk,
    path: PathBuf,
    file: Box<dyn OpenFile>,
}

impl Drive {
    /// A synced overwrite of 64 KiB takes 8.4 ms, and a synced append 25 ms.
    pub const SPINNING: Self =
        Self { rate: 150e6, seek: Duration::from_millis(8), journal: Duration::from_micros(16_600) };
    pub const SOLID: Self =
        Self { rate: 500e6, seek: Duration::from_micros(100), journal: Duration::from_micros(500) };
}

impl Disk {
    pub fn new(root: &Path, drive: Drive) -> Self {
        let (now, (head, opened, dirty, counts)) = (Instant::now(), Default::default());
        let state = Mutex::new(State { free_at: now, head, commit: now..now, opened, dirty, counts });
        Self(Arc::new(Shared { files: LocalFilesystem::new(root), drive, state }))
    }

    pub fn counts(&self) -> Counts {
        self.0.state.lock().counts
    }

    pub fn idle_for(&self) -> Duration {
        self.0.state.lock().free_at.elapsed()
    }

    /// Forgets which files have been open.
    pub fn cool(&self) {
        self.0.state.lock().opened.clear();
    }

    fn look_up(&self, path: &Path) {
        let mut state = self.0.state.lock();
        if !is_always_cached(path) && state.opened.insert(path.into()) {
            let done = state.seek(self.0.drive, 0);
            drop(state);
            wait(done);
        }
    }

    fn read(&self, path: &Path, bytes: Range<u64>) {
        if is_always_cached(path) || bytes.is_empty() {
            return;
        }
        let done = self.0.state.lock().access(self.0.drive, path, pages(bytes));
        wait(done);
    }

    /// Queues the pages that have been written, and gives the time at which they are on the disk.
    fn write_out(&self, path: &Path) -> Option<Instant> {
        let mut state = self.0.state.lock();
        let runs = std::mem::take(&mut state.dirty.get_mut(path)?.runs);
        let done = runs.into_iter().map(|run| state.access(self.0.drive, path, run)).max();
        let dirty = state.dirty.get_mut(path)?;
        dirty.queued_until = dirty.queued_until.max(done);
        dirty.queued_until
    }

    fn changed(
        &self,
        path: &Path,
        bytes: Range<u64>,
        needs_journal: bool,
        file: Box<dyn OpenFile>,
    ) -> Box<dyn OpenFile> {
        let mut state = self.0.state.lock();
        state.opened.insert(path.into());
        let clean = || Dirty { since: Instant::now(), runs: Vec::new(), queued_until: None, needs_journal };
        let (dirty, run) = (state.dirty.entry(path.into()).or_insert_with(clean), pages(bytes));
        dirty.needs_journal |= needs_journal;
        match dirty.runs.iter_mut().find(|other| other.start <= run.end && run.start <= other.end) {
            _ if run.is_empty() => {}
            Some(other) => *other = other.start.min(run.start)..other.end.max(run.end),
            None => dirty.runs.push(run),
        }
        Box::new(Open { disk: self.clone(), path: path.into(), file })
    }

    fn sync(&self, path: &Path) {
        let written = self.write_out(path);
        let mut state = self.0.state.lock();
        let Some(dirty) = state.dirty.remove(path) else { return };
        // A write that comes after this one has to wait for the platter to come round.
        state.head = None;
        state.counts.syncs += 1;
        drop(state);
        written.into_iter().for_each(wait);
        if dirty.needs_journal {
            self.commit();
        }
    }

    fn commit(&self) {
        let (mut state, now) = (self.0.state.lock(), Instant::now());
        if state.commit.start < now {
            let start = state.free_at.max(now);
            (state.commit, state.head) = (start..start + self.0.drive.journal, None);
            state.free_at = state.commit.end;
            state.counts.seeks += 2;
        }
        let done = state.commit.end;
        drop(state);
        wait(done);
    }
}

impl State {
    /// Queues a read or a write, and gives its end.
    fn access(&mut self, drive: Drive, path: &Path, wanted: Range<u64>) -> Instant {
        let reached = self.head.as_ref().filter(|(file, _)| file == path).map(|(_, page)| *page);
        match reached.filter(|page| (wanted.start..=wanted.start + 1).contains(page)) {
            Some(page) => {
                self.free_at =
                    self.free_at.max(Instant::now() - BUFFERED) + transfer(drive, wanted.end - page)
            }
            None => _ = self.seek(drive, wanted.end - wanted.start),
        }
        self.head = Some((path.into(), wanted.end));
        self.free_at
    }

    /// Queues an access elsewhere on the disk, and gives its end.
    fn seek(&mut self, drive: Drive, pages: u64) -> Instant {
        self.free_at = self.free_at.max(Instant::now()) + drive.seek + transfer(drive, pages);
        self.head = None;
        self.counts.seeks += 1;
        self.free_at
    }
}

impl Filesystem for Disk {
    fn claim(&self) -> io::Result<bool> {
        self.0.files.claim()
    }

    fn create(&self, path: &Path, content: &[Bytes]) -> io::Result<Box<dyn OpenFile>> {
        Ok(self.changed(path, 0..length(content), true, self.0.files.create(path, content)?))
    }

    fn write_at(&self, path: &Path, offset: u64, content: &[Bytes]) -> io::Result<Box<dyn OpenFile>> {
        let (size, end) = (self.size(path)?, offset + length(content));
        Ok(self.changed(path, offset..end, end > size, self.0.files.write_at(path, offset, content)?))
    }

    fn truncate(&self, path: &Path, size: u64) -> io::Result<Box<dyn OpenFile>> {
        Ok(self.changed(path, 0..0, true, self.0.files.truncate(path, size)?))
    }

    fn punch(&self, path: &Path, range: Range<u64>) -> io::Result<Box<dyn OpenFile>> {
        self.look_up(path);
        Ok(self.changed(path, 0..0, true, self.0.files.punch(path, range)?))
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn OpenFile>> {
        let file = self.0.files.open(path)?;
        self.look_up(path);
        Ok(Box::new(Open { disk: self.clone(), path: path.into(), file }))
    }

    fn open_cached(&self, path: &Path) -> Option<Box<dyn OpenFile>> {
        let is_cached = self.0.state.lock().opened.contains(path);
        is_cached.then(|| self.open(path).ok())?
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.0.state.lock().opened.insert(to.into());
        self.0.files.rename(from, to)
    }

    fn create_directory(&self, path: &Path) -> io::Result<()> {
        self.0.files.create_directory(path)
    }

    fn sync_directory(&self, _path: &Path) -> io::Result<()> {
        self.0.state.lock().counts.syncs += 1;
        self.commit();
        Ok(())
    }

    fn list(&self, path: &Path) -> io::Result<Vec<String>> {
        self.0.files.list(path).inspect(|_| self.look_up(path))
    }

    fn allocated(&self, path: &Path) -> io::Result<u64> {
        self.0.files.allocated(path).inspect(|_| self.look_up(path))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.0.state.lock().dirty.remove(path);
        self.0.files.remove(path).inspect(|()| self.look_up(path))
    }

    fn space(&self) -> io::Result<Space> {
        self.0.files.space()
    }

    /// A node asks for it every few seconds, so this is where the kernel writes back.
    fn load(&self) -> Load {
        let mut state = self.0.state.lock();
        let due: Vec<_> = state.dirty.extract_if(|_, dirty| dirty.since.elapsed() > WRITE_BACK).collect();
        for run in due.into_iter().flat_map(|(_, dirty)| dirty.runs) {
            state.seek(self.0.drive, run.end - run.start);
        }
        Load::default()
    }
}

impl OpenFile for Open {
    fn size(&self) -> io::Result<u64> {
        self.file.size()
    }

    fn read_at(&self, offset: u64, length: usize) -> io::Result<Bytes> {
        let bytes = self.file.read_at(offset, length)?;
        self.disk.read(&self.path, offset..offset + bytes.len() as u64);
        Ok(bytes)
    }

    fn begin_sync(&self, _range: Range<u64>) {
        self.disk.write_out(&self.path);
    }

    fn sync(&self) -> io::Result<()> {
        self.disk.sync(&self.path);
        Ok(())
    }
}

fn is_always_cached(path: &Path) -> bool {
    path.components().count() < 2 || path.starts_with("commit-log")
}

fn length(content: &[Bytes]) -> u64 {
    content.iter().map(|bytes| bytes.len() as u64).sum()
}

fn pages(bytes: Range<u64>) -> Range<u64> {
    bytes.start / PAGE..bytes.end.div_ceil(PAGE)
}

fn transfer(drive: Drive, pages: u64) -> Duration {
    Duration::from_secs_f64((pages * PAGE) as f64 / drive.rate)
}

fn wait(until: Instant) {
    std::thread::sleep(until.saturating_duration_since(Instant::now()));
}
