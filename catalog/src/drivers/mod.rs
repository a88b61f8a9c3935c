//! The SQL interface, and its two drivers.

pub mod format;
pub mod lane;
pub mod log;
mod longest;
pub mod postgres;
pub mod sql;
pub mod sqlite;
pub mod sums;
