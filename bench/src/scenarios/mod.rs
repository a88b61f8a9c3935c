//! Benchmarks of Anabranch alone, or beside the baseline of one mechanism.

pub mod limping;
pub mod links;
pub mod memory;
