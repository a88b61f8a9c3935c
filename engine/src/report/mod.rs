//! What the engine tells an operator.

pub mod decisions;
pub mod delivery;
pub mod erasure;
pub mod explain;
pub mod import;
pub mod log;
pub mod nodes;
pub mod problem;
pub mod problems;
pub mod status;
pub mod uncounted;
pub mod verify;
