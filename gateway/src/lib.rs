//! An S3-compatible object gateway for unequal storage.

pub mod s3;
