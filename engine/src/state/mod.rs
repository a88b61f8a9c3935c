//! What the engine keeps in memory. Nothing here knows the engine.

pub mod board;
pub mod control;
pub mod counts;
pub mod hold;
pub mod journal;
pub mod log;
pub mod memory;
pub mod progress;
pub mod setbacks;
pub mod uses;
