//! Operations on the catalog as a whole.

pub mod audit;
pub mod import;
pub mod migrate;
pub mod open;
