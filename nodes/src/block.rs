//! The block format: a header, then frames that each verify on their own.

use std::ops::Range;

use bytes::{Buf, Bytes};
use crc_fast::{CrcAlgorithm, Digest};

/// 48 bits of milliseconds, then 80 random bits.
pub type BlockId = ulid::Ulid;

/// Object bytes in every frame but a block's last.
pub const FRAME: u64 = 64 << 10;
/// The most bytes in one block. Those of objects have up to 32 MiB, and their parity is a little longer.
pub const MAX_LENGTH: u64 = (32 << 20) + FRAME;
/// The most bytes that one replica takes on a node.
pub const MAX_STORED: u64 = Shape { length: MAX_LENGTH, encrypted: true }.stored_length();
/// The authentication tag in each frame of an encrypted block.
pub const TAG: usize = 16;
pub(crate) const MAGIC: &[u8; 4] = b"ANBK";
const VERSION: u8 = 1;
const WHOLE_REPLICA: u8 = 0;
const HEADER: usize = 40;
const CHECKSUM: usize = 8;

/// All that is needed to find a block's frames.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Shape {
    /// Object bytes in the block.
    pub length: u64,
    pub encrypted: bool,
}

/// Encrypts a frame's payload in place, given the frame's index, and returns its tag.
pub type Seal<'a> = &'a dyn Fn(u64, &mut [u8]) -> [u8; TAG];

/// Gathers object bytes in their final positions, so that encoding copies nothing.
pub struct BlockBuilder {
    buffer: Vec<u8>,
    shape: Shape,
}

/// Cuts stored bytes into frames, and releases a frame only once it has verified.
pub struct FrameDecoder {
    block: BlockId,
    shape: Shape,
    index: u64,
    payload: Vec<Bytes>,
    received: usize,
    checksum: [u8; CHECKSUM],
}

/// Verifies a whole stored block from nothing but its id.
pub struct BlockCheck {
    block: BlockId,
    header: Vec<u8>,
    frames: Option<FrameDecoder>,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Damage {
    #[error("its header is wrong")]
    Header,
    #[error("it has format version {0}, which this release does not know")]
    Version(u8),
    #[error("frame {0} fails its checksum")]
    Frame(u64),
    #[error("it ends early")]
    Truncated,
    #[error("it goes on past its last frame")]
    Overlong,
}

impl Shape {
    pub const fn frames(self) -> u64 {
        self.length.div_ceil(FRAME)
    }

    pub const fn stored_length(self) -> u64 {
        HEADER as u64 + self.length + self.frames() * self.frame_overhead()
    }

    /// Where a run of frames lies among the stored bytes.
    pub fn stored_range(self, frames: Range<u64>) -> Range<u64> {
        let start =
            |frame: u64| (HEADER as u64 + frame * (FRAME + self.frame_overhead())).min(self.stored_length());
        start(frames.start)..start(frames.end)
    }

    /// Object bytes in one frame.
    pub fn frame_length(self, index: u64) -> u64 {
        self.length.saturating_sub(index * FRAME).min(FRAME)
    }

    /// Reads the shape from the start of a stored block.
    pub fn from_header(block: BlockId, stored: &[u8]) -> Result<Self, Damage> {
        let header = stored.get(..HEADER).ok_or(Damage::Truncated)?;
        if header.starts_with(MAGIC) && header[4] != VERSION {
            return Err(Damage::Version(header[4]));
        }
        let shape = Self { length: (&header[8..]).get_u64(), encrypted: header[6] == 1 };
        let sound = (1..=MAX_LENGTH).contains(&shape.length) && header == shape.header(block);
        if sound { Ok(shape) } else { Err(Damage::Header) }
    }

    const fn frame_overhead(self) -> u64 {
        (CHECKSUM + if self.encrypted { TAG } else { 0 }) as u64
    }

    pub fn header(self, block: BlockId) -> [u8; HEADER] {
        let mut header = [0; HEADER];
        header[..4].copy_from_slice(MAGIC);
        header[4..7].copy_from_slice(&[VERSION, WHOLE_REPLICA, u8::from(self.encrypted)]);
        header[8..16].copy_from_slice(&self.length.to_be_bytes());
        header[16..32].copy_from_slice(&block.to_bytes());
        let checksum = crc_fast::checksum(CrcAlgorithm::Crc64Nvme, &header[..32]);
        header[32..].copy_from_slice(&checksum.to_be_bytes());
        header
    }

    fn checksum<'a>(self, block: BlockId, index: u64, payload: impl Iterator<Item = &'a [u8]>) -> [u8; 8] {
        let mut place = [0; 25];
        place[..16].copy_from_slice(&block.to_bytes());
        place[16..24].copy_from_slice(&index.to_be_bytes());
        place[24] = u8::from(index + 1 == self.frames());
        let mut digest = Digest::new(CrcAlgorithm::Crc64Nvme);
        digest.update(&place);
        payload.for_each(|bytes| digest.update(bytes));
        digest.finalize().to_be_bytes()
    }
}

impl BlockBuilder {
    /// Makes room for a block of the `expected` shape; the block may end up shorter or longer.
    pub fn new(expected: Shape) -> Self {
        let mut buffer = Vec::with_capacity(expected.stored_length() as usize);
        buffer.resize(HEADER, 0);
        Self { buffer, shape: Shape { length: 0, ..expected } }
    }

    pub fn shape(&self) -> Shape {
        self.shape
    }

    pub fn push(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let filled = self.shape.length % FRAME;
            if filled == 0 {
                self.buffer.resize(self.shape.stored_length() as usize, 0);
            }
            let (now, later) = bytes.split_at(bytes.len().min((FRAME - filled) as usize));
            self.buffer.extend_from_slice(now);
            self.shape.length += now.len() as u64;
            bytes = later;
        }
    }

    /// Encodes the block. `seal` is called only if the shape says that it is encrypted.
    pub fn finish(mut self, block: BlockId, seal: Seal<'_>) -> Bytes {
        let shape = self.shape;
        self.buffer.resize(shape.stored_length() as usize, 0);
        let (header, frames) = self.buffer.split_at_mut(HEADER);
        header.copy_from_slice(&shape.header(block));
        for (index, frame) in (0..).zip(frames.chunks_mut((FRAME + shape.frame_overhead()) as usize)) {
            let (payload, checksum) = frame.split_at_mut(frame.len() - CHECKSUM);
            if shape.encrypted {
                let (text, tag) = payload.split_at_mut(payload.len() - TAG);
                tag.copy_from_slice(&seal(index, text));
            }
            checksum.copy_from_slice(&shape.checksum(block, index, [&*payload].into_iter()));
        }
        self.buffer.into()
    }
}

/// Encodes a block again from the verified payloads of all its frames, tags included.
pub fn reassemble(block: BlockId, shape: Shape, frames: &[Vec<Bytes>]) -> Bytes {
    let mut stored = Vec::with_capacity(shape.stored_length() as usize);
    stored.extend_from_slice(&shape.header(block));
    for (index, payload) in (0..).zip(frames) {
        payload.iter().for_each(|bytes| stored.extend_from_slice(bytes));
        stored.extend_from_slice(&shape.checksum(block, index, payload.iter().map(Bytes::as_ref)));
    }
    stored.into()
}

impl FrameDecoder {
    /// Decodes stored bytes that start at frame `first`.
    pub fn new(block: BlockId, shape: Shape, first: u64) -> Self {
        Self { block, shape, index: first, payload: Vec::new(), received: 0, checksum: [0; CHECKSUM] }
    }

    /// The frame that comes next.
    pub fn index(&self) -> u64 {
        self.index
    }

    /// Takes bytes from `input` up to the end of a frame, and returns that frame's payload (with
    /// its tag, if encrypted) as slices of the input. `None` means that more input is needed.
    pub fn decode(&mut self, input: &mut Bytes) -> Result<Option<Vec<Bytes>>, Damage> {
        if input.is_empty() {
            return Ok(None);
        }
        if self.index >= self.shape.frames() {
            return Err(Damage::Overlong);
        }
        let stored = (self.shape.frame_length(self.index) + self.shape.frame_overhead()) as usize;
        let payload_end = stored - CHECKSUM;
        if self.received < payload_end {
            let bytes = input.split_to(input.len().min(payload_end - self.received));
            self.received += bytes.len();
            self.payload.push(bytes);
        }
        while self.received < stored {
            let Ok(byte) = input.try_get_u8() else { return Ok(None) };
            self.checksum[self.received - payload_end] = byte;
            self.received += 1;
        }
        if self.checksum
            != self.shape.checksum(self.block, self.index, self.payload.iter().map(Bytes::as_ref))
        {
            return Err(Damage::Frame(self.index));
        }
        self.index += 1;
        self.received = 0;
        Ok(Some(std::mem::take(&mut self.payload)))
    }
}

impl BlockCheck {
    pub fn new(block: BlockId) -> Self {
        Self { block, header: Vec::with_capacity(HEADER), frames: None }
    }

    pub fn push(&mut self, mut bytes: Bytes) -> Result<(), Damage> {
        let frames = match &mut self.frames {
            Some(frames) => frames,
            None => {
                self.header.extend_from_slice(&bytes.split_to(bytes.len().min(HEADER - self.header.len())));
                if self.header.len() < HEADER {
                    return Ok(());
                }
                let shape = Shape::from_header(self.block, &self.header)?;
                self.frames.insert(FrameDecoder::new(self.block, shape, 0))
            }
        };
        while frames.decode(&mut bytes)?.is_some() {}
        Ok(())
    }

    pub fn finish(self) -> Result<(), Damage> {
        match self.frames {
            Some(frames) if frames.index == frames.shape.frames() => Ok(()),
            _ => Err(Damage::Truncated),
        }
    }
}

#[cfg(test)]
#[path = "block_tests.rs"]
mod tests;
