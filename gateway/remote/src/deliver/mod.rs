//! Sends the changes in the catalog's outbox to webhooks and to other sites.
//!
//! `define` records a target. `job` begins a `shift` for each queue that has work, in which `pump` hands the entries
//! to a `webhook` or to `replicate`.

pub mod define;
pub mod job;
pub mod pump;
pub mod record;
pub mod replicate;
pub mod shift;
pub mod webhook;
