//! The block format, block stores and the node server.

pub mod block;
mod cloud;
mod connector;
mod disk;
mod frames;
mod identity;
mod listener;
mod protocol;
mod remote;
mod sendfile;
mod server;
mod signature;
mod store;
mod tls;

pub use block::BlockId;
pub use connector::Connector;
pub use disk::{DiskStore, Filesystem, Load, LocalFilesystem, OpenFile, Space};
pub use frames::verified_frames;
pub use identity::{Identity, NODE_FORMAT, admit};
pub use listener::{ConnectionLimits, Listener, Peer};
pub use server::NodeServer;
pub use store::{
    BlockStore, ByteStream, Connect, Device, FENCE, Listed, NodeStatus, Note, ReplicaName, StoreError,
};
pub use tls::{Certificate, client_tls, install_tls_provider};

#[cfg(test)]
mod conformance_tests;
