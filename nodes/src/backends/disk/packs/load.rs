//! Builds the index from the index file, and from those packs that the file does not describe.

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
}

/// What the index file says of one pack.
struct Described {
    /// Where its entry is.
    at: u64,
    size: u64,
    erased: Vec<u32>,
}

pub(super) fn load(files: &dyn Filesystem) -> io::Result<Loaded> {
    let (mut loaded, file) = (Loaded::default(), ledger::open(files).ok().flatten());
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
    if file.as_ref().is_some_and(|file| file.size().is_ok_and(|size| size > loaded.ledger.size)) {
        let _ = files.truncate(&ledger::path(), loaded.ledger.size);
    }
    for (number, size) in sizes(files)? {
        *loaded.index.pack(number) = Pack { size, ..Pack::default() };
        let described = described.remove(&number).filter(|described| described.size == size);
        let added = match described.and_then(|described| described.records(file.as_deref()?)) {
            Some(records) => loaded.add(files, number, records, u32::MAX).map(drop),
            None => loaded.read(files, number, size),
        };
        let allocated = added.and_then(|()| files.allocated(&index::path(number)));
        loaded.index.pack(number).allocated = allocated.map_err(|error| about(number, &error))?;
    }
    Ok(loaded)
}

/// Of the packs that are there.
pub(super) fn sizes(files: &dyn Filesystem) -> io::Result<BTreeMap<u64, u64>> {
    let mut sizes = BTreeMap::new();
    let names = allow(ErrorKind::NotFound, files.list(Path::new(PACKS)))?;
    for number in names.iter().filter_map(|name| index::number(name)) {
        let size = allow(ErrorKind::NotFound, files.size(&index::path(number)).map(Some));
        sizes.extend(size.map_err(|error| about(number, &error))?.map(|size| (number, size)));
    }
    Ok(sizes)
}

pub(super) fn scan(file: &dyn OpenFile, number: u64) -> io::Result<Scan> {
    pack::scan(number, file.size()?, |offset, length| salvage(file, offset, length))
}

/// A page that the medium cannot give reads as zeros, so that one bad sector costs no more than one replica.
pub(super) fn salvage(file: &dyn OpenFile, offset: u64, length: usize) -> io::Result<Bytes> {
    match file.read_at(offset, length) {
        Err(error) if is_of_the_medium(&error) && length <= PAGE as usize => Ok(vec![0; length].into()),
        Err(error) if is_of_the_medium(&error) => {
            let page = |at: usize| salvage(file, offset + at as u64, (length - at).min(PAGE as usize));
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
        let Scan { records, synced, end, is_foreign } = scan(&*file, pack)?;
        if is_foreign {
            tracing::warn!(file = %path.display(), "this is not the pack that its name says; it is left alone");
            self.index.pack(pack).is_left_alone = true;
            return Ok(());
        }
        let records = self.add(files, pack, records, synced)?;
        // Without the zeros that were written ahead, its size tells it from a later copy of itself.
        let is_padded = end == u64::from(synced) + pack::HEAD && end < size;
        if is_padded && files.truncate(&path, end).is_ok() {
            (size, self.index.pack(pack).size) = (end, end);
        }
        if is_durable {
            self.ledger.note(files, &Entry::Closed { pack, size, records });
        }
        Ok(())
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
        let is_whole = |place: Place| {
            let file = files.open(&index::path(place.pack))?;
            place.record.is_whole(place.pack, |offset, length| salvage(&*file, offset, length))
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
