//! What lies on a node beside its blocks' own format: its identity, and runs of verified frames.

pub mod frames;
pub mod identity;
