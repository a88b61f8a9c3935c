//! The bytes of a record of the commit log: the rows that some commits have stored and removed.

use crc_fast::{CrcAlgorithm, checksum};
use rusqlite::types::ValueRef;

use crate::drivers::log::LogPosition;
use crate::{Error, Result, Timestamp};

const VERSION: u8 = 1;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Record<'a> {
    pub term: u64,
    pub sequence: u64,
    /// The checksum of the record before it.
    pub previous: u64,
    pub time: Timestamp,
    /// The catalog's last id and its checksum of all rows, afterwards.
    pub last_id: i64,
    pub tally: i64,
    pub changes: &'a [u8],
}

/// A row that is stored, with all its columns, or one that is removed, with those of its key.
#[derive(Debug, PartialEq)]
pub(crate) struct Change<'a> {
    pub table: usize,
    pub removes: bool,
    pub values: Vec<ValueRef<'a>>,
}

impl<'a> Record<'a> {
    pub fn encode(&self) -> (Vec<u8>, LogPosition) {
        let Self { term, sequence, previous, time, last_id, tally, changes } = *self;
        let mut bytes = Vec::with_capacity(changes.len() + 64);
        bytes.push(VERSION);
        let head = [term, sequence, previous, time.0 as u64, last_id as u64, tally as u64];
        bytes.extend(head.into_iter().flat_map(u64::to_be_bytes));
        bytes.extend_from_slice(changes);
        let checksum = checksum(CrcAlgorithm::Crc64Nvme, &bytes);
        bytes.extend(checksum.to_be_bytes());
        (bytes, LogPosition { term, sequence, checksum })
    }

    /// Refuses bytes that are not one whole, sound record.
    pub fn decode(bytes: &'a [u8]) -> Result<(Self, LogPosition)> {
        let (covered, sum) = bytes.split_last_chunk().ok_or_else(malformed)?;
        let (&version, mut rest) = covered.split_first().ok_or_else(malformed)?;
        let checksum = checksum(CrcAlgorithm::Crc64Nvme, covered);
        if checksum != u64::from_be_bytes(*sum) {
            return Err(malformed());
        }
        if version != VERSION {
            let reason = format!("the commit log has format {version}, which is newer than this release");
            return Err(Error::Refused(reason));
        }
        let mut head = [0; 6];
        for number in &mut head {
            *number = fixed(&mut rest).ok_or_else(malformed)?;
        }
        let [term, sequence, previous, time, last_id, tally] = head;
        let (time, last_id, tally) = (Timestamp(time as i64), last_id as i64, tally as i64);
        let record = Self { term, sequence, previous, time, last_id, tally, changes: rest };
        record.each_change(|_| Ok(()))?;
        Ok((record, LogPosition { term, sequence, checksum }))
    }

    pub(crate) fn each_change(&self, mut each: impl FnMut(Change<'a>) -> Result<()>) -> Result<()> {
        let mut rest = self.changes;
        while !rest.is_empty() {
            each(Change::take(&mut rest).ok_or_else(malformed)?)?;
        }
        Ok(())
    }
}

impl<'a> Change<'a> {
    /// `kind` is twice the table's number, and one more if the row is removed.
    pub fn put(into: &mut Vec<u8>, kind: u64, values: impl ExactSizeIterator<Item = ValueRef<'a>>) {
        put_number(into, kind);
        put_number(into, values.len() as u64);
        for value in values {
            let (tag, number, bytes): (u8, u64, &[u8]) = match value {
                ValueRef::Null => (0, 0, &[]),
                ValueRef::Integer(number) => (1, ((number << 1) ^ (number >> 63)) as u64, &[]),
                ValueRef::Real(number) => (2, number.to_bits(), &[]),
                ValueRef::Text(text) => (3, text.len() as u64, text),
                ValueRef::Blob(bytes) => (4, bytes.len() as u64, bytes),
            };
            into.push(tag);
            put_number(into, number);
            into.extend_from_slice(bytes);
        }
    }

    fn take(rest: &mut &'a [u8]) -> Option<Self> {
        let (kind, count, mut values) = (number(rest)?, number(rest)?, Vec::new());
        for _ in 0..count {
            let (tag, number) = (*rest.split_off_first()?, number(rest)?);
            values.push(match tag {
                0 => ValueRef::Null,
                1 => ValueRef::Integer((number >> 1) as i64 ^ -((number & 1) as i64)),
                2 => ValueRef::Real(f64::from_bits(number)),
                3 => ValueRef::Text(rest.split_off(..usize::try_from(number).ok()?)?),
                4 => ValueRef::Blob(rest.split_off(..usize::try_from(number).ok()?)?),
                _ => return None,
            });
        }
        Some(Self { table: usize::try_from(kind / 2).ok()?, removes: kind % 2 == 1, values })
    }
}

/// Seven bits to a byte, the lowest first.
fn put_number(into: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        into.push(number as u8 | 0x80);
        number >>= 7;
    }
    into.push(number as u8);
}

fn number(rest: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for shift in (0..64).step_by(7) {
        let byte = *rest.split_off_first()?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}

fn fixed(rest: &mut &[u8]) -> Option<u64> {
    Some(u64::from_be_bytes(rest.split_off(..8)?.try_into().ok()?))
}

fn malformed() -> Error {
    Error::Corrupt("a record of the commit log is malformed".into())
}
