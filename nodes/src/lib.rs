//! The block format, block stores and the node server.

pub mod block;
mod connector;
mod disk;
mod listener;
mod protocol;
mod remote;
mod server;
mod signature;
mod store;

pub use block::BlockId;
pub use connector::Connector;
pub use disk::{DiskStore, Filesystem, Load, LocalFilesystem, OpenFile, Space};
pub use listener::{ConnectionLimits, Listener, Peer};
pub use server::NodeServer;
pub use store::{
    BlockStore, ByteStream, Connect, Identity, Listed, NODE_FORMAT, NodeStatus, Note, ReplicaName, StoreError,
};

#[cfg(test)]
mod conformance_tests;
