//! The files of the commit log in a node's directory. Every call here may block.

use std::io;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use crc_fast::{CrcAlgorithm, checksum};
use parking_lot::Mutex;

use super::durable::{Durable, allow};
use super::filesystem::{Filesystem, OpenFile};
use crate::log::{Entry, MOST_AT_ONCE, Segment, SegmentName, TAIL, entries};
use crate::{Identity, StoreError};

const DIRECTORY: &str = "commit-log";
const SUFFIX: &str = ".segment";
/// Given up when the disk fills, so that deletes can still be logged.
const RESERVE: &str = "anabranch-reserve";
const MOST_RESERVED: u64 = 4 << 20;
/// A segment grows by as many zeros as it has bytes, up to this.
const MOST_PADDING: u64 = 1 << 20;
const SEARCHED_AT_ONCE: u64 = 64 << 10;
const LOCKS: usize = 16;

pub(crate) struct Segments {
    files: Arc<dyn Filesystem>,
    /// A segment is changed under one of these.
    locks: [Mutex<()>; LOCKS],
    /// The highest epoch and term that a segment has. It is read anew whenever one is made.
    highest: Mutex<Option<(u64, u64)>>,
}

impl Segments {
    pub(crate) fn new(files: Arc<dyn Filesystem>) -> Self {
        Self { files, locks: Default::default(), highest: Mutex::default() }
    }

    /// See [`BlockStore::append_log`](crate::BlockStore::append_log).
    pub(crate) fn append(
        &self,
        durable: &Durable,
        (owner, term): (&Identity, u64),
        name: SegmentName,
        offset: u64,
        content: Bytes,
    ) -> Result<(), StoreError> {
        let (path, _alone) = (path(owner, name), self.lock(name).lock());
        let mut highest = self.highest.lock();
        if offset == 0 || highest.is_none() {
            let ours = self.names()?.into_iter().filter(|(tag, _)| *tag == cluster_tag(owner));
            *highest = (*highest).filter(|_| offset > 0).max(ours.map(|(_, it)| (it.epoch, it.term)).max());
        }
        if highest.is_some_and(|(epoch, highest)| epoch == owner.epoch && highest > term) {
            return Err(StoreError::Superseded);
        }
        *highest = (*highest).max(Some((name.epoch, name.term)));
        drop(highest);
        let write = || match allow(ErrorKind::NotFound, self.files.size(&path).map(Some))? {
            None if offset == 0 => self.create(durable, &path, &content),
            Some(size) if size >= offset => self.extend(durable, &path, size, offset, &content),
            _ => Err(misplaced()),
        };
        match write().map_err(StoreError::from) {
            Err(StoreError::Full) if self.give_up_reserve() => Ok(write()?),
            outcome => outcome,
        }
    }

    pub(crate) fn list(&self, owner: &Identity) -> io::Result<Vec<Segment>> {
        let mut segments = Vec::new();
        for (_, name) in self.names()?.into_iter().filter(|(tag, _)| *tag == cluster_tag(owner)) {
            if let Some(file) = allow(ErrorKind::NotFound, self.files.open(&path(owner, name)).map(Some))? {
                // Half of an append could pass for a whole entry, since clients choose some of its bytes.
                let size = (self.lock(name).lock(), filled(&*file)).1?;
                // One that the disk cannot read holds nothing, and must not hide the others.
                segments.push(Segment { name, size, end: end(&*file, name, size).unwrap_or(name.first) });
            }
        }
        segments.sort_by_key(|segment| segment.name);
        Ok(segments)
    }

    pub(crate) fn read(&self, owner: &Identity, name: SegmentName, offset: u64) -> io::Result<Bytes> {
        let file = self.files.open(&path(owner, name))?;
        let size = (self.lock(name).lock(), filled(&*file)).1?;
        file.read_at(offset, size.saturating_sub(offset).min(MOST_AT_ONCE as u64) as usize)
    }

    /// Also removes what another cluster has left, from which the disk was taken.
    pub(crate) fn trim(&self, owner: &Identity, segments: &[Segment]) -> io::Result<()> {
        for Segment { name, size, .. } in segments {
            let (path, _alone) = (path(owner, *name), self.lock(*name).lock());
            let file = allow(ErrorKind::NotFound, self.files.open(&path).map(Some))?;
            if file.map(|file| filled(&*file)).transpose()? == Some(*size) {
                self.files.remove(&path)?;
            }
        }
        let others = self.names()?.into_iter().filter(|(tag, _)| *tag != cluster_tag(owner));
        others.into_iter().try_for_each(|(tag, name)| self.files.remove(&tagged_path(tag, name)))
    }

    /// Returns whether there was one.
    pub(crate) fn give_up_reserve(&self) -> bool {
        self.files.remove(&reserve()).is_ok()
    }

    fn create(&self, durable: &Durable, path: &Path, content: &Bytes) -> io::Result<()> {
        durable.settle(Path::new(DIRECTORY))?;
        let mut draft = durable.draft(std::slice::from_ref(content))?;
        draft.rename(path)?;
        draft.commit(path).inspect_err(|_| drop(self.files.remove(path)))?;
        // The log works without it.
        let _ = self.keep_reserve();
        Ok(())
    }

    /// Adds to a file of `size` bytes whose entries should end at `offset`.
    fn extend(
        &self,
        durable: &Durable,
        path: &Path,
        size: u64,
        offset: u64,
        content: &Bytes,
    ) -> io::Result<()> {
        let (file, tail) = (self.files.open(path)?, offset.min(TAIL as u64) as usize);
        let mut there = file.read_at(offset - tail as u64, tail + content.len().max(TAIL))?;
        let before = there.split_to(tail.min(there.len()));
        if there.starts_with(content) {
            // The call has been repeated.
            return file.sync();
        }
        if !is_blank(&there) || (offset > 0 && is_blank(&before)) {
            return Err(misplaced());
        }
        let end = offset + content.len() as u64;
        let mut stored = vec![content.clone()];
        if end > size && content.len() as u64 <= MOST_PADDING / 4 {
            stored.extend(durable.padding(end.min(MOST_PADDING)));
        }
        // Bytes whose sync has failed can be read although they may not be on the disk, so they are cut off again.
        durable.write_at(path, offset, &stored).inspect_err(|_| drop(self.files.truncate(path, offset)))
    }

    fn keep_reserve(&self) -> io::Result<()> {
        if self.files.size(&reserve()).is_ok() {
            return Ok(());
        }
        let space = self.files.space()?;
        let size = MOST_RESERVED.min(space.capacity / 200);
        if space.free > 2 * size {
            self.files.reserve(&reserve(), size)?;
        }
        Ok(())
    }

    fn names(&self) -> io::Result<Vec<(u64, SegmentName)>> {
        let parse = |file: &String| {
            let (tag, name) = file.strip_suffix(SUFFIX)?.split_once('-')?;
            let (tag, name) = (u64::from_str_radix(tag, 16).ok()?, name.parse().ok()?);
            tagged_path(tag, name).ends_with(file).then_some((tag, name))
        };
        Ok(allow(ErrorKind::NotFound, self.files.list(Path::new(DIRECTORY)))?
            .iter()
            .filter_map(parse)
            .collect())
    }

    fn lock(&self, name: SegmentName) -> &Mutex<()> {
        &self.locks[name.serial as usize % LOCKS]
    }
}

/// The size of a segment without the zeros that were written ahead. One that cannot be read counts whole.
fn filled(file: &dyn OpenFile) -> io::Result<u64> {
    let size = file.size()?;
    let mut filled = size;
    while filled > 0 {
        let start = filled.saturating_sub(SEARCHED_AT_ONCE);
        let Ok(part) = file.read_at(start, (filled - start) as usize) else { return Ok(size) };
        if !is_blank(&part) {
            filled = start + part.iter().rposition(|byte| *byte != 0).map_or(0, |last| last as u64 + 1);
            break;
        }
        filled = start;
    }
    // An entry's own checksum may end in zeros.
    let ends_an_entry = |size: &u64| last_entry(file, *size).is_ok_and(|last| last.is_some());
    Ok((filled..=size.min(filled + 8)).find(ends_an_entry).unwrap_or(filled))
}

/// The last entry tells, unless it is torn. Then the segment is read from its start.
fn end(file: &dyn OpenFile, name: SegmentName, size: u64) -> io::Result<u64> {
    let last = match last_entry(file, size)? {
        None => entries(name.first, file.read_at(0, size as usize)?).last(),
        last => last,
    };
    Ok(last.map_or(name.first, |last| last.sequence.saturating_add(1)))
}

fn last_entry(file: &dyn OpenFile, size: u64) -> io::Result<Option<Entry>> {
    let tail = file.read_at(size.saturating_sub(TAIL as u64), TAIL)?;
    let Some(length) = Entry::length_by_tail(&tail).filter(|length| *length <= size) else { return Ok(None) };
    let mut stored = file.read_at(size - length, length as usize)?;
    Ok(Entry::decode(&mut stored).filter(|_| stored.is_empty()))
}

fn is_blank(bytes: &[u8]) -> bool {
    bytes.chunks(4096).all(|part| *part == [0; 4096][..part.len()])
}

fn misplaced() -> io::Error {
    io::Error::other("the segment does not end where the records were to go")
}

fn reserve() -> PathBuf {
    Path::new(DIRECTORY).join(RESERVE)
}

fn cluster_tag(owner: &Identity) -> u64 {
    checksum(CrcAlgorithm::Crc64Nvme, owner.cluster.as_bytes())
}

fn path(owner: &Identity, name: SegmentName) -> PathBuf {
    tagged_path(cluster_tag(owner), name)
}

fn tagged_path(tag: u64, name: SegmentName) -> PathBuf {
    Path::new(DIRECTORY).join(format!("{tag:016x}-{name}{SUFFIX}"))
}
