//! Chen and Patterson's formula for the size of a block, and of the least piece worth fetching.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// The payload of one frame. Blocks and pieces are whole frames.
pub const FRAME_BYTES: u64 = 64 << 10;
/// The coefficient for a workload of which nothing is known.
const ZERO_KNOWLEDGE: f64 = 2.0 / 3.0;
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

/// Sizes a block for targets given as the fixed cost of one operation and the rate.
pub fn block_size(targets: impl Iterator<Item = (Duration, f64)>, object_size: Option<u64>) -> BlockSize {
    let formula = targets.map(|(latency, rate)| formula(latency, rate)).max().unwrap_or(0);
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
    whole_frames(formula(latency, rate)).clamp(FRAME_BYTES, CEILING)
}

fn formula(latency: Duration, rate: f64) -> u64 {
    (ZERO_KNOWLEDGE * latency.as_secs_f64() * rate).round() as u64
}

fn whole_frames(bytes: u64) -> u64 {
    bytes.saturating_add(FRAME_BYTES / 2) / FRAME_BYTES * FRAME_BYTES
}

#[cfg(test)]
mod tests;
