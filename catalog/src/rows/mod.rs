//! The records that the catalog keeps, and the statements on single tables. Nothing here opens a transaction.

pub mod cluster;
pub mod meta;
pub mod namespace;
pub mod outbox;
pub mod storage;
pub mod totals;
