//! An S3-compatible object gateway for unequal storage.

mod admin;
pub mod command;
pub mod s3;
