//! A disk in memory that keeps only what was synced when its power is cut.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anabranch_nodes::{Filesystem, OpenFile, Space};
use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};

#[derive(Default)]
pub struct Disk {
    /// A directory has no content.
    names: BTreeMap<PathBuf, Option<File>>,
    synced_names: BTreeMap<PathBuf, Option<File>>,
    boots: u64,
    pub capacity: u64,
    pub failing_syncs: bool,
}

/// The disk as one boot sees it. Every call fails after the next power cut.
#[derive(Clone)]
pub struct Mount(Arc<Mutex<Disk>>, u64);

type File = Arc<Mutex<Content>>;

#[derive(Clone)]
struct Content {
    bytes: Bytes,
    /// How many of the bytes.
    synced: usize,
}

struct Open(Mount, File);

impl Disk {
    pub fn mount(disk: &Arc<Mutex<Self>>) -> Mount {
        Mount(disk.clone(), disk.lock().boots)
    }

    pub fn cut_power(&mut self) {
        self.boots += 1;
        let synced = self.synced_names.clone();
        let is_reachable =
            |path: &Path| path.ancestors().all(|up| up == Path::new("") || synced.contains_key(up));
        self.synced_names.retain(|path, _| is_reachable(path));
        self.names = self.synced_names.clone();
        for mut content in self.names.values().flatten().map(|file| file.lock()) {
            content.synced = content.synced.midpoint(content.bytes.len()).min(content.bytes.len());
            content.bytes = content.bytes.slice(..content.synced);
        }
    }

    pub fn wipe(&mut self) {
        self.synced_names.clear();
        self.cut_power();
    }

    /// Becomes a copy of what the `other` has synced.
    pub fn copy_from(&mut self, other: &Self) {
        let copy = |file: &File| Arc::new(Mutex::new(file.lock().clone()));
        self.synced_names =
            other.synced_names.iter().map(|(path, file)| (path.clone(), file.as_ref().map(copy))).collect();
        self.cut_power();
    }

    /// The names of the replica files.
    pub fn replicas(&self) -> Vec<String> {
        self.replica_files().map(|(path, _)| path.file_name().unwrap().to_str().unwrap().into()).collect()
    }

    /// Flips a bit in each replica file for which `place`, given its size, names a byte.
    pub fn corrupt(&self, mut place: impl FnMut(usize) -> Option<usize>) {
        for mut content in self.replica_files().map(|(_, file)| file.lock()) {
            if let Some(at) = place(content.bytes.len()).filter(|at| *at < content.bytes.len()) {
                let mut bytes = content.bytes.to_vec();
                bytes[at] ^= 0x10;
                content.bytes = bytes.into();
            }
        }
    }

    /// Flips a bit in each segment of the commit log, at this part of its length.
    pub fn corrupt_log(&self, part: f64) {
        let segments = self.names.iter().filter(|(path, _)| path.starts_with("commit-log"));
        for mut content in segments.filter_map(|(_, file)| Some(file.as_ref()?.lock())) {
            let mut bytes = content.bytes.to_vec();
            let at = (bytes.len() as f64 * part) as usize;
            bytes.get_mut(at).into_iter().for_each(|byte| *byte ^= 0x10);
            content.bytes = bytes.into();
        }
    }

    pub fn holds(&self, needle: &[u8]) -> bool {
        self.names
            .values()
            .flatten()
            .any(|file| file.lock().bytes.windows(needle.len()).any(|window| window == needle))
    }

    pub fn used(&self) -> u64 {
        self.replica_files().map(|(_, file)| file.lock().bytes.len() as u64).sum()
    }

    fn replica_files(&self) -> impl Iterator<Item = (&PathBuf, &File)> {
        self.names
            .iter()
            .filter(|(path, _)| path.starts_with("blocks"))
            .filter_map(|(path, file)| Some((path, file.as_ref()?)))
    }

    fn insert(&mut self, path: &Path, entry: Option<File>) -> io::Result<()> {
        if path.parent().is_some_and(|parent| parent != Path::new("") && !self.names.contains_key(parent)) {
            return Err(ErrorKind::NotFound.into());
        }
        self.names.insert(path.into(), entry);
        Ok(())
    }
}

impl Mount {
    fn disk(&self) -> io::Result<MutexGuard<'_, Disk>> {
        Some(self.0.lock())
            .filter(|disk| disk.boots == self.1)
            .ok_or_else(|| io::Error::other("the power is off"))
    }

    fn file(&self, path: &Path) -> io::Result<File> {
        Ok(self.disk()?.names.get(path).cloned().flatten().ok_or(ErrorKind::NotFound)?)
    }

    fn for_sync(&self) -> io::Result<MutexGuard<'_, Disk>> {
        Some(self.disk()?).filter(|disk| !disk.failing_syncs).ok_or_else(|| io::Error::other("fsync failed"))
    }
}

impl Filesystem for Mount {
    fn create(&self, path: &Path, content: &[Bytes]) -> io::Result<Box<dyn OpenFile>> {
        let (mut disk, bytes) = (self.disk()?, Bytes::from(content.concat()));
        if disk.used() + bytes.len() as u64 > disk.capacity {
            return Err(ErrorKind::StorageFull.into());
        }
        let file = Arc::new(Mutex::new(Content { bytes, synced: 0 }));
        disk.insert(path, Some(file.clone()))?;
        Ok(Box::new(Open(self.clone(), file)))
    }

    fn extend(&self, path: &Path, more: &[u8]) -> io::Result<Box<dyn OpenFile>> {
        let (file, disk) = (self.file(path)?, self.disk()?);
        if disk.used() + more.len() as u64 > disk.capacity {
            return Err(ErrorKind::StorageFull.into());
        }
        let mut content = file.lock();
        let mut bytes = Vec::from(std::mem::take(&mut content.bytes));
        bytes.extend_from_slice(more);
        content.bytes = bytes.into();
        Ok(Box::new(Open(self.clone(), file.clone())))
    }

    fn truncate(&self, path: &Path, size: u64) -> io::Result<()> {
        self.file(path).map(|file| file.lock().bytes.truncate(size as usize))
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn OpenFile>> {
        Ok(Box::new(Open(self.clone(), self.file(path)?)))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut disk = self.disk()?;
        let entry = disk.names.remove(from).ok_or(ErrorKind::NotFound)?;
        disk.insert(to, entry)
    }

    fn create_directory(&self, path: &Path) -> io::Result<()> {
        if path == Path::new("") { Ok(()) } else { self.disk()?.insert(path, None) }
    }

    fn sync_directory(&self, path: &Path) -> io::Result<()> {
        let disk = &mut *self.for_sync()?;
        disk.synced_names.retain(|name, _| name.parent() != Some(path));
        let children = disk.names.iter().filter(|(name, _)| name.parent() == Some(path));
        disk.synced_names.extend(children.map(|(name, entry)| (name.clone(), entry.clone())));
        Ok(())
    }

    fn list(&self, path: &Path) -> io::Result<Vec<String>> {
        let disk = self.disk()?;
        let children = disk.names.keys().filter(|name| name.parent() == Some(path));
        Ok(children.map(|name| name.file_name().unwrap().to_str().unwrap().into()).collect())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let mut disk = self.disk()?;
        if disk.names.keys().any(|name| name.parent() == Some(path)) {
            return Err(ErrorKind::DirectoryNotEmpty.into());
        }
        disk.names.remove(path).map(drop).ok_or(ErrorKind::NotFound.into())
    }

    fn space(&self) -> io::Result<Space> {
        let disk = self.disk()?;
        Ok(Space { capacity: disk.capacity, free: disk.capacity.saturating_sub(disk.used()) })
    }
}

impl OpenFile for Open {
    fn size(&self) -> io::Result<u64> {
        Ok(self.1.lock().bytes.len() as u64)
    }

    fn read_at(&self, offset: u64, length: usize) -> io::Result<Bytes> {
        let (_disk, bytes) = (self.0.disk()?, self.1.lock().bytes.clone());
        let start = (offset as usize).min(bytes.len());
        Ok(bytes.slice(start..(start + length).min(bytes.len())))
    }

    fn read_cached(&self, offset: u64, length: usize) -> Option<Bytes> {
        self.read_at(offset, length).ok().filter(|bytes| !bytes.is_empty())
    }

    fn sync(&self) -> io::Result<()> {
        let _disk = self.0.for_sync()?;
        let mut content = self.1.lock();
        content.synced = content.bytes.len();
        Ok(())
    }
}
