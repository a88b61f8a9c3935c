//! The changes that webhooks and other sites have yet to get.
//!
//! `record` queues a change in the transaction that makes it, so none is missed and none that failed is announced.

pub mod copies;
pub mod queues;
pub mod record;
pub mod targets;
pub mod wanted;
