//! A client of another S3 server.
//!
//! It sends a key exactly as it is, where clients that take a URL would resolve `.` and `..`. It follows no redirect.

pub mod download;
pub mod failure;
pub mod listing;
pub mod object;
pub mod pace;
pub mod pool;
pub mod signing;
pub mod transport;
pub mod versioning;
pub mod writer;
