//! The five published ways to share one large read among replicas.

use anyhow::{Context, Result};
use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::{Direct, Stored};

/// Requests under way to one node for a share that is fixed in advance, which keeps its pipe full.
const PIPELINED: usize = 8;

#[derive(Clone, Copy)]
pub enum Sharing {
    BestSingle,
    EqualSplit,
    PastRates,
    /// Each node takes one block at a time from a queue.
    Conservative,
    /// The same, but a node takes more blocks at a time the faster it has been than the slowest.
    Aggressive,
}

impl Sharing {
    pub const ALL: [Self; 5] =
        [Self::BestSingle, Self::EqualSplit, Self::PastRates, Self::Conservative, Self::Aggressive];

    pub fn name(self) -> &'static str {
        match self {
            Self::BestSingle => "Best single replica",
            Self::EqualSplit => "Equal split",
            Self::PastRates => "Split by past rates",
            Self::Conservative => "Conservative",
            Self::Aggressive => "Aggressive",
        }
    }

    /// Reads all `blocks`. `rates` are the nodes' true rates as the read starts.
    pub async fn read(self, direct: &Direct, blocks: &[Stored], rates: &[f64]) -> Result<()> {
        match self {
            Self::BestSingle => split(direct, blocks, |node, _| -rates[node]).await,
            Self::EqualSplit => split(direct, blocks, |_, bytes| bytes).await,
            Self::PastRates => split(direct, blocks, |node, bytes| bytes / rates[node]).await,
            Self::Conservative => from_queue(direct, blocks, rates, 1).await,
            Self::Aggressive => from_queue(direct, blocks, rates, PIPELINED).await,
        }
    }
}

/// Gives each block in advance to the holder with the least `cost`, from the node and its share in bytes.
async fn split(direct: &Direct, blocks: &[Stored], cost: impl Fn(usize, f64) -> f64) -> Result<()> {
    let mut shares = vec![Vec::<&Stored>::new(); direct.nodes()];
    for block in blocks {
        let cost =
            |&node: &usize| cost(node, shares[node].iter().chain([&block]).map(|b| b.length as f64).sum());
        let node = block
            .holders
            .iter()
            .min_by(|a, b| cost(a).total_cmp(&cost(b)))
            .context("a block has no holder")?;
        shares[*node].push(block);
    }
    let fetch = |(node, share): (usize, Vec<_>)| {
        let reads = stream::iter(share).map(move |block| direct.read(block, node));
        reads.buffer_unordered(PIPELINED).try_collect::<Vec<_>>()
    };
    try_join_all(shares.into_iter().enumerate().map(fetch)).await.map(drop)
}

async fn from_queue(direct: &Direct, blocks: &[Stored], rates: &[f64], most_at_a_time: usize) -> Result<()> {
    let (queue, rates) = (Mutex::new(blocks.iter().collect::<Vec<_>>()), Mutex::new(rates.to_vec()));
    let work = async |node: usize| loop {
        let count = {
            let rates = rates.lock();
            (rates[node] / rates.iter().copied().fold(f64::MAX, f64::min)).round() as usize
        };
        let taken: Vec<&Stored> = queue
            .lock()
            .extract_if(.., |block| block.holders.contains(&node))
            .take(count.min(most_at_a_time))
            .collect();
        if taken.is_empty() {
            return anyhow::Ok(());
        }
        let started = Instant::now();
        let lengths = try_join_all(taken.into_iter().map(|block| direct.read(block, node))).await?;
        rates.lock()[node] = lengths.iter().sum::<u64>() as f64 / started.elapsed().as_secs_f64();
    };
    try_join_all((0..direct.nodes()).map(work)).await.map(drop)
}
