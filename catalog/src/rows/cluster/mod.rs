//! The records of the cluster and its accounts.

pub mod accounts;
pub mod labels;
pub mod leases;
pub mod nodes;
pub mod safeguards;
pub mod settings;
