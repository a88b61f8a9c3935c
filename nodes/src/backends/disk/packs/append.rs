//! Adds a batch of replicas to the open pack, with one write and one sync.

use std::io;
use std::path::Path;

use bytes::Bytes;
use ring::rand::{SystemRandom, generate};

use super::index::{self, PACKS};
use super::table::Place;
use super::{OpenPack, Packs, Writer, load};
use crate::ReplicaName;
use crate::backends::disk::durable::{length, zeros};
use crate::format::pack::{HEAD, Record, mark};
use crate::format::pack_index::Entry;

/// A pack that has reached this size takes no further batch.
const FULL: u32 = 128 << 20;
/// Zeros ahead have every byte written twice. That pays only where the bytes cost less than a seek.
const SMALL_BATCH: u32 = 2 << 20;
const PADDING: u64 = 8 << 20;

/// A replica, in the pieces in which it arrived.
pub(crate) type Content = (ReplicaName, Vec<Bytes>);

impl Packs {
    /// All of them are durable once this returns. If it fails, none is listed that was not before.
    pub fn append(&self, batch: &[Content]) -> io::Result<()> {
        let mut writer = self.writer()?;
        let replaced = self.write(&mut writer, batch)?;
        // The puts have succeeded, and compaction removes what stays.
        let _ = self.erase(&mut writer, replaced);
        Ok(())
    }

    /// Returns the places that the replicas had.
    pub(super) fn write(&self, writer: &mut Writer, batch: &[Content]) -> io::Result<Vec<Place>> {
        if let Some(open) = &writer.open {
            self.check_size(open.number).or_else(|_| self.bring_up_to_date(writer))?;
        }
        if writer.open.as_ref().is_some_and(|open| open.end >= FULL) {
            self.close(writer);
        }
        let open = match &mut writer.open {
            Some(open) => open,
            none => none.insert(OpenPack { number: self.next_number()?, end: 0, records: Vec::new() }),
        };
        let (pack, start, mut end) = (open.number, open.end, open.end);
        let (mut records, mut stored) = (Vec::new(), Vec::new());
        for (replica, content) in batch {
            let record = Record { replica: *replica, offset: end, length: length(content) as u32 };
            stored.push(record.head(pack, start, content));
            stored.extend(content.iter().cloned().chain(zeros(record.pages().end - record.content().end)));
            records.push(record);
            end = record.pages().end as u32;
        }
        let (path, size) =
            (index::path(pack), self.index.read().packs.get(&pack).map_or(0, |pack| pack.size));
        if u64::from(end) + HEAD > size && end - start <= SMALL_BATCH && self.durable.syncs_slowly() {
            stored.extend(self.durable.padding(PADDING));
        }
        let written = match start {
            0 => self.durable.settle(Path::new(PACKS)).and_then(|()| self.durable.create(&path, &stored)),
            _ => self.durable.write_at(&path, start.into(), &stored),
        };
        if let Err(error) = written {
            // What a failed sync has left can be read, but may never reach the disk. So nothing is built on it.
            self.close(writer);
            self.durable.doubt_directories();
            return Err(error);
        }
        open.end = end;
        open.records.extend(&records);
        let size = match self.files.write_at(&path, end.into(), &[mark(pack, end, end)]) {
            Ok(_) => u64::from(end) + HEAD,
            Err(_) => self.files.size(&path).unwrap_or(size),
        }
        .max(size.max(u64::from(start) + length(&stored)));
        let mut index = self.index.write();
        let known = index.pack(pack);
        (known.allocated, known.size) = (known.allocated + (size - known.size), size);
        Ok(records.into_iter().filter_map(|record| index.insert(Place { pack, record })).collect())
    }

    /// Cuts off all that follows the open pack's last good batch, and enters the pack in the index file.
    pub(super) fn close(&self, writer: &mut Writer) {
        let Some(OpenPack { number: pack, end, mut records }) =
            writer.open.take().filter(|open| open.end > 0)
        else {
            return;
        };
        let cut = self.cut(pack, end, end);
        let mut index = self.index.write();
        records.retain(|record| index.has(pack, *record));
        let known = index.pack(pack);
        known.is_soiled |= cut.is_err();
        let (size, is_soiled) = (known.size, known.is_soiled);
        drop(index);
        if !is_soiled {
            writer.ledger.note(&*self.files, &Entry::Closed { pack, size, records });
        }
    }

    /// Makes a pack end at `end`. A torn record may lie between `synced` and there, and must not come to pass for rot.
    pub(super) fn cut(&self, pack: u64, end: u32, synced: u32) -> io::Result<()> {
        let path = index::path(pack);
        let cut = self.files.truncate(&path, end.into());
        // Without it, rot in the last batch would pass for a torn write.
        let _ = self.files.write_at(&path, end.into(), &[mark(pack, end, synced.min(end))]);
        let (size, allocated) = (self.files.size(&path)?, self.files.allocated(&path)?);
        let mut index = self.index.write();
        (index.pack(pack).size, index.pack(pack).allocated) = (size, allocated);
        cut.map(drop)
    }

    /// Fails, and doubts the index, if the file is not as this process left it.
    pub(super) fn check_size(&self, pack: u64) -> io::Result<()> {
        let size = load::size(&*self.files, pack)?;
        if size == self.index.read().packs.get(&pack).map(|pack| pack.size) {
            return Ok(());
        }
        self.doubt();
        Err(io::Error::other("someone else has changed a pack"))
    }

    /// A serial number, and 32 random bits that keep an old index file from describing a new pack.
    fn next_number(&self) -> io::Result<u64> {
        let serial = self.index.read().packs.last_key_value().map_or(0, |(last, _)| (last >> 32) + 1);
        let random =
            generate(&SystemRandom::new()).map_err(|_| io::Error::other("there is no randomness"))?;
        Ok(serial.min(u32::MAX.into()) << 32 | u64::from(u32::from_be_bytes(random.expose())))
    }
}
