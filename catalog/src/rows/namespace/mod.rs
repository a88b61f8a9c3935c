//! The records of what clients see.

pub mod access;
pub mod attributes;
pub mod buckets;
pub mod imported;
pub mod notifications;
pub mod replication;
pub mod rules;
pub mod tags;
pub mod uploads;
pub mod version;
pub mod versions;
pub mod website;
