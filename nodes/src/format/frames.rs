//! Turns a stream of stored bytes into verified frames.

use std::ops::Range;

use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};

use crate::block::{Damage, FrameDecoder, Shape};
use crate::{BlockId, ByteStream, StoreError};

/// The payloads of a run of frames, each with its tag if the block is encrypted. `stored` must start at the first
/// of them. It ends in an error unless it gave them all.
pub fn verified_frames(
    stored: ByteStream,
    block: BlockId,
    shape: Shape,
    frames: Range<u64>,
) -> BoxStream<'static, Result<Vec<Bytes>, StoreError>> {
    let start = (stored, FrameDecoder::new(block, shape, frames.start), Bytes::new());
    let next = move |(mut stored, mut decoder, mut input): (ByteStream, FrameDecoder, Bytes)| async move {
        while decoder.index() < frames.end {
            match decoder.decode(&mut input)? {
                Some(payload) => return Ok(Some((payload, (stored, decoder, input)))),
                None => input = stored.try_next().await?.ok_or(Damage::Truncated)?,
            }
        }
        Ok(None)
    };
    stream::try_unfold(start, next).boxed()
}
