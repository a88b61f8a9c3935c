//! Buckets, versions, extents, replicas, keys and work queues, in SQL.
//!
//! Each operation is one transaction, written once over a small SQL interface.

mod access;
mod accounts;
mod ageing;
mod attributes;
mod blocks;
mod buckets;
mod cache;
mod catalog;
mod clock;
mod collection;
mod content;
mod error;
mod import;
mod lane;
mod leases;
mod lifecycle;
mod listing;
mod meta;
mod nodes;
mod objects;
mod postgres;
mod repairs;
mod replicas;
mod schema;
mod server;
mod snapshots;
mod sql;
mod sqlite;
mod sweep;
mod totals;
mod uploads;

pub use access::*;
pub use accounts::*;
pub use ageing::{Aged, Progress};
pub use attributes::*;
pub use blocks::*;
pub use buckets::*;
pub use catalog::{Catalog, Options};
pub use clock::{Clock, Timestamp};
pub use collection::*;
pub use content::*;
pub use error::{Error, Result};
pub use leases::*;
pub use lifecycle::*;
pub use listing::*;
pub use nodes::*;
pub use objects::*;
pub use repairs::*;
pub use replicas::*;
pub use snapshots::*;
pub use sweep::*;
pub use totals::Usage;
pub use uploads::*;
