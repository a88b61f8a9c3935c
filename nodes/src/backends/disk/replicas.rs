//! The tree of the replicas that have a file of their own, and the count of the bytes in it.

use std::io;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use parking_lot::RwLock;

use super::durable::{Durable, allow, length};
use super::filesystem::Filesystem;
use crate::{Listed, ReplicaName};

pub(crate) const BLOCKS: &str = "blocks";
const COUNTED_AT_ONCE: usize = 10_000;

/// Counting takes a pass over the tree, so it is done only once a capacity is stated, a page at a
/// time. A change behind the pass adjusts the count; one ahead of it is left for the pass to find.
pub(crate) struct Replicas {
    files: Arc<dyn Filesystem>,
    counted: RwLock<Counted>,
    used: AtomicU64,
    /// The bytes of puts under way.
    booked: AtomicU64,
}

/// Room that is set aside for as long as it lives.
pub(crate) struct Booking<'a>(&'a Replicas, u64);

#[derive(Clone, Copy, PartialEq)]
enum Counted {
    Nothing,
    UpTo(ReplicaName),
    All,
}

impl Replicas {
    pub(crate) fn new(files: Arc<dyn Filesystem>) -> Self {
        let counted = RwLock::new(Counted::Nothing);
        Self { files, counted, used: AtomicU64::default(), booked: AtomicU64::default() }
    }

    /// Ids start with the time, so a directory holds about a quarter of an hour's writes.
    pub(crate) fn path(replica: ReplicaName) -> PathBuf {
        let name = replica.to_string();
        [BLOCKS, &name[..4], &name[4..6], &name].iter().collect()
    }

    /// Sets room aside for a put. `packed` gives the bytes of the replicas that have no file here.
    pub(crate) fn book(
        &self,
        size: u64,
        capacity: Option<u64>,
        packed: impl FnOnce() -> u64,
    ) -> io::Result<Booking<'_>> {
        let booked = self.booked.fetch_add(size, Ordering::SeqCst) + size;
        let booking = Booking(self, size);
        let is_full = capacity.is_some_and(|capacity| self.used() + packed() + booked > capacity);
        if is_full { Err(ErrorKind::StorageFull.into()) } else { Ok(booking) }
    }

    pub(crate) fn delete(&self, replica: ReplicaName) -> io::Result<()> {
        let path = Self::path(replica);
        allow(ErrorKind::NotFound, self.change(replica, &path, 0, || self.files.remove(&path)))
    }

    /// The next `limit` replicas, and none beyond `last`.
    pub(crate) fn list(
        &self,
        after: Option<ReplicaName>,
        last: Option<ReplicaName>,
        limit: usize,
    ) -> io::Result<Vec<Listed>> {
        let after = after.map(|name| name.to_string()).unwrap_or_default();
        let mut page = Vec::new();
        for outer in self.names(Path::new(BLOCKS), |name| name.len() == 4 && Some(name) >= after.get(..4))? {
            let parent = Path::new(BLOCKS).join(&outer);
            let is_due = |name: &str| name.len() == 2 && Some(&*format!("{outer}{name}")) >= after.get(..6);
            for inner in self.names(&parent, is_due)? {
                let (directory, prefix) = (parent.join(&inner), format!("{outer}{inner}"));
                for name in self.names(&directory, |name| name.starts_with(&prefix) && *name > *after)? {
                    let Ok(replica) = name.parse() else { continue };
                    if page.len() == limit || last.is_some_and(|last| replica > last) {
                        return Ok(page);
                    }
                    let size = allow(ErrorKind::NotFound, self.files.size(&directory.join(name)).map(Some))?;
                    page.extend(size.map(|size| Listed { replica, size, position: None }));
                }
            }
        }
        Ok(page)
    }

    /// Too low until the count is complete.
    pub(crate) fn used(&self) -> u64 {
        self.used.load(Ordering::SeqCst)
    }

    /// Counts the next page, and returns whether the count is complete.
    pub(crate) fn count_more(&self) -> io::Result<bool> {
        let mut counted = self.counted.write();
        let after = match *counted {
            Counted::Nothing => None,
            Counted::UpTo(last) => Some(last),
            Counted::All => return Ok(true),
        };
        let page = self.list(after, None, COUNTED_AT_ONCE)?;
        self.used.fetch_add(page.iter().map(|listed| listed.size).sum(), Ordering::SeqCst);
        *counted = page.get(COUNTED_AT_ONCE - 1).map_or(Counted::All, |last| Counted::UpTo(last.replica));
        Ok(*counted == Counted::All)
    }

    pub(crate) fn is_counted(&self) -> bool {
        self.counted.try_read().is_some_and(|counted| *counted == Counted::All)
    }

    pub(crate) fn forget_count(&self) {
        let mut counted = self.counted.write();
        *counted = Counted::Nothing;
        self.used.store(0, Ordering::SeqCst);
    }

    pub(crate) fn put(&self, durable: &Durable, replica: ReplicaName, content: &[Bytes]) -> io::Result<()> {
        let (path, size) = (Self::path(replica), length(content));
        let mut draft = durable.draft(content)?;
        for depth in [2, 1] {
            path.ancestors().nth(depth).into_iter().try_for_each(|directory| durable.settle(directory))?;
        }
        self.change(replica, &path, size, || draft.rename(&path))?;
        draft.commit(&path)
    }

    /// Runs `apply`, after which the replica has `size` bytes, and keeps the count right.
    fn change(
        &self,
        replica: ReplicaName,
        path: &Path,
        size: u64,
        apply: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let counted = self.counted.read();
        match *counted {
            Counted::Nothing => return apply(),
            Counted::UpTo(last) if replica > last => return apply(),
            _ => {}
        }
        let before = allow(ErrorKind::NotFound, self.files.size(path))?;
        apply()?;
        let adjust = |used: u64| Some((used + size).saturating_sub(before));
        let _ = self.used.fetch_update(Ordering::SeqCst, Ordering::SeqCst, adjust);
        Ok(())
    }

    fn names(&self, directory: &Path, keep: impl Fn(&str) -> bool) -> io::Result<Vec<String>> {
        let listed = allow(ErrorKind::NotFound, self.files.list(directory));
        let mut names = allow(ErrorKind::NotADirectory, listed)?;
        names.retain(|name| keep(name));
        names.sort_unstable();
        Ok(names)
    }
}

impl Drop for Booking<'_> {
    fn drop(&mut self) {
        self.0.booked.fetch_sub(self.1, Ordering::SeqCst);
    }
}
