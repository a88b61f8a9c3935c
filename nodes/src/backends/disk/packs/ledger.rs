//! The index file. It is only a shortcut, and is not synced: a pack that it does not describe is read instead, and a
//! replica whose erasure it misses is listed until it is deleted again.

use std::io;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use bytes::Bytes;

use super::index::PACKS;
use crate::backends::disk::durable::allow;
use crate::backends::disk::filesystem::{Filesystem, OpenFile};
use crate::format::pack_index::{Entry, PREFIX};

#[derive(Default)]
pub(super) struct Ledger {
    /// Where its sound entries end.
    pub size: u64,
    /// An entry could not be written.
    pub has_gaps: bool,
}

impl Ledger {
    pub fn note(&mut self, files: &dyn Filesystem, entry: &Entry) {
        let stored = [entry.encode()];
        let written = match files.write_at(&path(), self.size, &stored) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                self.size = 0;
                files.create(&path(), &stored)
            }
            written => written,
        };
        match written {
            Ok(_) => self.size += stored[0].len() as u64,
            Err(_) => self.has_gaps = true,
        }
    }

    /// Replaces the file with the entries that `keep` makes of its first `size` bytes. `finish` must then be called.
    pub fn begin_anew(
        files: &dyn Filesystem,
        size: u64,
        mut keep: impl FnMut(Entry) -> Option<Entry>,
    ) -> io::Result<Draft> {
        allow(ErrorKind::NotFound, files.remove(&draft_path()))?;
        files.create(&draft_path(), &[])?;
        let (file, mut draft) = (open(files)?, Draft { covers: 0, size: 0 });
        while let Some((entry, end)) = file.as_deref().and_then(|file| entry_at(file, draft.covers))
            && end <= size
        {
            keep(entry).into_iter().try_for_each(|entry| draft.add(files, entry.encode()).map(drop))?;
            draft.covers = end;
        }
        draft.add(files, Bytes::new())?.sync()?;
        Ok(Draft { covers: size, ..draft })
    }

    /// Adds what has been noted meanwhile, and puts the new file in place.
    pub fn finish(&mut self, files: &dyn Filesystem, mut draft: Draft) -> io::Result<()> {
        if let Some(file) = open(files)?.filter(|_| self.size > draft.covers) {
            draft.add(files, file.read_at(draft.covers, (self.size - draft.covers) as usize)?)?;
        }
        files.rename(&draft_path(), &path())?;
        self.size = draft.size;
        Ok(())
    }
}

/// A new index file, under another name.
pub(super) struct Draft {
    /// The bytes of the old file that it stands for.
    covers: u64,
    size: u64,
}

impl Draft {
    fn add(&mut self, files: &dyn Filesystem, bytes: Bytes) -> io::Result<Box<dyn OpenFile>> {
        let offset = self.size;
        self.size += bytes.len() as u64;
        files.write_at(&draft_path(), offset, &[bytes]).inspect_err(|_| drop(files.remove(&draft_path())))
    }
}

pub(super) fn open(files: &dyn Filesystem) -> io::Result<Option<Box<dyn OpenFile>>> {
    allow(ErrorKind::NotFound, files.open(&path()).map(Some))
}

/// The entry and its end, if it can be read and is sound.
pub(super) fn entry_at(file: &dyn OpenFile, offset: u64) -> Option<(Entry, u64)> {
    let length = Entry::length(&file.read_at(offset, PREFIX).ok()?)?;
    Some((Entry::decode(&file.read_at(offset, length).ok()?)?, offset + length as u64))
}

pub(super) fn path() -> PathBuf {
    Path::new(PACKS).join("anabranch-index")
}

fn draft_path() -> PathBuf {
    Path::new(PACKS).join("anabranch-index.new")
}
