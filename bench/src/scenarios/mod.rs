//! Benchmarks of Anabranch alone, or beside the baseline of one mechanism.

pub mod block_size;
pub mod coallocation;
pub mod completion;
pub mod delivery;
pub mod disks;
pub mod erasure;
pub mod import;
pub mod limping;
pub mod links;
pub mod log;
pub mod memory;
pub mod placement;
pub mod rebalance;
pub mod rebuild;
pub mod scale;
pub mod sla;
pub mod stalled;
pub mod start;
pub mod unequal_sizes;
