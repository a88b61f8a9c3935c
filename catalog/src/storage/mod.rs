//! Operations on the storage map: blocks, their replicas, and the queues of repair and collection.

pub mod blocks;
pub mod collection;
pub mod content;
pub mod repairs;
pub mod replicas;
pub mod snapshots;
pub mod stripes;
pub mod sweep;
