//! The replicas that a node keeps in [packs](crate::pack). Every call here may block, unless it says otherwise.

mod append;
pub mod compact;
pub mod index;
mod ledger;
mod load;
pub mod table;

use std::collections::BTreeMap;
use std::io;
use std::io::ErrorKind;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard, RwLock};

use self::index::Index;
use self::ledger::Ledger;
use self::load::Loaded;
use self::table::Place;
use super::durable::{Durable, allow, zeros};
use super::filesystem::{Filesystem, is_for_want_of_room};
use crate::format::pack::Record;
use crate::format::pack_index::Entry;
use crate::{PackUsage, ReplicaName};

/// How long a call waits for another to build the index.
const PATIENCE: Duration = Duration::from_secs(2);

pub(crate) struct Packs {
    files: Arc<dyn Filesystem>,
    durable: Arc<Durable>,
    /// Changed only under `writer`, and never held while the disk is waited for.
    index: RwLock<Index>,
    writer: Mutex<Writer>,
    /// The index counts only if it was built after the last doubt.
    doubts: AtomicU64,
    built_after: AtomicU64,
    /// Until this process has locked the directory it only reads, and another may be writing.
    is_ours: AtomicBool,
}

/// Whoever holds it may change packs.
#[derive(Default)]
struct Writer {
    open: Option<OpenPack>,
    ledger: Ledger,
}

/// The pack that takes new records. One that an earlier process wrote never does, so no offset is used twice.
struct OpenPack {
    number: u64,
    /// Where the next batch goes.
    end: u32,
    records: Vec<Record>,
}

/// The index has yet to be built, so a replica that it lacks may be there all the same.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Incomplete;

impl Packs {
    pub fn new(files: Arc<dyn Filesystem>, durable: Arc<Durable>) -> Self {
        let (index, writer, is_ours) = Default::default();
        Self { files, durable, index, writer, doubts: 1.into(), built_after: 0.into(), is_ours }
    }

    /// Locks the directory, which must come before any change. Returns whether it is another than at the last call.
    pub fn claim(&self) -> io::Result<bool> {
        let is_another = self.files.claim()?;
        if is_another || !self.is_ours() {
            self.is_ours.store(true, Ordering::SeqCst);
            self.doubt();
        }
        Ok(is_another)
    }

    pub fn is_ours(&self) -> bool {
        self.is_ours.load(Ordering::SeqCst)
    }

    /// Whether the directory has any.
    pub fn exist(&self) -> io::Result<bool> {
        Ok(!load::sizes(&*self.files)?.is_empty())
    }

    /// Has the index built anew before its next use. It does not block.
    pub fn doubt(&self) {
        self.doubts.fetch_add(1, Ordering::SeqCst);
    }

    /// Builds the index if need be.
    pub fn load(&self) -> io::Result<()> {
        if self.is_loaded() {
            return Ok(());
        }
        self.bring_up_to_date(&mut *self.writer.try_lock_for(PATIENCE).ok_or(Incomplete)?)
    }

    /// It does not block.
    pub fn find(&self, replica: ReplicaName) -> Result<Option<Place>, Incomplete> {
        self.is_loaded().then(|| self.index.read().get(replica)).ok_or(Incomplete)
    }

    pub fn list(&self, after: Option<ReplicaName>, limit: usize) -> Result<Vec<Place>, Incomplete> {
        self.is_loaded().then(|| self.index.read().after(after).take(limit).collect()).ok_or(Incomplete)
    }

    /// Of all replicas. It does not block.
    pub fn bytes(&self) -> u64 {
        self.index.read().bytes
    }

    pub fn usage(&self) -> PackUsage {
        let index = self.index.read();
        let sum = |figure: fn(&index::Pack) -> u64| index.packs.values().map(figure).sum();
        let (replicas, reclaimable_bytes) = (sum(|pack| pack.replicas), sum(index::Pack::waste));
        let (files, damaged_files) = (index.packs.len() as u64, sum(|pack| pack.is_damaged.into()));
        PackUsage { files, damaged_files, replicas, bytes: index.bytes, reclaimable_bytes }
    }

    /// Notices packs that someone has removed, cut short or copied in.
    pub fn audit(&self) -> io::Result<()> {
        if !self.is_ours() {
            self.doubt();
            return self.load();
        }
        let found = load::sizes(&*self.files)?;
        let known = |number: &u64| self.index.read().packs.get(number).map(|pack| pack.size);
        let mut odd: Vec<u64> = self.index.read().packs.keys().copied().collect();
        odd.extend(found.keys());
        odd.retain(|number| known(number) != found.get(number).copied());
        if odd.is_empty() {
            return Ok(());
        }
        // The node itself may have changed them meanwhile.
        let mut writer = self.writer()?;
        for number in odd {
            if load::size(&*self.files, number)? != known(&number) {
                self.doubt();
            }
        }
        self.bring_up_to_date(&mut writer)
    }

    /// Their bytes are off the disk once this returns, unless the disk is too full for that. Then compaction sees to it.
    pub fn delete(&self, replicas: &[ReplicaName]) -> io::Result<()> {
        let places: Result<Vec<_>, _> = replicas.iter().map(|replica| self.find(*replica)).collect();
        // A pack at a time, so that puts get their turns.
        for records in by_pack(places?.into_iter().flatten()).into_values() {
            let mut writer = self.writer()?;
            let places: Vec<_> =
                records.iter().filter_map(|record| self.index.write().remove(record.replica)).collect();
            if let Err(error) = self.erase(&mut writer, places.clone())
                && !is_for_want_of_room(&error)
            {
                // So that the next attempt erases them.
                places.into_iter().for_each(|place| _ = self.index.write().insert(place));
                return Err(error);
            }
        }
        Ok(())
    }

    fn is_loaded(&self) -> bool {
        self.built_after.load(Ordering::SeqCst) == self.doubts.load(Ordering::SeqCst)
    }

    fn writer(&self) -> io::Result<MutexGuard<'_, Writer>> {
        self.load()?;
        let mut writer = self.writer.lock();
        self.bring_up_to_date(&mut writer).map(|()| writer)
    }

    fn bring_up_to_date(&self, writer: &mut Writer) -> io::Result<()> {
        let doubts = self.doubts.load(Ordering::SeqCst);
        if self.built_after.load(Ordering::SeqCst) == doubts {
            return Ok(());
        }
        writer.open = None;
        let may_write = self.is_ours();
        let Loaded { index, ledger, surplus, .. } = load::load(&*self.files, may_write)?;
        let former = std::mem::replace(&mut *self.index.write(), index);
        drop(former);
        writer.ledger = ledger;
        if may_write {
            // A disk that has turned read-only can still be read.
            let _ = self.erase(writer, surplus);
        }
        self.built_after.store(doubts, Ordering::SeqCst);
        Ok(())
    }

    /// Takes records off the disk that the index no longer has.
    fn erase(&self, writer: &mut Writer, places: Vec<Place>) -> io::Result<()> {
        let mut outcome = Ok(());
        for (pack, records) in by_pack(places) {
            if let Err(error) = allow(ErrorKind::NotFound, self.blank(pack, &records)) {
                self.index.write().pack(pack).is_soiled = true;
                outcome = Err(error);
            } else if writer.open.as_ref().is_none_or(|open| open.number != pack) {
                let offsets = records.iter().map(|record| record.offset).collect();
                writer.ledger.note(&*self.files, &Entry::Erased { pack, offsets });
            }
        }
        outcome
    }

    fn blank(&self, pack: u64, records: &[Record]) -> io::Result<()> {
        let path = index::path(pack);
        let (size, mut runs) = (self.files.size(&path)?, Vec::<Range<u64>>::new());
        let mut pages: Vec<_> =
            records.iter().map(Record::pages).filter(|pages| pages.start < size).collect();
        pages.sort_by_key(|pages| pages.start);
        for pages in pages {
            match runs.last_mut().filter(|run| run.end == pages.start) {
                Some(run) => run.end = pages.end,
                None => runs.push(pages),
            }
        }
        // The first handle hears of every error since it was opened.
        let mut first = None;
        for run in runs {
            let overwrite = |_| self.files.write_at(&path, run.start, &zeros(run.end.min(size) - run.start));
            first.get_or_insert(self.files.punch(&path, run.clone()).or_else(overwrite)?);
        }
        first.iter().try_for_each(|file| file.sync())?;
        let allocated = self.files.allocated(&path)?;
        self.index.write().pack(pack).allocated = allocated;
        Ok(())
    }
}

impl From<Incomplete> for io::Error {
    fn from(_: Incomplete) -> Self {
        Self::other("it is still reading its packs")
    }
}

fn by_pack(places: impl IntoIterator<Item = Place>) -> BTreeMap<u64, Vec<Record>> {
    let mut packs = BTreeMap::<_, Vec<_>>::new();
    places.into_iter().for_each(|place| packs.entry(place.pack).or_default().push(place.record));
    packs
}

#[cfg(test)]
mod tests;
