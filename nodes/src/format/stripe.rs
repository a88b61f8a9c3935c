//! A stripe: data blocks, and parity blocks from which any of them can be rebuilt. Together they are its *shards*.
//!
//! The code works on *columns*. A data block's column is its frames as they are stored, with their checksums, so no key is
//! needed and what is rebuilt can be verified. A parity block is an ordinary block that holds the stripe's descriptor and
//! then its column. A shorter column counts as filled up with zeros.

use std::ops::Range;

use bytes::{Buf, BufMut};
use rusty_erasure::{Coder, Matrix};

use crate::BlockId;
use crate::block::{FRAME, MAX_LENGTH, Shape};

/// With the version.
const MAGIC: &[u8; 5] = b"ANST\x01";
/// The first 32 random bits of a parity block's id. Clients choose no ids, so their bytes never pass for a descriptor.
const PARITY_MARK: u128 = 0x5041_5249;
const UNMARKED_BITS: u32 = 48;

/// Which blocks make up a stripe. A shard's *place* counts the data blocks first.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Descriptor {
    pub data: Vec<(BlockId, Shape)>,
    pub parity: Vec<BlockId>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the columns do not fit the stripe")]
pub struct Misfit;

/// Makes a fresh id that of a parity block.
pub fn parity_id(id: BlockId) -> BlockId {
    let random = id.random() & ((1 << UNMARKED_BITS) - 1);
    BlockId::from_parts(id.timestamp_ms(), PARITY_MARK << UNMARKED_BITS | random)
}

pub fn is_parity_id(id: BlockId) -> bool {
    id.random() >> UNMARKED_BITS == PARITY_MARK
}

impl Descriptor {
    pub fn encode(&self) -> Vec<u8> {
        let mut stored = MAGIC.to_vec();
        stored.put_slice(&[self.data.len() as u8, self.parity.len() as u8]);
        for (id, shape) in &self.data {
            stored.put_slice(&id.to_bytes());
            stored.put_u32(shape.length as u32);
            stored.put_u8(shape.encrypted.into());
        }
        self.parity.iter().for_each(|id| stored.put_slice(&id.to_bytes()));
        stored
    }

    /// Reads the start of a parity block's content.
    pub fn decode(content: &[u8]) -> Option<Self> {
        let mut rest = content.strip_prefix(MAGIC)?;
        let (data, parity) = (rest.try_get_u8().ok()?, rest.try_get_u8().ok()?);
        let mut member = |_| {
            let (id, length) = (rest.try_get_u128().ok()?.into(), rest.try_get_u32().ok()?.into());
            let encrypted = rest.try_get_u8().ok().filter(|flag| *flag <= 1)? == 1;
            (1..=MAX_LENGTH).contains(&length).then_some((id, Shape { length, encrypted }))
        };
        let data = (0..data).map(&mut member).collect::<Option<_>>()?;
        let parity =
            (0..parity).map(|_| rest.try_get_u128().ok().map(BlockId::from)).collect::<Option<_>>()?;
        Some(Self { data, parity }).filter(|descriptor| descriptor.coder().is_ok())
    }

    /// The length of the longest column.
    pub fn length(&self) -> u64 {
        let length = |(_, shape): &(BlockId, Shape)| shape.stored_length() - shape.stored_range(0..0).start;
        self.data.iter().map(length).max().unwrap_or(0)
    }

    pub fn shape(&self, place: usize) -> Shape {
        let parity = || Shape { length: self.encoded_length() + self.length(), encrypted: false };
        self.data.get(place).map_or_else(parity, |(_, shape)| *shape)
    }

    /// Where a range of a shard's column is: for each frame that it touches, the frame and the stored bytes. The zeros
    /// beyond a short column are nowhere.
    pub fn locate(&self, place: usize, range: Range<u64>) -> Vec<(u64, Range<u64>)> {
        let shape = self.shape(place);
        let first = shape.stored_range(0..1);
        let (skip, stride, end) = match place < self.data.len() {
            true => (0, first.end - first.start, shape.stored_length() - first.start),
            false => (self.encoded_length(), FRAME, shape.length),
        };
        let (mut at, end, mut pieces) = (range.start + skip, end.min(range.end + skip), Vec::new());
        while at < end {
            let (frame, within) = (at / stride, at % stride);
            let (start, length) =
                (shape.stored_range(frame..frame).start + within, (stride - within).min(end - at));
            pieces.push((frame, start..start + length));
            at += length;
        }
        pieces
    }

    /// The same range of each parity column, from that range of all data columns.
    pub fn parity_of(&self, columns: &[Vec<u8>]) -> Result<Vec<Vec<u8>>, Misfit> {
        let mut parity = vec![vec![0; columns.first().map_or(0, Vec::len)]; self.parity.len()];
        let columns: Vec<_> = columns.iter().map(Vec::as_slice).collect();
        let mut outputs: Vec<_> = parity.iter_mut().map(Vec::as_mut_slice).collect();
        self.coder()?.encode(&columns, &mut outputs).map_err(|_| Misfit)?;
        // No checksum would show wrong parity before it is needed, so each is tried out.
        for (index, made) in parity.iter().enumerate() {
            let mut others: Vec<_> =
                columns.iter().copied().map(Some).chain(parity.iter().map(|_| None)).collect();
            let (place, mut rebuilt) = (index % columns.len(), vec![0; made.len()]);
            (others[place], others[columns.len() + index]) = (None, Some(made.as_slice()));
            self.coder()?.recover(&others, &[place], &mut [&mut rebuilt]).map_err(|_| Misfit)?;
            (rebuilt == columns[place]).then_some(()).ok_or(Misfit)?;
        }
        Ok(parity)
    }

    /// A range of one column, from that range of as many others as there are data blocks. `columns` is by place.
    pub fn rebuild(&self, place: usize, columns: &[Option<Vec<u8>>]) -> Result<Vec<u8>, Misfit> {
        let mut rebuilt = vec![0; columns.iter().flatten().next().map_or(0, Vec::len)];
        let columns: Vec<_> = columns.iter().map(Option::as_deref).collect();
        self.coder()?.recover(&columns, &[place], &mut [&mut rebuilt]).map_err(|_| Misfit)?;
        Ok(rebuilt)
    }

    fn encoded_length(&self) -> u64 {
        (MAGIC.len() + 2 + 21 * self.data.len() + 16 * self.parity.len()) as u64
    }

    fn coder(&self) -> Result<Coder, Misfit> {
        Matrix::cauchy(self.data.len(), self.parity.len()).and_then(rusty_erasure::coder).map_err(|_| Misfit)
    }
}

#[cfg(test)]
#[path = "stripe_tests.rs"]
mod tests;
