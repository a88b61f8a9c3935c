//! Copies another server's buckets here.
//!
//! `start` records the order, and `job` carries it out: it has `walk` go over the buckets, which takes each one's
//! `settings`, and then its keys page by page. For each key, `plan` decides what is to be done, `key` does it, and
//! `transfer` moves and verifies the bytes.

pub mod context;
pub mod job;
pub mod key;
pub mod merge;
pub mod note;
pub mod plan;
pub mod settings;
pub mod start;
pub mod transfer;
pub mod verify;
pub mod walk;
