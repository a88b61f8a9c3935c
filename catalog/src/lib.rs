//! Buckets, versions, extents, replicas, keys and work queues, in SQL.
//!
//! Each operation is one transaction, written once over a small SQL interface. From the bottom up: `drivers` speak to a
//! database, `rows` read and write one table each, `catalog` is the handle, and `namespace`, `storage`, `cluster`,
//! `imports`, `outbox` and `upkeep` hold the operations and the rules that span tables.

mod cache;
mod catalog;
mod cluster;
mod drivers;
mod error;
mod ids;
mod imports;
mod namespace;
mod outbox;
mod rows;
mod storage;
mod time;
mod upkeep;

pub use catalog::Catalog;
pub use cluster::progress::Advance;
pub use drivers::log::{CommitLog, LogPosition, LogState, LogTerm, Reach, Shortfall};
pub use drivers::sqlite::record::Record as LogRecord;
pub use drivers::sqlite::replay::Replay;
pub use error::{Error, Result};
pub use ids::{BlockId, BucketId, ContentId, NodeId, StripeId, UploadId};
pub use imports::buckets::Destination;
pub use imports::run::{Amount, Import, ImportAccess, ImportOrder, ImportPosition, ImportTally, PageStart};
pub use imports::versions::{Arrival, Books, Refreshed, Slot};
pub use namespace::ageing::{Aged, Progress};
pub use namespace::lifecycle::{abort_of, expiry_of, next_midnight};
pub use namespace::listing::{ListQuery, Page};
pub use outbox::queues::{DEFAULT_BACKLOG_LIMIT, Queue, Source, Standing};
pub use rows::cluster::accounts::{AccessKey, Account, KeyHolder};
pub use rows::cluster::labels::KeyLabel;
pub use rows::cluster::leases::Lease;
pub use rows::cluster::nodes::{Node, NodeState};
pub use rows::cluster::safeguards::Safeguards;
pub use rows::cluster::settings::{Cluster, ReplicaCount, staying};
pub use rows::namespace::access::{CorsRule, Grant, Grantee, Ownership, Permission, PublicAccessBlock};
pub use rows::namespace::attributes::{
    AWS_CLASSES, Attributes, BucketSettings, Checksum, DefaultRetention, Encryption, Opening, Period,
    Retention, RetentionMode, Versioning,
};
pub use rows::namespace::buckets::Bucket;
pub use rows::namespace::imported::{Imported, Ledger};
pub use rows::namespace::notifications::{Cause, Event, NotificationRule, Requester};
pub use rows::namespace::replication::{
    RemoteCopy, Replicated, Replication, ReplicationRule, ReplicationState,
};
pub use rows::namespace::rules::{Due, Filter, LifecycleRule, Noncurrent};
pub use rows::namespace::tags::Tags;
pub use rows::namespace::uploads::{Part, Upload};
pub use rows::namespace::version::{
    Condition, Deleted, Deletion, EtagMatch, Found, NewObject, Object, Selection, VersionId,
};
pub use rows::namespace::website::{Redirect, RoutingRule, Website};
pub use rows::outbox::entries::{Entry, Errand, Notice, QueueId, failures_of};
pub use rows::outbox::targets::{Target, TargetKind};
pub use rows::outbox::walks::{Finding, Remedy, Walk, WalkKind};
pub use rows::storage::blocks::{Block, Layout, SizeReason};
pub use rows::storage::extents::{Content, Extent, NewContent};
pub use rows::storage::removals::Removal;
pub use rows::storage::replicas::{Holding, Replica, ReplicaState};
pub use rows::storage::stripes::{Shard, Stripe};
pub use rows::totals::Usage;
pub use storage::repairs::{Backlog, Hastening, Repair};
pub use storage::snapshots::{BucketSnapshots, Snapshot};
pub use storage::stripes::{Regrouping, Stripes};
pub use storage::sweep::{Stray, Swept};
pub use time::clock::{Clock, Timestamp};
pub use upkeep::audit::Audit;
pub use upkeep::open::{Glimpse, Options};
