//! The block format, block stores and the node server.
