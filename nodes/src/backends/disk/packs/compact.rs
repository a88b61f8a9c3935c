//! Moves the replicas out of packs that are mostly deleted, and keeps the index file short.
//!
//! A pack is emptied from its end and cut short after each step. So the work needs room for one replica, and a crash
//! leaves at most one step's replicas twice.

use std::io;
use std::sync::atomic::Ordering;

use super::append::Content;
use super::index::{self, Pack};
use super::ledger::Ledger;
use super::table::Place;
use super::{Packs, load};
use crate::backends::disk::filesystem::is_for_want_of_room;
use crate::format::pack::{PAGE, Record, Scan};
use crate::format::pack_index::{Entry, RECORD};

const STEP: u64 = 4 << 20;
/// Less is not worth closing the open pack for, or writing the index file anew.
const LEAST_GAIN: u64 = 1 << 20;
const ROWS_AT_ONCE: usize = 10_000;

/// A pack that is being emptied.
pub(crate) struct Compaction {
    pack: u64,
    /// What is left in it, by offset.
    records: Vec<Record>,
    synced: u32,
    /// It is given up if the index is built anew.
    doubts: u64,
}

impl Packs {
    /// Does one short piece of work, and returns whether there was any.
    pub fn tidy(&self, under_way: &mut Option<Compaction>) -> io::Result<bool> {
        self.load()?;
        match under_way.take().filter(|compaction| compaction.doubts == self.doubts.load(Ordering::SeqCst)) {
            Some(compaction) => *under_way = self.step(compaction)?,
            None => match self.choose()? {
                Some(pack) => *under_way = self.begin(pack)?,
                None => return self.shorten_ledger(),
            },
        }
        Ok(true)
    }

    /// Whether any pack could not be read. It does not block.
    pub fn has_trouble(&self) -> bool {
        self.index.read().packs.values().any(|pack| pack.is_left_alone || pack.is_damaged)
    }

    /// Gives those packs another chance, since a cable or a mount may have been at fault.
    pub fn reconsider(&self) {
        self.index.write().packs.values_mut().for_each(|pack| pack.is_left_alone = false);
        let packs = self.index.read().packs.clone();
        let has_improved = |(number, pack): (u64, Pack)| {
            let scan = || self.files.open(&index::path(number)).and_then(|file| load::scan(&*file, number));
            pack.is_damaged
                && scan().is_ok_and(|scan| !scan.has_strangers || scan.records.len() as u64 > pack.replicas)
        };
        if packs.into_iter().any(has_improved) {
            self.doubt();
        }
    }

    fn choose(&self) -> io::Result<Option<u64>> {
        let space = self.files.space()?;
        let is_tight = space.free < space.capacity / 50;
        let open = self.writer()?.open.as_ref().map(|open| (open.number, u64::from(open.end)));
        let is_due = |(number, pack): &(u64, Pack)| {
            let open_end = open.filter(|(open, _)| open == number).map(|(_, end)| end);
            let pack = Pack { size: open_end.unwrap_or(pack.size), ..*pack };
            let is_worth_it = pack.needed <= pack.size / 4
                || pack.waste() > PAGE + if is_tight { pack.needed / 16 } else { pack.needed };
            let is_early = open_end.is_some() && !is_tight && pack.size < pack.needed + LEAST_GAIN;
            // An empty file may be one that someone is copying in.
            let is_spared = pack.is_left_alone || pack.is_damaged || pack.size == 0;
            !is_spared && (pack.is_soiled || (is_worth_it && !is_early))
        };
        let index = self.index.read();
        let due = index.packs.iter().map(|(number, pack)| (*number, *pack)).filter(is_due);
        Ok(due.min_by_key(|(_, pack)| (pack.needed << 10) / pack.size.max(1)).map(|(number, _)| number))
    }

    /// Goes by the pack itself as well as the index, so that nothing is destroyed on the index file's word alone.
    fn begin(&self, pack: u64) -> io::Result<Option<Compaction>> {
        let doubts = {
            let mut writer = self.writer()?;
            self.check_size(pack)?;
            if writer.open.as_ref().is_some_and(|open| open.number == pack) {
                self.close(&mut writer);
            }
            self.built_after.load(Ordering::SeqCst)
        };
        let read = self.files.open(&index::path(pack)).and_then(|file| Ok((load::scan(&*file, pack)?, file)));
        let Some((Scan { mut records, synced, .. }, file)) =
            read.ok().filter(|(scan, _)| !scan.has_strangers)
        else {
            return Ok(self.leave_alone(pack));
        };
        let _writer = self.writer()?;
        let Some(known) = self.index.read().packs.get(&pack).copied() else { return Ok(None) };
        for &record in &records {
            // Someone has put back an earlier copy of the pack. The gateway decides what becomes of the replica.
            let is_back = !known.is_soiled && self.index.read().get(record.replica).is_none();
            if is_back && load::is_whole(&*file, Place { pack, record })? {
                self.index.write().insert(Place { pack, record });
            }
        }
        let index = self.index.read();
        records.retain(|record| index.has(pack, *record));
        let lacks_heads = index.packs.get(&pack).is_some_and(|known| known.replicas != records.len() as u64);
        drop(index);
        Ok(Some(Compaction {
            pack,
            records: if lacks_heads { self.records_of(pack)? } else { records },
            synced,
            doubts,
        }))
    }

    fn records_of(&self, pack: u64) -> io::Result<Vec<Record>> {
        let (mut records, mut after) = (Vec::new(), None);
        while let page = self.list(after, ROWS_AT_ONCE)?
            && let Some(last) = page.last()
        {
            after = Some(last.record.replica);
            records.extend(page.iter().filter(|place| place.pack == pack).map(|place| place.record));
        }
        records.sort_by_key(|record| record.offset);
        Ok(records)
    }

    fn step(&self, mut compaction: Compaction) -> io::Result<Option<Compaction>> {
        let (pack, synced, records) = (compaction.pack, compaction.synced, &mut compaction.records);
        records.retain(|record| self.index.read().has(pack, *record));
        let mut bytes = 0;
        let fits = |record: &&Record| {
            let before = bytes;
            bytes += u64::from(record.length) + PAGE;
            before < STEP
        };
        let count = records.iter().rev().take_while(fits).count();
        let Some(mut batch) = self.read_out(pack, &records[records.len() - count..]) else {
            return Ok(self.leave_alone(pack));
        };
        let mut writer = self.writer()?;
        let is_current = || compaction.doubts == self.built_after.load(Ordering::SeqCst);
        if !is_current() {
            return Ok(None);
        }
        self.check_size(pack)?;
        batch.retain(|(replica, _)| self.index.read().get(*replica).is_some_and(|place| place.pack == pack));
        if !batch.is_empty() {
            match self.write(&mut writer, &batch) {
                Err(error) if is_for_want_of_room(&error) && is_current() => {
                    self.trim(pack, synced, records)?;
                    self.write(&mut writer, &batch[batch.len() - 1..])?
                }
                written => written?,
            };
        }
        if !is_current() {
            return Ok(None);
        }
        self.trim(pack, synced, records).inspect_err(|_| self.index.write().pack(pack).is_soiled = true)?;
        Ok(Some(compaction).filter(|compaction| !compaction.records.is_empty()))
    }

    /// `None` if one cannot be read whole. It must then stay where it is, since the fault may be in this one reading.
    fn read_out(&self, pack: u64, records: &[Record]) -> Option<Vec<Content>> {
        let (file, mut batch) = (self.files.open(&index::path(pack)).ok()?, Vec::new());
        for record in records {
            match record.read(pack, |offset, length| file.read_at(offset, length)) {
                Ok(Some(bytes)) => batch.push((record.replica, vec![bytes])),
                _ if !self.index.read().has(pack, *record) => {}
                _ => return None,
            }
        }
        Some(batch)
    }

    /// Until one of its replicas is deleted, or until [`reconsider`](Self::reconsider).
    fn leave_alone(&self, pack: u64) -> Option<Compaction> {
        let file = index::path(pack);
        tracing::warn!(file = %file.display(), "a part of this pack cannot be read, so it is not compacted");
        self.index.write().packs.entry(pack).and_modify(|pack| pack.is_left_alone = true);
        None
    }

    /// Gives up all that follows the last of the `records` that the pack still holds. Only for the writer.
    fn trim(&self, pack: u64, synced: u32, records: &mut Vec<Record>) -> io::Result<()> {
        records.retain(|record| self.index.read().has(pack, *record));
        if self.index.read().packs.get(&pack).map(|known| known.replicas) != Some(records.len() as u64) {
            return Err(io::Error::other("a pack holds more than its compaction knows of"));
        }
        match records.last() {
            Some(last) => self.cut(pack, u32::try_from(last.pages().end).map_err(io::Error::other)?, synced),
            None => {
                self.files.remove(&index::path(pack))?;
                self.index.write().packs.remove(&pack);
                Ok(())
            }
        }
    }

    fn shorten_ledger(&self) -> io::Result<bool> {
        let (usage, mut writer) = (self.usage(), self.writer()?);
        let needed = (usage.replicas + usage.files) * RECORD as u64;
        if !std::mem::take(&mut writer.ledger.has_gaps) && writer.ledger.size < 2 * needed + LEAST_GAIN {
            return Ok(false);
        }
        let (size, doubts) = (writer.ledger.size, self.built_after.load(Ordering::SeqCst));
        drop(writer);
        let keep = |entry| {
            let Entry::Closed { pack, size, mut records } = entry else { return None };
            let index = self.index.read();
            index.packs.get(&pack).filter(|known| known.size == size && !known.is_soiled)?;
            records.retain(|record| index.has(pack, *record));
            Some(Entry::Closed { pack, size, records })
        };
        let draft = Ledger::begin_anew(&*self.files, size, keep);
        let mut writer = self.writer()?;
        if doubts == self.built_after.load(Ordering::SeqCst) {
            let finished = draft.and_then(|draft| writer.ledger.finish(&*self.files, draft));
            finished.inspect_err(|_| writer.ledger.has_gaps = true)?;
        }
        Ok(true)
    }
}
