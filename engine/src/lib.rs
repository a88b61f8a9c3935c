//! Writes and reads objects, and keeps them safe: repair, scrub, collection, snapshots and rebalancing.
//!
//! It knows no HTTP or XML. `placement` makes the decisions; this crate gathers their inputs and carries them out.

mod accounts;
mod control;
mod copy;
mod decisions;
mod engine;
mod error;
mod explain;
mod hold;
mod jobs;
mod key;
mod manifest;
mod membership;
mod memory;
mod pool;
mod read;
mod report;
mod restore;
mod safeguards;
mod status;
mod verify;
mod write;

pub use accounts::NewKey;
pub use decisions::Decision;
pub use engine::{Engine, Setup};
pub use error::{BoxError, Error, Result};
pub use explain::*;
pub use jobs::JobReport;
pub use key::Key;
pub use read::{ReadOptions, Reading};
pub use report::*;
pub use restore::{Restore, Restored, restore};
pub use status::*;
pub use verify::*;
pub use write::{Staged, WriteOptions};
