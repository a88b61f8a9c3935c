//! The strategies that Anabranch's mechanisms are measured against.
//!
//! They use the same nodes and links as the gateway and verify the same frames, but they skip the gateway's
//! hop and need not deliver in order. Both favour them.

mod direct;
pub mod sharing;
pub mod threshold;

pub use direct::{Direct, Stored};
