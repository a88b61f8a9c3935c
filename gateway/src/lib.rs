//! The command line of Anabranch, an S3-compatible object gateway for unequal storage.

pub mod command;
