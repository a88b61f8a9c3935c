//! The nodes as this gateway sees them, and the calls to one node.

pub mod class;
pub mod gate;
pub mod member;
pub mod notes;
pub mod outlook;
pub mod sampling;
pub mod transfer;
pub mod view;
