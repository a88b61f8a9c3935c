//! Chen and Patterson's formula for the size of a block, and of the least piece worth fetching.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// The payload of one frame. Blocks and pieces are whole frames.
pub const FRAME_BYTES: u64 = 64 << 10;
/// The coefficient for a workload of which nothing is known.
const ZERO_KNOWLEDGE: f64 = 2.0 / 3.0;
/// A large object's blocks grow until they take this many times as long to move as to start.
const MOST_STARTS: f64 = 5.0;
/// Nor do they grow beyond this, since each is in memory whole.
const LARGEST_GROWN: f64 = (16 << 20) as f64;
/// A piece from a disk takes this many times as long to read as to reach.
const SEEKS_A_RUN: f64 = 8.0;
/// The least size of a block that is not an object's last.
pub const LEAST_BLOCK: u64 = 1 << 20;
const CEILING: u64 = 32 << 20;
/// Bounds an object's rows in the catalog, until its blocks reach the ceiling.
const MOST_BLOCKS: u64 = 2_048;

/// The size of a new block, and why.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BlockSize {
    pub bytes: u64,
    /// The formula's result for the most demanding target, before rounding and bounds.
    pub formula: u64,
    pub bound: SizeBound,
}

/// What decided a block's size.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SizeBound {
    Formula,
    Floor,
    /// The floor, raised for a very large object.
    ObjectFloor,
    Ceiling,
}

/// A node that a block is to be written to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Target {
    /// The fixed cost of one write.
    pub latency: Duration,
    pub rate: f64,
    /// The writes that it has under way.
    pub in_flight: u32,
}

pub fn block_size(targets: &[Target], object_size: Option<u64>) -> BlockSize {
    let share = object_size.unwrap_or(0) as f64 / targets.len() as f64;
    let formula = targets.iter().map(|target| target.unit(share)).max().unwrap_or(0);
    let object_floor = object_size.unwrap_or(0).div_ceil(MOST_BLOCKS).next_multiple_of(FRAME_BYTES);
    let (bytes, bound) = match whole_frames(formula) {
        wanted if wanted.max(object_floor) > CEILING => (CEILING, SizeBound::Ceiling),
        wanted if wanted >= object_floor.max(LEAST_BLOCK) => (wanted, SizeBound::Formula),
        _ if object_floor > LEAST_BLOCK => (object_floor, SizeBound::ObjectFloor),
        _ => (LEAST_BLOCK, SizeBound::Floor),
    };
    BlockSize { bytes, formula, bound }
}

/// The smallest piece worth one request to a node: whole frames, at least one.
pub fn least_piece(latency: Duration, rate: f64) -> u64 {
    whole_frames((ZERO_KNOWLEDGE * latency.as_secs_f64() * rate).round() as u64).clamp(FRAME_BYTES, CEILING)
}

/// The piece that is worth a seek to a disk that has other work. Unlike a link's latency, which requests wait out side
/// by side, each seek takes the disk's time. A rate that seeks have lowered gives a longer piece than the last, until the
/// seeks hardly count.
pub fn least_run(positioning: Duration, rate: f64) -> u64 {
    whole_frames((SEEKS_A_RUN * positioning.as_secs_f64() * rate) as u64).min(CEILING)
}

impl Target {
    /// `share` is the part of the object that each target would send, were it read from all.
    fn unit(&self, share: f64) -> u64 {
        let start = self.latency.as_secs_f64() * self.rate;
        // The published coefficient for a known concurrency is a quarter of the other requests. It only ever raises the
        // size, since nothing is known of the reads to come.
        let published = start * ZERO_KNOWLEDGE.max(f64::from(self.in_flight) / 4.0);
        // A share in blocks of size B costs share / B starts, and ends up to one block later than the others' do.
        let best = (share * start).sqrt();
        // It is raised until it divides the share, so that no target is left with a block more than the others.
        let even = (share / (share / best).floor().max(1.0) / FRAME_BYTES as f64).ceil() * FRAME_BYTES as f64;
        published.max(even.min(MOST_STARTS * start).min(LARGEST_GROWN)).round() as u64
    }
}

fn whole_frames(bytes: u64) -> u64 {
    bytes.saturating_add(FRAME_BYTES / 2) / FRAME_BYTES * FRAME_BYTES
}

#[cfg(test)]
mod tests;
