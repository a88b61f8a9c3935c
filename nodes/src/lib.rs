//! The block format, block stores and the node server.

mod backends;
pub mod block;
mod error;
mod format;
pub mod log;
mod net;
mod server;
mod store;
mod wire;

pub use anabranch_tls::{client_tls, install_tls_provider};
pub use backends::connector::Connector;
pub use backends::disk::DiskStore;
pub use backends::disk::filesystem::{Filesystem, Load, OpenFile, Space};
pub use backends::disk::local::LocalFilesystem;
pub use block::BlockId;
pub use error::StoreError;
pub use format::frames::verified_frames;
pub use format::identity::{Identity, NODE_FORMAT, admit};
pub use format::{pack, pack_index, stripe};
pub use net::listener::{ConnectionLimits, Listener, Peer};
pub use net::tls::Certificate;
pub use server::NodeServer;
pub use store::{
    BlockStore, ByteStream, Connect, Device, FENCE, Listed, NodeStatus, Note, PackUsage, ReplicaName,
};
pub use wire::protocol::OUTCOME;

#[cfg(test)]
mod conformance_tests;
#[cfg(test)]
mod log_tests;
