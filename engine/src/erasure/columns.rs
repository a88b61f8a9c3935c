//! Reads a shard of a stripe, from its own replicas or by rebuilding it from the fastest others.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use anabranch_catalog::{Block, BlockId, Stripe, StripeId};
use anabranch_nodes::block::{BlockBuilder, FRAME, TAG};
use anabranch_nodes::stripe::Descriptor;
use anabranch_nodes::{ByteStream, StoreError};
use bytes::{Bytes, BytesMut};
use futures::future::{select_ok, try_join_all};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use tokio::time::{sleep, timeout};

use super::runs::{Runs, check};
use crate::pool::transfer::{away, shape_of};
use crate::{Error, Result};

/// A further shard is asked after so many times the predicted time, and the patience below.
const OVERDUE_FACTOR: u32 = 3;
const PATIENCE: Duration = Duration::from_millis(30);
/// A shard that the caller needs anyway is read even if it takes this much longer than another would.
const WORTH_SHARING: u32 = 4;

/// One stripe.
#[derive(Clone)]
pub(crate) struct Columns {
    runs: Arc<Runs>,
    descriptor: Arc<Descriptor>,
    /// By place.
    blocks: Arc<[Block]>,
    /// Whether the caller reads its other data blocks too.
    shares: bool,
}

/// The stored frames of a coded block. Unless it `shares`, the block's own replicas are not asked.
pub(crate) fn fetch(
    runs: Arc<Runs>,
    stripe: StripeId,
    block: BlockId,
    frames: Range<u64>,
    shares: bool,
) -> ByteStream {
    let open = async move {
        // The read asks the catalog again when it runs out of holders.
        let gone = || away("the block has been coded anew");
        let stripe = runs.engine.0.catalog.stripe(stripe).await.map_err(away)?.ok_or_else(gone)?;
        let columns = Columns { shares, ..Columns::of(runs, &stripe) };
        let (place, length) = (columns.place_of(block).ok_or_else(gone)?, columns.runs.frames);
        let parts = (frames.start / length..frames.end.div_ceil(length))
            .map(move |run| frames.start.max(run * length)..frames.end.min((run + 1) * length));
        let each = move |frames| {
            let columns = columns.clone();
            async move { columns.frames(place, frames).await }
        };
        Ok::<_, StoreError>(stream::iter(parts).map(each).buffered(2))
    };
    stream::once(open).try_flatten().boxed()
}

impl Columns {
    pub fn of(runs: Arc<Runs>, stripe: &Stripe) -> Self {
        let blocks: Vec<_> = stripe.shards.iter().map(|shard| shard.block.clone()).collect();
        let (data, parity) = blocks.split_at(stripe.data().len());
        let descriptor = Descriptor {
            data: data.iter().map(|block| (block.id, shape_of(block))).collect(),
            parity: parity.iter().map(|block| block.id).collect(),
        };
        Self::new(runs, descriptor, blocks)
    }

    pub fn new(runs: Arc<Runs>, descriptor: Descriptor, blocks: Vec<Block>) -> Self {
        Self { runs, descriptor: descriptor.into(), blocks: blocks.into(), shares: false }
    }

    pub fn place_of(&self, block: BlockId) -> Option<usize> {
        self.blocks.iter().position(|shard| shard.id == block)
    }

    /// The parity blocks of a new stripe, as they are to be stored. It needs only the data blocks.
    pub async fn make_parity(&self) -> Result<Vec<Bytes>> {
        let (stripe, places) = (&self.descriptor, 0..self.descriptor.data.len());
        let mut builders: Vec<_> = stripe.parity.iter().map(|_| self.begin_parity()).collect();
        for range in self.steps(stripe.length()) {
            let read = try_join_all(places.clone().map(|place| self.read(place, range.clone()))).await;
            let columns: Vec<_> = read.map_err(failed)?.iter().map(|pieces| filled(pieces, &range)).collect();
            let parity = stripe.parity_of(&columns).map_err(|error| Error::Damaged(error.to_string()))?;
            builders.iter_mut().zip(parity).for_each(|(builder, column)| builder.push(&column));
        }
        let ids = stripe.parity.clone();
        let finish =
            move || builders.into_iter().zip(ids).map(|(it, id)| it.finish(id, &|_, _| [0; TAG])).collect();
        Ok(tokio::task::spawn_blocking(finish).await?)
    }

    /// A whole shard as it is stored, verified if it is data.
    pub async fn rebuild(&self, place: usize) -> Result<Bytes> {
        let (block, shape) = (&self.blocks[place], self.descriptor.shape(place));
        if place < self.descriptor.data.len() {
            let mut stored = BytesMut::with_capacity(shape.stored_length() as usize);
            stored.extend_from_slice(&shape.header(block.id));
            for first in (0..shape.frames()).step_by(self.runs.frames as usize) {
                let frames = first..shape.frames().min(first + self.runs.frames);
                stored.extend_from_slice(&self.frames(place, frames).await.map_err(failed)?);
            }
            return Ok(stored.freeze());
        }
        let (mut builder, id) = (self.begin_parity(), block.id);
        for range in self.steps(self.descriptor.length()) {
            builder.push(&self.decode_finely(place, range).await.map_err(failed)?);
        }
        Ok(tokio::task::spawn_blocking(move || builder.finish(id, &|_, _| [0; TAG])).await?)
    }

    fn begin_parity(&self) -> BlockBuilder {
        let mut builder = BlockBuilder::new(self.descriptor.shape(self.descriptor.data.len()));
        builder.push(&self.descriptor.encode());
        builder
    }

    fn steps(&self, length: u64) -> impl Iterator<Item = Range<u64>> + use<> {
        let step = self.runs.frames * FRAME;
        (0..length).step_by(step as usize).map(move |start| start..length.min(start + step))
    }

    /// Stored frames of a data block, verified.
    async fn frames(&self, place: usize, frames: Range<u64>) -> Result<Bytes, StoreError> {
        let (block, shape) = (&self.blocks[place], self.descriptor.shape(place));
        let (stored, origin) = (shape.stored_range(frames.clone()), shape.stored_range(0..0).start);
        let range = stored.start - origin..stored.end - origin;
        let rebuilt = async || {
            let stored = Bytes::from(self.decode_finely(place, range.clone()).await?);
            check(block, frames.clone(), stored.clone()).map(|()| stored)
        };
        let Some(cost) = self.runs.cost(block).filter(|_| self.shares) else { return rebuilt().await };
        let own = async {
            match self.read(place, range.clone()).await {
                Ok(pieces) => Ok(pieces.concat().into()),
                Err(_) => rebuilt().await,
            }
        };
        let relief = sleep(cost * OVERDUE_FACTOR + PATIENCE).then(|()| rebuilt());
        select_ok([own.boxed(), relief.boxed()]).await.map(|(stored, _)| stored)
    }

    /// Shards may be damaged in different frames of one run. So if too few are whole, it goes a frame at a time.
    async fn decode_finely(&self, place: usize, range: Range<u64>) -> Result<Vec<u8>, StoreError> {
        match self.decode(place, range.clone()).await {
            Err(_) if self.runs.frames > 1 => {}
            decoded => return decoded,
        }
        let runs = Arc::new(Runs::new(self.runs.engine.clone(), self.runs.class, 1));
        let (fine, mut column) = (Self { runs, ..self.clone() }, Vec::new());
        let first = self.descriptor.shape(place.min(self.descriptor.data.len() - 1)).stored_range(0..1);
        let step = FRAME.max(first.end - first.start);
        for part in range.clone().step_by(step as usize).map(|start| start..range.end.min(start + step)) {
            column.extend(match fine.read(place, part.clone()).await {
                Ok(pieces) => filled(&pieces, &part),
                Err(_) => fine.decode(place, part).await?,
            });
        }
        Ok(column)
    }

    /// A range of a column, from the others.
    async fn decode(&self, place: usize, range: Range<u64>) -> Result<Vec<u8>, StoreError> {
        let needed = self.descriptor.data.len();
        let rate = |other: usize| {
            let (block, pieces) = (&self.blocks[other], self.descriptor.locate(other, range.clone()));
            let Some((frame, _)) = pieces.first() else { return (0, Duration::ZERO, other, Duration::ZERO) };
            let Some(cost) = self.runs.cost(block) else { return (3, Duration::ZERO, other, Duration::ZERO) };
            let weighed = if self.shares && other >= needed { cost * WORTH_SHARING } else { cost };
            (if self.runs.has(block.id, frame / self.runs.frames) { 1 } else { 2 }, weighed, other, cost)
        };
        let mut others: Vec<_> = (0..self.blocks.len()).filter(|other| *other != place).map(rate).collect();
        others.sort_unstable();
        let slowest = others.iter().take(needed).map(|(.., cost)| *cost).max().unwrap_or_default();
        let ask = |(_, _, other, _)| self.read(other, range.clone()).map(move |read| (other, read));
        let mut others = others.into_iter().map(ask);
        let mut reads: FuturesUnordered<_> = others.by_ref().take(needed).collect();
        let (mut found, mut failure) =
            (Vec::new(), StoreError::Damaged("too few shards of its stripe verify".into()));
        while found.len() < needed {
            match timeout(slowest * OVERDUE_FACTOR + PATIENCE, reads.next()).await {
                Ok(None) => return Err(failure),
                Ok(Some((other, Ok(pieces)))) => {
                    found.push((other, pieces));
                    continue;
                }
                Ok(Some((_, Err(StoreError::Missing | StoreError::Damaged(_))))) | Err(_) => {}
                Ok(Some((_, Err(error)))) => failure = error,
            }
            reads.extend(others.next());
        }
        let mut columns = vec![None; self.blocks.len()];
        found.into_iter().for_each(|(other, pieces)| columns[other] = Some(filled(&pieces, &range)));
        self.runs.engine.0.counts.decoded_bytes.add(range.end - range.start);
        self.descriptor.rebuild(place, &columns).map_err(|error| StoreError::Damaged(error.to_string()))
    }

    /// A range of a column, from the shard's own replicas, and without the zeros after its end.
    async fn read(&self, place: usize, range: Range<u64>) -> Result<Vec<Bytes>, StoreError> {
        let (block, length) = (&self.blocks[place], self.runs.frames);
        let pieces = self.descriptor.locate(place, range);
        let of_run = async |pieces: &[(u64, Range<u64>)]| {
            let run = pieces[0].0 / length;
            let start = shape_of(block).stored_range(run * length..run * length).start;
            let stored = self.runs.get(block, run).await?;
            let cut = |(_, at): &(u64, Range<u64>)| {
                stored.slice((at.start - start) as usize..(at.end - start) as usize)
            };
            Ok::<_, StoreError>(pieces.iter().map(cut).collect::<Vec<_>>())
        };
        let mut reads = Vec::new();
        for pieces in pieces.chunk_by(|a, b| a.0 / length == b.0 / length) {
            reads.push(of_run(pieces));
        }
        Ok(try_join_all(reads).await?.concat())
    }
}

fn filled(pieces: &[Bytes], range: &Range<u64>) -> Vec<u8> {
    let mut column = pieces.concat();
    column.extend_from_slice(&vec![0; (range.end - range.start) as usize - column.len()]);
    column
}

fn failed(error: StoreError) -> Error {
    match error {
        StoreError::Missing | StoreError::Damaged(_) => {
            Error::Damaged(format!("a shard cannot be read: {error}"))
        }
        _ => Error::Unavailable(format!("a shard cannot be read: {error}")),
    }
}
