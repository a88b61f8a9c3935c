//! Builds the index from the index file, and from those packs that the file does not describe.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::io;
use std::io::ErrorKind;
use std::path::Path;

use bytes::Bytes;

use super::index::{self, Index, PACKS, Pack};
use super::ledger::{self, Ledger};
use super::table::Place;
use crate::backends::disk::durable::allow;
use crate::backends::disk::filesystem::{Filesystem, OpenFile, is_of_the_medium};
use crate::format::pack::{self, PAGE, Record, Scan};
use crate::format::pack_index::Entry;

#[derive(Default)]
pub(super) struct Loaded {
    pub index: Index,
    pub ledger: Ledger,
    /// Second copies of replicas, which a crash has left.
    pub surplus: Vec<Place>,
    may_write: bool,
}

/// What the index file says of one pack.
struct Described {
    /// Where its entry is.
    at: u64,
    size: u64,
    erased: Vec<u32>,
}

/// Unless it `may_write`, it changes nothing, and so can run beside the process that does.
pub(super) fn load(files: &dyn Filesystem, may_write: bool) -> io::Result<Loaded> {
    let (mut loaded, file) = (Loaded { may_write, ..Loaded::default() }, ledger::open(files).ok().flatten());
    let mut described = HashMap::new();
    while let Some((entry, end)) = file.as_deref().and_then(|file| ledger::entry_at(file, loaded.ledger.size))
    {
        match entry {
            Entry::Closed { pack, size, .. } => {
                described.insert(pack, Described { at: loaded.ledger.size, size, erased: Vec::new() });
            }
            Entry::Erased { pack, offsets } => {
                described.entry(pack).and_modify(|described| described.erased.extend(offsets));
            }
        }
        loaded.ledger.size = end;
    }
    if may_write && file.as_ref().is_some_and(|file| file.size().is_ok_and(|size| size > loaded.ledger.size))
    {
        let _ = files.truncate(&ledger::path(), loaded.ledger.size);
    }
    for (number, size) in sizes(files)? {
        *loaded.index.pack(number) = Pack { size, ..Pack::default() };
        let described = described.remove(&number).filter(|described| described.size == size);
        let added = match described.and_then(|described| described.records(file.as_deref()?)) {
            Some(records) => loaded.add(files, number, records, u32::MAX).map(drop),
            None => loaded.read(files, number, size),
        };
        match added.and_then(|()| files.allocated(&index::path(number))) {
            Ok(allocated) => loaded.index.pack(number).allocated = allocated,
            Err(error) if is_of_the_medium(&error) => loaded.mark_damaged(number),
            Err(error) => return Err(about(number, &error)),
        }
    }
    Ok(loaded)
}

/// Of the packs that are there.
pub(super) fn sizes(files: &dyn Filesystem) -> io::Result<BTreeMap<u64, u64>> {
    let mut sizes = BTreeMap::new();
    let names = allow(ErrorKind::NotFound, files.list(Path::new(PACKS)))?;
    for number in names.iter().filter_map(|name| index::number(name)) {
        sizes.extend(size(files, number)?.map(|size| (number, size)));
    }
    Ok(sizes)
}

/// `None` if it is not there, and zero if the medium has lost its size.
pub(super) fn size(files: &dyn Filesystem, pack: u64) -> io::Result<Option<u64>> {
    match allow(ErrorKind::NotFound, files.size(&index::path(pack)).map(Some)) {
        Err(error) if is_of_the_medium(&error) => Ok(Some(0)),
        size => size.map_err(|error| about(pack, &error)),
    }
}

/// A page that cannot be read counts as a stranger, unless it is known to be inside a record.
pub(super) fn scan(file: &dyn OpenFile, number: u64) -> io::Result<Scan> {
    let lost = RefCell::new(Vec::new());
    let read = |offset, length| salvage(file, offset, length, &mut lost.borrow_mut());
    let mut scan = pack::scan(number, file.size()?, read)?;
    let is_inside_a_record = |page: &u64| {
        let before = scan.records.partition_point(|record| u64::from(record.offset) < *page);
        scan.records[..before].last().is_some_and(|record| record.pages().contains(page))
    };
    scan.has_strangers |= !lost.borrow().iter().all(is_inside_a_record);
    Ok(scan)
}

pub(super) fn is_whole(file: &dyn OpenFile, place: Place) -> io::Result<bool> {
    place.record.is_whole(place.pack, |offset, length| salvage(file, offset, length, &mut Vec::new()))
}

/// A page that the medium cannot give reads as zeros, so that one bad sector costs no more than one replica. Its offset
/// is added to `lost`.
fn salvage(file: &dyn OpenFile, offset: u64, length: usize, lost: &mut Vec<u64>) -> io::Result<Bytes> {
    match file.read_at(offset, length) {
        Err(error) if is_of_the_medium(&error) && length <= PAGE as usize => {
            lost.push(offset);
            Ok(vec![0; length].into())
        }
        Err(error) if is_of_the_medium(&error) => {
            let page = |at: usize| salvage(file, offset + at as u64, (length - at).min(PAGE as usize), lost);
            let pages: io::Result<Vec<_>> = (0..length).step_by(PAGE as usize).map(page).collect();
            Ok(pages?.concat().into())
        }
        read => read,
    }
}

impl Described {
    fn records(self, file: &dyn OpenFile) -> Option<Vec<Record>> {
        let (Entry::Closed { mut records, .. }, _) = ledger::entry_at(file, self.at)? else { return None };
        let erased: HashSet<_> = self.erased.into_iter().collect();
        records.retain(|record| !erased.contains(&record.offset));
        Some(records)
    }
}

impl Loaded {
    fn read(&mut self, files: &dyn Filesystem, pack: u64, mut size: u64) -> io::Result<()> {
        let path = index::path(pack);
        let file = files.open(&path)?;
        // After a mere kill, its last batch may be in memory only.
        let is_durable = file.sync().is_ok();
        let Scan { records, synced, end, has_strangers } = scan(&*file, pack)?;
        let found = records.len();
        let records = self.add(files, pack, records, synced)?;
        if has_strangers {
            self.mark_damaged(pack);
        }
        if has_strangers || !self.may_write {
            return Ok(());
        }
        // Without the zeros that were written ahead, its size tells it from a later copy of itself.
        let is_padded = end == u64::from(synced) + pack::HEAD && end < size;
        if is_padded && files.truncate(&path, end).is_ok() {
            (size, self.index.pack(pack).size) = (end, end);
        }
        // An entry would hide a copy that does not count, and that has yet to be erased.
        if is_durable && records.len() == found {
            self.ledger.note(files, &Entry::Closed { pack, size, records });
        }
        Ok(())
    }

    fn mark_damaged(&mut self, pack: u64) {
        let file = index::path(pack);
        tracing::warn!(file = %file.display(), "a part of this pack cannot be read; the file is left alone");
        self.index.pack(pack).is_damaged = true;
    }

    /// Of two copies the later one counts, unless it may never have been synced and the earlier one is whole. Returns
    /// the records that count.
    fn add(
        &mut self,
        files: &dyn Filesystem,
        pack: u64,
        records: Vec<Record>,
        synced: u32,
    ) -> io::Result<Vec<Record>> {
        let is_whole = |place: Place| match files.open(&index::path(place.pack)) {
            Err(error) if is_of_the_medium(&error) => Ok(false),
            file => is_whole(&*file?, place),
        };
        let mut counted = Vec::with_capacity(records.len());
        for place in records.into_iter().map(|record| Place { pack, record }) {
            if let Some(earlier) = self.index.insert(place) {
                // The index file may not know that the later one is erased, and rot may have got to either.
                let is_sure = place.record.offset < synced && is_whole(place)?;
                if !is_sure && is_whole(earlier)? {
                    self.surplus.extend(self.index.insert(earlier));
                    continue;
                }
                self.surplus.push(earlier);
            }
            counted.push(place.record);
        }
        Ok(counted)
    }
}

fn about(pack: u64, error: &io::Error) -> io::Error {
    io::Error::other(format!("it cannot read {}: {error}", index::path(pack).display()))
}
