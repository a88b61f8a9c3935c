//! Writes and reads objects, and keeps them safe: repair, scrub, collection, snapshots and rebalancing.
//!
//! It knows no HTTP or XML. `placement` makes the decisions; this crate gathers their inputs and carries them out.

mod admission;
mod engine;
mod erasure;
mod error;
mod jobs;
mod key;
mod log;
mod membership;
mod operator;
mod pool;
mod read;
mod report;
mod restore;
mod snapshot;
mod startup;
mod state;
mod write;

pub use engine::Engine;
pub use error::{BoxError, Error, Result};
pub use jobs::job::{About, Job, Scope, Step};
pub use key::Key;
pub use membership::configure::refuse_used_nodes;
pub use operator::accounts::{NewKey, default_account_id};
pub use operator::master::{KeyLoss, Recovery, replace_master_key};
pub use pool::outlook::HistoryPoint;
pub use read::{ReadOptions, Reading};
pub use report::decisions::{acting, actor};
pub use report::delivery::{
    ComparisonReport, DELIVERY_JOB, DeliveryReport, FailedVersion, ReplicationReport, SiteReport,
    WebhookReport,
};
pub use report::erasure::ErasureReport;
pub use report::explain::{BlockReport, ObjectReport, ReplicaReport, ShardReport, StripeReport, TracedFetch};
pub use report::import::{Counted, IMPORT_JOB, ImportReport, ImportState};
pub use report::log::{LogCondition, LogReport};
pub use report::nodes::{
    Attainment, Forecast, Measured, NodeReport, Packs, PoolReport, ProfileReport, Terms,
};
pub use report::problem::{Problem, Severity};
pub use report::status::{Activity, Status};
pub use report::verify::{Fault, Finding, VerifyCursor, VerifyPage};
pub use restore::recover::{Recovered, recover};
pub use restore::request::{Restore, RestoreStep, Restored};
pub use restore::{restore, take_over_at_next_start};
pub use startup::{Setup, refuse_unusable_catalog};
pub use state::board::JobReport;
pub use state::journal::Decision;
pub use state::progress::{Progress, ProgressUnit};
pub use write::options::WriteOptions;
pub use write::staged::Staged;
