//! Operations on the catalog as a whole.

pub mod audit;
pub mod import;
pub mod log;
pub mod migrate;
pub mod open;
