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
mod master;
mod membership;
mod memory;
mod notes;
mod pool;
mod problems;
mod read;
mod report;
mod restore;
mod safeguards;
mod snapshot;
mod status;
mod verify;
mod write;

pub use accounts::{NewKey, default_account_id};
pub use decisions::Decision;
pub use engine::{Engine, Setup, refuse_unusable_catalog};
pub use error::{BoxError, Error, Result};
pub use explain::*;
pub use jobs::JobReport;
pub use key::Key;
pub use master::{KeyLoss, Recovery, replace_master_key};
pub use membership::refuse_used_nodes;
pub use problems::{Problem, Severity};
pub use read::{ReadOptions, Reading};
pub use report::*;
pub use restore::{Restore, Restored, restore, take_over_at_next_start};
pub use status::*;
pub use verify::*;
pub use write::{Staged, WriteOptions};
