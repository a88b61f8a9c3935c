//! The block format, block stores and the node server.

pub mod block;
mod store;

pub use block::BlockId;
pub use store::{
    BlockStore, ByteStream, Connect, Identity, Listed, NODE_FORMAT, NodeStatus, Note, ReplicaName, StoreError,
};
