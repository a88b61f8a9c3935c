//! The SQL interface, and its two drivers.

pub mod format;
pub mod lane;
pub mod log;
pub mod postgres;
pub mod sql;
pub mod sqlite;
