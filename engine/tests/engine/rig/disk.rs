//! A disk in memory that keeps only what was synced when its power is cut.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anabranch_nodes::{Filesystem, OpenFile, Space, pack};
use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use rand::SeedableRng;
use rand_pcg::Pcg64Mcg;

use super::file::Content;

const EIO: i32 = 5;

#[derive(Default)]
pub struct Disk {
    /// A directory has no content.
    names: BTreeMap<PathBuf, Option<File>>,
    synced_names: BTreeMap<PathBuf, Option<File>>,
    boots: u64,
    pub capacity: u64,
    pub failing_syncs: bool,
    /// Reads of packs fail, or give other bytes, though what is on the medium is sound.
    pub failing_reads: bool,
    pub garbling_reads: bool,
    /// It cannot punch holes in files.
    pub is_plain: bool,
    /// It has no cache, and reads and syncs take real time, so that a node takes it for a spinning one.
    pub is_slow: bool,
    /// The offsets that have been read from packs, in that order.
    pub pack_reads: Vec<u64>,
    pub syncs: u64,
    /// The power goes just before the call that brings this to zero, of those that change or sync packs.
    pub fuse: Option<u32>,
    /// That has happened, so the node needs a restart.
    pub has_blown: bool,
    /// Decides what a power cut keeps.
    pub seed: u64,
}

/// The disk as one boot sees it. Every call fails after the next power cut.
#[derive(Clone)]
pub struct Mount(Arc<Mutex<Disk>>, u64);

type File = Arc<Mutex<Content>>;

struct Open(Mount, PathBuf, File);

impl Disk {
    pub fn mount(disk: &Arc<Mutex<Self>>) -> Mount {
        Mount(disk.clone(), disk.lock().boots)
    }

    /// Ends the process that uses it, and loses nothing.
    pub fn kill(&mut self) {
        self.boots += 1;
    }

    pub fn cut_power(&mut self) {
        self.kill();
        let synced = self.synced_names.clone();
        let is_reachable =
            |path: &Path| path.ancestors().all(|up| up == Path::new("") || synced.contains_key(up));
        self.synced_names.retain(|path, _| is_reachable(path));
        self.names = self.synced_names.clone();
        let mut rng = Pcg64Mcg::seed_from_u64(self.seed << 20 | self.boots);
        self.names.values().flatten().for_each(|file| file.lock().cut_power(&mut rng));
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

    /// The names of the replicas, in files of their own and in packs.
    pub fn replicas(&self) -> Vec<String> {
        let mut names: Vec<_> = self.stored().into_iter().map(|(name, ..)| name).collect();
        names.sort();
        names
    }

    /// Flips a bit in each replica for which `place`, given its size, names a byte.
    pub fn corrupt(&self, mut place: impl FnMut(usize) -> Option<usize>) {
        for (_, file, range) in self.stored() {
            if let Some(at) = place(range.len()).filter(|at| *at < range.len()) {
                file.lock().flip(range.start + at);
            }
        }
    }

    /// Flips a bit in each file under `path`, at this part of what it is filled with.
    pub fn corrupt_files(&self, path: &str, part: f64) {
        for mut content in self.files(path).map(|(_, file)| file.lock()) {
            let filled = content.bytes().iter().rposition(|byte| *byte != 0).unwrap_or(0);
            content.flip((filled as f64 * part) as usize);
        }
    }

    pub fn holds(&self, needle: &[u8]) -> bool {
        self.files("")
            .any(|(_, file)| file.lock().bytes().windows(needle.len()).any(|window| window == needle))
    }

    /// By replicas, and by the packs around them.
    pub fn used(&self) -> u64 {
        self.files("blocks").chain(self.files("packs")).map(|(_, file)| file.lock().allocated()).sum()
    }

    fn files(&self, under: &str) -> impl Iterator<Item = (&PathBuf, &File)> {
        let below = self.names.iter().filter(move |(path, _)| path.starts_with(under));
        below.filter_map(|(path, file)| Some((path, file.as_ref()?)))
    }

    fn stored(&self) -> Vec<(String, &File, Range<usize>)> {
        let name = |path: &Path| path.file_name().unwrap().to_str().unwrap().to_owned();
        let own = self.files("blocks").map(|(path, file)| (name(path), file, 0..file.lock().bytes().len()));
        let mut stored: Vec<_> = own.collect();
        for (path, file) in self.files("packs").filter(|(path, _)| name(path).ends_with(".pack")) {
            let (number, content) = (u64::from_str_radix(&name(path)[..16], 16).unwrap(), file.lock());
            let scan =
                pack::scan(number, content.bytes().len() as u64, |at, length| Ok(content.read(at, length)));
            stored.extend(scan.unwrap().records.iter().map(|record| {
                let Range { start, end } = record.content();
                (record.replica.to_string(), file, start as usize..end as usize)
            }));
        }
        stored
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

    fn seek(&self) {
        if self.0.lock().is_slow {
            std::thread::sleep(Duration::from_millis(3));
        }
    }

    fn file(&self, path: &Path) -> io::Result<File> {
        Ok(self.disk()?.names.get(path).cloned().flatten().ok_or(ErrorKind::NotFound)?)
    }

    fn changing(&self, path: &Path) -> io::Result<MutexGuard<'_, Disk>> {
        let mut disk = self.disk()?;
        if path.starts_with("packs") {
            disk.fuse = disk.fuse.map(|calls| calls.saturating_sub(1));
        }
        if disk.fuse.take_if(|calls| *calls == 0).is_some() {
            disk.cut_power();
            disk.has_blown = true;
            return Err(io::Error::other("the power is off"));
        }
        Ok(disk)
    }

    fn change(
        &self,
        path: &Path,
        change: impl FnOnce(&mut Content, u64) -> io::Result<()>,
    ) -> io::Result<Box<dyn OpenFile>> {
        let disk = self.changing(path)?;
        let (file, free) =
            (disk.names.get(path).cloned().flatten(), disk.capacity.saturating_sub(disk.used()));
        let file = file.ok_or(ErrorKind::NotFound)?;
        change(&mut file.lock(), free)?;
        Ok(Box::new(Open(self.clone(), path.into(), file)))
    }
}

impl Filesystem for Mount {
    fn create(&self, path: &Path, content: &[Bytes]) -> io::Result<Box<dyn OpenFile>> {
        self.changing(path)?.insert(path, Some(File::default()))?;
        self.write_at(path, 0, content)
    }

    fn write_at(&self, path: &Path, offset: u64, content: &[Bytes]) -> io::Result<Box<dyn OpenFile>> {
        self.change(path, |file, free| file.write(offset as usize, &content.concat(), free))
    }

    fn truncate(&self, path: &Path, size: u64) -> io::Result<Box<dyn OpenFile>> {
        self.change(path, |file, _| {
            file.resize(size as usize);
            Ok(())
        })
    }

    fn punch(&self, path: &Path, range: Range<u64>) -> io::Result<Box<dyn OpenFile>> {
        if self.disk()?.is_plain {
            return Err(ErrorKind::Unsupported.into());
        }
        self.change(path, |file, _| {
            file.punch(range.start as usize..range.end as usize);
            Ok(())
        })
    }

    fn allocated(&self, path: &Path) -> io::Result<u64> {
        Ok(self.file(path)?.lock().allocated())
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn OpenFile>> {
        Ok(Box::new(Open(self.clone(), path.into(), self.file(path)?)))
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
        let disk = &mut *self.changing(path)?;
        if disk.failing_syncs {
            return Err(io::Error::other("fsync failed"));
        }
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
        let mut disk = self.changing(path)?;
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
        Ok(self.2.lock().bytes().len() as u64)
    }

    fn read_at(&self, offset: u64, length: usize) -> io::Result<Bytes> {
        if self.1.extension().is_some_and(|it| it == "pack") {
            self.0.disk()?.pack_reads.push(offset);
            self.0.seek();
            let disk = self.0.disk()?;
            if disk.failing_reads {
                return Err(io::Error::from_raw_os_error(EIO));
            }
            if disk.garbling_reads {
                let mut bytes = Vec::from(self.2.lock().read(offset, length));
                bytes.get_mut(length / 2).into_iter().for_each(|byte| *byte ^= 0x10);
                return Ok(bytes.into());
            }
        }
        self.0.disk().map(|_disk| self.2.lock().read(offset, length))
    }

    fn read_cached(&self, offset: u64, length: usize) -> Option<Bytes> {
        let is_cached = !self.0.disk().ok()?.is_slow;
        is_cached.then(|| self.read_at(offset, length))?.ok().filter(|bytes| !bytes.is_empty())
    }

    fn sync(&self) -> io::Result<()> {
        self.0.seek();
        let mut disk = self.0.changing(&self.1)?;
        disk.syncs += 1;
        self.2.lock().sync(!disk.failing_syncs)
    }
}
