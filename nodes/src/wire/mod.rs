//! What a gateway and a node server say to each other.

pub mod protocol;
pub mod signature;
