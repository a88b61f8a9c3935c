//! A lean S3 client that checks every byte, for driving any endpoint from the same machine.

mod connection;
mod endpoint;
mod load;
mod object;

pub use connection::Connection;
pub use endpoint::Endpoint;
pub use load::{Load, Request, Samples};
pub use object::Object;
