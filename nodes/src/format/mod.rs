//! What lies on a node beside its blocks' own format: its identity, its packs, and runs of verified frames.

pub mod frames;
pub mod identity;
pub mod pack;
pub mod pack_index;
pub mod stripe;
