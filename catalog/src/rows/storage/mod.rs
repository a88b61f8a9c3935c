//! The records of where bytes lie.

pub mod blocks;
pub mod extents;
pub mod inlines;
pub mod queue;
pub mod removals;
pub mod replicas;
pub mod stripes;
