//! The real engine, catalog and disk store, on simulated disks and links and in virtual time.
#![allow(clippy::unwrap_used)]

mod clocks;
#[path = "../../../catalog/tests/catalog/database.rs"]
mod database;
mod disks;
mod erasure;
mod faults;
mod log;
mod membership;
mod races;
mod recovery;
mod rig;
mod transfers;
mod tuning;
mod upkeep;
