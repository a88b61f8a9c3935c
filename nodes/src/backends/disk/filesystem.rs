//! The file operations that a disk store is built from.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::Path;

use bytes::Bytes;
use rustix::io::Errno;

/// One directory tree. Paths are relative to its root, which is the empty path.
///
/// Calls may block, except those named `cached`. A file's content is durable only after
/// [`OpenFile::sync`], and a name only after [`sync_directory`](Self::sync_directory) of its parent.
pub trait Filesystem: Send + Sync + 'static {
    /// Keeps other processes out. Returns whether the root is another directory than at the last
    /// call, as it is after a mount.
    fn claim(&self) -> io::Result<bool> {
        Ok(false)
    }

    /// Makes a new file with this content.
    fn create(&self, path: &Path, content: &[Bytes]) -> io::Result<Box<dyn OpenFile>>;

    /// Writes over a part of a file, or past its end. Until the sync, a power cut may keep any of the sectors.
    fn write_at(&self, path: &Path, offset: u64, content: &[Bytes]) -> io::Result<Box<dyn OpenFile>>;

    fn truncate(&self, path: &Path, size: u64) -> io::Result<Box<dyn OpenFile>>;

    /// Makes a part of a file read as zeros, and gives its room back. Not every file system can.
    fn punch(&self, _path: &Path, _range: Range<u64>) -> io::Result<Box<dyn OpenFile>> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Makes a file that takes up room and holds nothing, where the file system can.
    fn reserve(&self, _path: &Path, _size: u64) -> io::Result<()> {
        Ok(())
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn OpenFile>>;

    /// Opens a file if that needs no wait for the device.
    fn open_cached(&self, _path: &Path) -> Option<Box<dyn OpenFile>> {
        None
    }

    /// The system's own file and the part of `range` that it has, if reading that needs no wait for the device.
    fn cached_range(&self, _path: &Path, _range: Range<u64>) -> Option<(File, Range<u64>)> {
        None
    }

    /// Replaces `to`, if it exists.
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;

    /// Makes a directory in an existing one, or the root. `AlreadyExists` counts as success.
    fn create_directory(&self, path: &Path) -> io::Result<()>;

    fn sync_directory(&self, path: &Path) -> io::Result<()>;

    /// The names in a directory, in any order.
    fn list(&self, path: &Path) -> io::Result<Vec<String>>;

    fn size(&self, path: &Path) -> io::Result<u64> {
        self.open(path)?.size()
    }

    /// The room that a file takes, which holes make less than its size.
    fn allocated(&self, path: &Path) -> io::Result<u64> {
        self.size(path)
    }

    /// Removes a file or an empty directory.
    fn remove(&self, path: &Path) -> io::Result<()>;

    fn space(&self) -> io::Result<Space>;

    /// Keeps other users out of a directory, where the file system can.
    fn make_private(&self, _path: &Path) {}

    /// A name that is equal for all trees on one file system of one running machine.
    fn device(&self) -> Option<String> {
        None
    }

    /// How busy the machine and the device were since the last call.
    fn load(&self) -> Load {
        Load::default()
    }
}

/// A file that stays readable after it is removed.
pub trait OpenFile: Send + Sync {
    /// Never waits for the device.
    fn size(&self) -> io::Result<u64>;

    /// Reads `length` bytes, or fewer where the file ends.
    fn read_at(&self, offset: u64, length: usize) -> io::Result<Bytes>;

    /// Reads from 1 to `length` bytes if that needs no wait for the device.
    fn read_cached(&self, _offset: u64, _length: usize) -> Option<Bytes> {
        None
    }

    /// Has the device start on what has been written to a range. It promises nothing.
    fn begin_sync(&self, _range: Range<u64>) {}

    /// Fails if any write to the file has failed since this was opened.
    fn sync(&self) -> io::Result<()>;
}

/// Whether the device has lost the bytes, as against the process being unable to ask for them.
pub(crate) fn is_of_the_medium(error: &io::Error) -> bool {
    // By this ext4 and XFS report that a file's own structure is corrupt.
    #[cfg(target_os = "linux")]
    if Errno::from_io_error(error) == Some(Errno::UCLEAN) {
        return true;
    }
    matches!(Errno::from_io_error(error), Some(Errno::IO | Errno::BADMSG))
}

pub(crate) fn is_for_want_of_room(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

/// In bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Space {
    pub capacity: u64,
    pub free: u64,
}

/// Each from 0 to 1, where it is known.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Load {
    pub cpu_idle: Option<f64>,
    pub io_busy: Option<f64>,
}
