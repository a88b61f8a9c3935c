//! The commit log as a node keeps it: segments, which are files of numbered records. A node cannot read the records.

use std::fmt;
use std::str::FromStr;

use bytes::{BufMut, Bytes};
use crc_fast::{CrcAlgorithm, checksum};
use serde::{Deserialize, Serialize};

/// The capability of a store that can hold the log.
pub const LOG: &str = "log";
/// The most bytes in one append or read.
pub const MOST_AT_ONCE: usize = 8 << 20;
/// Before a record: its length, its sequence number, and whether it is sealed. After it: its length, and a checksum.
const HEAD: usize = 4 + 8 + 1;
pub(crate) const TAIL: usize = 4 + 8;

/// A segment has consecutive records of one term, from `first` on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SegmentName {
    pub epoch: u64,
    pub term: u64,
    /// The term and the sequence number of the record that the term's first one follows.
    pub parent: u64,
    pub base: u64,
    pub first: u64,
    /// Tells it from other attempts at the same records.
    pub serial: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Segment {
    pub name: SegmentName,
    pub size: u64,
    /// The sequence number after that of its last whole record.
    pub end: u64,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogListing {
    pub segments: Vec<Segment>,
    /// For how many milliseconds no gateway has asked for the node's status. One that runs does so all the time.
    pub quiet_ms: u64,
}

/// A record as it is stored.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Entry {
    pub sequence: u64,
    pub is_sealed: bool,
    pub payload: Bytes,
}

impl Entry {
    /// `None` if it is too long for the format.
    pub fn encode(&self) -> Option<Bytes> {
        let length = u32::try_from(self.payload.len()).ok()?;
        let mut stored = Vec::with_capacity(HEAD + self.payload.len() + TAIL);
        stored.put_u32(length);
        stored.put_u64(self.sequence);
        stored.put_u8(self.is_sealed.into());
        stored.put_slice(&self.payload);
        stored.put_u32(length);
        stored.put_u64(checksum(CrcAlgorithm::Crc64Nvme, &stored));
        Some(stored.into())
    }

    /// Takes the entry that `stored` starts with, if it is whole and sound.
    pub fn decode(stored: &mut Bytes) -> Option<Self> {
        let length = u32::from_be_bytes(*stored.first_chunk()?) as usize;
        let whole = stored.get(..length.checked_add(HEAD + TAIL)?)?;
        let (covered, sum) = whole.split_last_chunk()?;
        if checksum(CrcAlgorithm::Crc64Nvme, covered) != u64::from_be_bytes(*sum) || whole[HEAD - 1] > 1 {
            return None;
        }
        let (sequence, is_sealed) = (u64::from_be_bytes(*whole[4..].first_chunk()?), whole[HEAD - 1] == 1);
        let payload = stored.split_to(HEAD + length + TAIL).slice(HEAD..HEAD + length);
        Some(Self { sequence, is_sealed, payload })
    }

    /// The stored length of the entry that ends in `tail`.
    pub(crate) fn length_by_tail(tail: &[u8]) -> Option<u64> {
        Some(u64::from(u32::from_be_bytes(*tail.first_chunk()?)) + (HEAD + TAIL) as u64)
    }
}

/// The sound entries of a segment, in order. One that is damaged is passed over, as long as its length is not.
pub fn entries(first: u64, mut stored: Bytes) -> impl Iterator<Item = Entry> {
    let each = (first..u64::MAX).map_while(move |sequence| {
        let length = stored.first_chunk::<4>()?;
        let end = (u32::from_be_bytes(*length) as usize).checked_add(HEAD + TAIL)?;
        (stored.get(end - TAIL..end)?[..4] == *length).then_some(())?;
        Some(Entry::decode(&mut stored.split_to(end)).filter(|entry| entry.sequence == sequence))
    });
    each.flatten()
}

impl fmt::Display for SegmentName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { epoch, term, parent, base, first, serial } = self;
        write!(f, "{epoch:x}-{term:x}-{parent:x}-{base:x}-{first:x}-{serial:x}")
    }
}

impl FromStr for SegmentName {
    type Err = &'static str;

    /// Takes only the exact text that `Display` gives.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let numbers: Option<Vec<_>> =
            text.split('-').map(|part| u64::from_str_radix(part, 16).ok()).collect();
        let parsed = numbers.and_then(|numbers| numbers.try_into().ok());
        parsed
            .map(|[epoch, term, parent, base, first, serial]: [u64; 6]| Self {
                epoch,
                term,
                parent,
                base,
                first,
                serial,
            })
            .filter(|name| name.to_string() == text)
            .ok_or("not the name of a segment")
    }
}
