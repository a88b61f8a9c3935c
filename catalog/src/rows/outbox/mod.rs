//! The rows of the outbox, of its targets, and of the walks that fill it.

pub mod entries;
pub mod targets;
pub mod walks;
