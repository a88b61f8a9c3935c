//! The operating system's file system, under one directory.

use std::fs::{DirBuilder, File, Metadata, Permissions, TryLockError};
use std::io::{ErrorKind, IoSlice, Seek, SeekFrom, Write};
use std::num::NonZero;
use std::ops::Range;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::{fs, io};

use bytes::Bytes;
use parking_lot::Mutex;
use rustix::buffer::spare_capacity;
use rustix::fs::{Advice, CWD, FallocateFlags, Mode, OFlags, ResolveFlags, fadvise, fallocate, openat2};
use rustix::io::{ReadWriteFlags, preadv2, retry_on_intr};

use super::filesystem::{Filesystem, Load, OpenFile, Space};
use super::gauge::Gauge;

/// Kept back from the free space, so that notes and directories still fit on a full disk.
const MOST_RESERVED: u64 = 256 << 20;
const CACHE_SAMPLE: usize = 512 << 10;
const PRIVATE_DIRECTORY: u32 = 0o700;
const PRIVATE_FILE: u32 = 0o600;

/// Device numbers hold for one run of one kernel, which containers share.
static BOOT: LazyLock<Option<String>> =
    LazyLock::new(|| fs::read_to_string("/proc/sys/kernel/random/boot_id").ok());

/// Finds its root by path on every call, so that it follows a mount or an unmount.
pub struct LocalFilesystem {
    root: PathBuf,
    /// The directory itself is locked, since a lock file would be a write to an unmounted disk.
    lock: Mutex<Option<File>>,
    gauge: Mutex<Gauge>,
}

impl LocalFilesystem {
    /// The directory need not exist yet.
    pub fn new(root: impl Into<PathBuf>) -> Self {
        Self { root: root.into(), lock: Mutex::default(), gauge: Mutex::default() }
    }

    fn writable(&self, path: &Path) -> io::Result<File> {
        File::options().write(true).open(self.root.join(path))
    }

    fn cached_file(&self, path: &Path) -> Option<File> {
        let flags = OFlags::RDONLY | OFlags::CLOEXEC;
        openat2(CWD, self.root.join(path), flags, Mode::empty(), ResolveFlags::CACHED).ok().map(File::from)
    }
}

impl Filesystem for LocalFilesystem {
    fn claim(&self) -> io::Result<bool> {
        let mut lock = self.lock.lock();
        let directory = match File::open(&self.root) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(lock.take().is_some()),
            opened => opened?,
        };
        let inode = |metadata: Metadata| (metadata.dev(), metadata.ino());
        let held = lock.as_ref().map(File::metadata).transpose()?;
        if held.map(inode) == Some(inode(directory.metadata()?)) {
            return Ok(false);
        }
        directory.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => io::Error::new(ErrorKind::ResourceBusy, "another server is using it"),
            TryLockError::Error(error) => error,
        })?;
        *lock = Some(directory);
        Ok(true)
    }

    fn create(&self, path: &Path, content: &[Bytes]) -> io::Result<Box<dyn OpenFile>> {
        let file =
            File::options().write(true).create_new(true).mode(PRIVATE_FILE).open(self.root.join(path))?;
        write_all(file, content)
    }

    fn write_at(&self, path: &Path, offset: u64, content: &[Bytes]) -> io::Result<Box<dyn OpenFile>> {
        let mut file = self.writable(path)?;
        file.seek(SeekFrom::Start(offset))?;
        write_all(file, content)
    }

    fn truncate(&self, path: &Path, size: u64) -> io::Result<Box<dyn OpenFile>> {
        let file = self.writable(path)?;
        file.set_len(size)?;
        Ok(Box::new(file))
    }

    fn punch(&self, path: &Path, range: Range<u64>) -> io::Result<Box<dyn OpenFile>> {
        let (file, flags) = (self.writable(path)?, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE);
        fallocate(&file, flags, range.start, range.end - range.start)?;
        Ok(Box::new(file))
    }

    fn reserve(&self, path: &Path, size: u64) -> io::Result<()> {
        let file =
            File::options().write(true).create_new(true).mode(PRIVATE_FILE).open(self.root.join(path))?;
        Ok(fallocate(&file, FallocateFlags::empty(), 0, size)?)
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn OpenFile>> {
        Ok(Box::new(File::open(self.root.join(path))?))
    }

    fn open_cached(&self, path: &Path) -> Option<Box<dyn OpenFile>> {
        Some(Box::new(self.cached_file(path)?))
    }

    /// The kernel reads ahead and evicts in long runs, so a few samples tell.
    fn cached_range(&self, path: &Path, range: Range<u64>) -> Option<(File, Range<u64>)> {
        let file = self.cached_file(path)?;
        let range = range.start..range.end.min(file.size().ok()?);
        let mut samples = range.clone().step_by(CACHE_SAMPLE).chain(range.clone().next_back());
        samples.all(|offset| file.read_cached(offset, 1).is_some()).then_some((file, range))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(self.root.join(from), self.root.join(to))
    }

    fn create_directory(&self, path: &Path) -> io::Result<()> {
        if !path.as_os_str().is_empty() {
            return DirBuilder::new().mode(PRIVATE_DIRECTORY).create(self.root.join(path));
        }
        DirBuilder::new().mode(PRIVATE_DIRECTORY).recursive(true).create(&self.root)?;
        // Any of the ancestors may be new. One that we may not read was not made by us.
        let ancestors = self.root.ancestors().skip(1).filter_map(|ancestor| File::open(ancestor).ok());
        let device = fs::metadata(&self.root)?.dev();
        ancestors
            .filter(|ancestor| ancestor.metadata().is_ok_and(|metadata| metadata.dev() == device))
            .try_for_each(|ancestor| ancestor.sync_all())
    }

    fn sync_directory(&self, path: &Path) -> io::Result<()> {
        File::open(self.root.join(path))?.sync_all()
    }

    fn list(&self, path: &Path) -> io::Result<Vec<String>> {
        let entries = fs::read_dir(self.root.join(path))?;
        entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
    }

    fn size(&self, path: &Path) -> io::Result<u64> {
        Ok(fs::metadata(self.root.join(path))?.len())
    }

    fn allocated(&self, path: &Path) -> io::Result<u64> {
        Ok(fs::metadata(self.root.join(path))?.blocks() * 512)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let path = self.root.join(path);
        fs::remove_file(&path).or_else(|error| if path.is_dir() { fs::remove_dir(&path) } else { Err(error) })
    }

    fn space(&self) -> io::Result<Space> {
        let nearest = self.root.ancestors().find(|path| path.exists()).unwrap_or(Path::new("."));
        let disk = rustix::fs::statvfs(nearest)?;
        let capacity = disk.f_blocks.saturating_mul(disk.f_frsize);
        let reserved = MOST_RESERVED.min(capacity / 100);
        Ok(Space { capacity, free: disk.f_bavail.saturating_mul(disk.f_frsize).saturating_sub(reserved) })
    }

    fn make_private(&self, path: &Path) {
        // Some file systems have no modes, and their nodes must work all the same.
        let _ = fs::set_permissions(self.root.join(path), Permissions::from_mode(PRIVATE_DIRECTORY));
    }

    fn device(&self) -> Option<String> {
        Some(format!("{}/{}", BOOT.as_ref()?.trim(), fs::metadata(&self.root).ok()?.dev()))
    }

    fn load(&self) -> Load {
        self.gauge.lock().read(&self.root)
    }
}

fn write_all(mut file: File, content: &[Bytes]) -> io::Result<Box<dyn OpenFile>> {
    let mut slices: Vec<_> = content.iter().filter(|b| !b.is_empty()).map(|b| IoSlice::new(b)).collect();
    let mut rest = &mut slices[..];
    while !rest.is_empty() {
        match file.write_vectored(rest) {
            Ok(0) => return Err(ErrorKind::WriteZero.into()),
            Ok(written) => IoSlice::advance_slices(&mut rest, written),
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(Box::new(file))
}

impl OpenFile for File {
    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read_at(&self, offset: u64, length: usize) -> io::Result<Bytes> {
        let mut buffer = Vec::with_capacity(length);
        while buffer.len() < length {
            let position = offset + buffer.len() as u64;
            if retry_on_intr(|| rustix::io::pread(self, spare_capacity(&mut buffer), position))? == 0 {
                break;
            }
        }
        buffer.truncate(length);
        Ok(buffer.into())
    }

    fn read_cached(&self, offset: u64, length: usize) -> Option<Bytes> {
        let mut buffer = vec![0; length];
        let read =
            preadv2(self, &mut [io::IoSliceMut::new(&mut buffer)], offset, ReadWriteFlags::NOWAIT).ok()?;
        buffer.truncate(read);
        (read > 0).then(|| buffer.into())
    }

    /// On this advice Linux starts to write dirty pages, and keeps those in the cache.
    fn begin_sync(&self, range: Range<u64>) {
        let _ = fadvise(self, range.start, NonZero::new(range.end - range.start), Advice::DontNeed);
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}
