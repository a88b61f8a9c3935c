//! A request's payload: taken off the wire, freed of aws-chunked framing, and checked against its headers.

pub mod chunked;
pub mod form;
pub mod hashing;
pub mod memory;
pub mod payload;
pub mod promises;
pub mod wire;
