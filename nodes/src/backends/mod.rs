//! The kinds of node: a directory, a node server and a cloud bucket.

pub mod cloud;
pub mod connector;
pub mod disk;
pub mod remote;
