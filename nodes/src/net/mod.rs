//! Accepting connections, for every port of the product.

pub mod listener;
pub mod sendfile;
pub mod tls;
