//! A pack: a file that small replicas share, so that one sync serves all that wait.
//!
//! Each replica is a record that starts on a page of its own, so that it can be erased alone, and so that a reader finds
//! the next one whatever has happened to the last. Records are appended in batches. Each head says where its batch
//! starts, and so bears witness that all before that place had been synced.

use std::io;
use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};
use crc_fast::{CrcAlgorithm, Digest};

use crate::{BlockId, ReplicaName, block};

pub const PAGE: u64 = 4 << 10;
pub const HEAD: u64 = 56;
/// With the version.
const MAGIC: &[u8; 8] = b"ANPK\x01\0\0\0";
const READ_AT_ONCE: u64 = 1 << 20;

/// A replica's name as it is stored, which sorts as the name does.
pub(crate) type Key = [u8; 24];

/// A replica in a pack.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Record {
    pub replica: ReplicaName,
    /// Of its head.
    pub offset: u32,
    /// Of the replica.
    pub length: u32,
}

/// What a pack holds.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Scan {
    /// Those that were synced, even if they have rotted since, and later ones that are whole.
    pub records: Vec<Record>,
    /// All before this offset is known to have been synced.
    pub synced: u32,
    /// Where the last head's record ends.
    pub end: u64,
    /// It holds what may be a replica, but under no sound head of this pack.
    pub has_strangers: bool,
}

struct Head {
    record: Record,
    synced: u32,
    content_sum: u64,
}

impl Record {
    /// Where the replica's own bytes are.
    pub fn content(&self) -> Range<u64> {
        let start = u64::from(self.offset) + HEAD;
        start..start + u64::from(self.length)
    }

    /// The whole pages that it takes.
    pub fn pages(&self) -> Range<u64> {
        u64::from(self.offset)..self.content().end.next_multiple_of(PAGE)
    }

    /// The head of this record in `pack`, for a batch that starts at `synced`.
    pub fn head(&self, pack: u64, synced: u32, content: &[Bytes]) -> Bytes {
        let mut head = MAGIC.to_vec();
        head.put_u32(self.length);
        head.put_u32(synced);
        head.put_slice(&key(self.replica));
        head.put_u64(sum(content.iter().map(|bytes| &bytes[..])));
        head.put_u64(head_sum(pack, self.offset, &head));
        head.into()
    }

    /// Whether head and content are as they were written.
    pub fn is_whole(&self, pack: u64, read: impl Fn(u64, usize) -> io::Result<Bytes>) -> io::Result<bool> {
        Ok(self.read(pack, read)?.is_some())
    }

    /// The replica, if the record is whole.
    pub fn read(
        &self,
        pack: u64,
        read: impl Fn(u64, usize) -> io::Result<Bytes>,
    ) -> io::Result<Option<Bytes>> {
        let stored = read(self.offset.into(), HEAD as usize + self.length as usize)?;
        let head = Head::decode(pack, self.offset, &stored).filter(|head| head.record == *self);
        let content = stored.get(HEAD as usize..).filter(|content| content.len() == self.length as usize);
        let is_whole = head.zip(content).is_some_and(|(head, content)| head.content_sum == sum([content]));
        Ok(is_whole.then(|| stored.slice(HEAD as usize..)))
    }
}

impl Head {
    fn decode(pack: u64, offset: u32, stored: &[u8]) -> Option<Self> {
        let (covered, stated) = stored.get(..HEAD as usize)?.split_last_chunk()?;
        let mut fields = covered.strip_prefix(MAGIC)?;
        if u64::from_be_bytes(*stated) != head_sum(pack, offset, covered) {
            return None;
        }
        let (length, synced) = (fields.get_u32(), fields.get_u32());
        let (name, mut fields) = fields.split_first_chunk()?;
        let head = Self {
            record: Record { replica: name_of(name), offset, length },
            synced,
            content_sum: fields.get_u64(),
        };
        (synced <= offset && u64::from(length) <= block::MAX_STORED).then_some(head)
    }
}

/// A head with no replica, which goes after a batch once that is synced. The next batch writes over it.
pub fn mark(pack: u64, offset: u32, synced: u32) -> Bytes {
    Record { replica: name_of(&Key::default()), offset, length: 0 }.head(pack, synced, &[])
}

/// Reads a pack of `size` bytes. `read` gives a range of it, or less where the file ends.
pub fn scan(pack: u64, size: u64, read: impl Fn(u64, usize) -> io::Result<Bytes>) -> io::Result<Scan> {
    let (mut scan, mut first_stranger) = (Scan::default(), None);
    let (mut offset, mut window, mut window_start) = (0, Bytes::new(), 0);
    while let Ok(at) = u32::try_from(offset)
        && offset < size
    {
        if offset + HEAD > window_start + window.len() as u64 {
            (window, window_start) = (read(offset, READ_AT_ONCE.min(size - offset) as usize)?, offset);
        }
        let page = &window[(offset - window_start) as usize..];
        let Some(Head { record, synced, .. }) = Head::decode(pack, at, page) else {
            if resembles_a_record(page) || (at == 0 && page.iter().take(HEAD as usize).any(|byte| *byte != 0))
            {
                first_stranger.get_or_insert(at);
                // It is of another version.
                scan.has_strangers |= page.starts_with(&MAGIC[..4]) && !page.starts_with(MAGIC);
            }
            offset += PAGE;
            continue;
        };
        (scan.synced, scan.end, offset) = (scan.synced.max(synced), record.content().end, record.pages().end);
        scan.records.extend(Some(record).filter(|record| record.length > 0));
    }
    let doubted = scan.records.split_off(scan.records.partition_point(|record| record.offset < scan.synced));
    for record in doubted {
        scan.records.extend(record.is_whole(pack, &read)?.then_some(record));
    }
    scan.has_strangers |= first_stranger.is_some_and(|at| at < scan.synced || scan.end == 0);
    Ok(scan)
}

/// What a power cut leaves of a write or an erasure does not, since the start of a page is kept or lost as one.
fn resembles_a_record(page: &[u8]) -> bool {
    page.starts_with(&MAGIC[..4])
        || page.get(HEAD as usize..).is_some_and(|rest| rest.starts_with(block::MAGIC))
}

pub(crate) fn key(replica: ReplicaName) -> Key {
    let mut key = Key::default();
    key[..16].copy_from_slice(&replica.block.to_bytes());
    key[16..].copy_from_slice(&replica.generation.to_be_bytes());
    key
}

pub(crate) fn name_of(key: &Key) -> ReplicaName {
    let mut fields = &key[..];
    ReplicaName { block: BlockId::from(fields.get_u128()), generation: fields.get_u64() }
}

/// Clients choose a replica's bytes but do not know the pack's number, so none of theirs pass for a head.
fn head_sum(pack: u64, offset: u32, fields: &[u8]) -> u64 {
    sum([&pack.to_be_bytes()[..], &offset.to_be_bytes(), fields])
}

pub(crate) fn sum<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> u64 {
    let mut digest = Digest::new(CrcAlgorithm::Crc64Nvme);
    parts.into_iter().for_each(|part| digest.update(part));
    digest.finalize()
}
