//! The entries of a node's index file, which spares it reading every pack at start.

use bytes::{Buf, BufMut, Bytes};

use super::pack::{Record, key, name_of, sum};

/// The bytes that tell an entry's length.
pub const PREFIX: usize = 4;
/// What one replica takes in an entry.
pub(crate) const RECORD: usize = 32;
/// The records of the largest pack that offsets allow, and a little more.
const LONGEST: usize = 33 << 20;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Entry {
    /// The pack takes no more records. While it has this size, it holds no others than these.
    Closed { pack: u64, size: u64, records: Vec<Record> },
    /// The records at these offsets have been erased since.
    Erased { pack: u64, offsets: Vec<u32> },
}

impl Entry {
    pub fn encode(&self) -> Bytes {
        let mut stored = vec![0; PREFIX];
        match self {
            Self::Closed { pack, size, records } => {
                stored.put_u8(0);
                stored.put_u64(*pack);
                stored.put_u64(*size);
                for record in records {
                    stored.put_slice(&key(record.replica));
                    stored.put_u32(record.offset);
                    stored.put_u32(record.length);
                }
            }
            Self::Erased { pack, offsets } => {
                stored.put_u8(1);
                stored.put_u64(*pack);
                offsets.iter().for_each(|offset| stored.put_u32(*offset));
            }
        }
        let length = stored.len() as u32 + 8;
        stored[..PREFIX].copy_from_slice(&length.to_be_bytes());
        stored.put_u64(sum([&stored[..]]));
        stored.into()
    }

    /// Of the entry that starts with these bytes.
    pub fn length(prefix: &[u8]) -> Option<usize> {
        Some(u32::from_be_bytes(*prefix.first_chunk()?) as usize).filter(|length| *length <= LONGEST)
    }

    /// Takes exactly one entry.
    pub fn decode(stored: &[u8]) -> Option<Self> {
        let (covered, stated) = stored.split_last_chunk()?;
        let mut fields = covered.get(PREFIX..).filter(|_| sum([covered]) == u64::from_be_bytes(*stated))?;
        let (kind, pack) = (fields.try_get_u8().ok()?, fields.try_get_u64().ok()?);
        let record = |stored: &[u8]| {
            let (name, mut place) = stored.split_first_chunk()?;
            let (offset, length) = (place.try_get_u32().ok()?, place.try_get_u32().ok()?);
            Some(Record { replica: name_of(name), offset, length })
        };
        match kind {
            0 => {
                let size = fields.try_get_u64().ok()?;
                Some(Self::Closed {
                    pack,
                    size,
                    records: fields.chunks(RECORD).map(record).collect::<Option<_>>()?,
                })
            }
            1 => {
                let offsets = fields.chunks(4).map(|mut offset| offset.try_get_u32().ok());
                Some(Self::Erased { pack, offsets: offsets.collect::<Option<_>>()? })
            }
            _ => None,
        }
    }
}
