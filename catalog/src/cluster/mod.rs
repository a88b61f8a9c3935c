//! Operations on the cluster, its nodes and its accounts.

pub mod accounts;
pub mod keys;
pub mod leases;
pub mod nodes;
pub mod progress;
pub mod safeguards;
pub mod settings;
pub mod values;
