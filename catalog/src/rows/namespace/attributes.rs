//! The JSON documents stored with buckets and objects. A new field needs a default.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::access::{CorsRule, Grant, Ownership, PublicAccessBlock};
use super::notifications::NotificationRule;
use super::replication::{Replicated, Replication};
use super::rules::LifecycleRule;
use super::tags::Tags;
use super::website::Website;
use crate::Timestamp;

/// The storage classes that may be named whether or not a tier has their name.
pub const AWS_CLASSES: [&str; 7] = [
    "REDUCED_REDUNDANCY",
    "STANDARD_IA",
    "ONEZONE_IA",
    "INTELLIGENT_TIERING",
    "GLACIER_IR",
    "GLACIER",
    "DEEP_ARCHIVE",
];

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct BucketSettings {
    pub versioning: Versioning,
    pub quota_bytes: Option<u64>,
    pub quota_objects: Option<u64>,
    /// The SLA profile of requests whose key and account name none.
    pub sla: Option<String>,
    /// `None` is private.
    pub acl: Option<Vec<Grant>>,
    pub ownership: Option<Ownership>,
    /// As its owner wrote it.
    pub policy: Option<String>,
    /// The id of each account that `policy` may name and that was deleted since, by name. The name stays bound to it.
    pub former_accounts: BTreeMap<String, String>,
    pub public_access: Option<PublicAccessBlock>,
    pub cors: Vec<CorsRule>,
    pub tags: Tags,
    /// Whether an object that asks for no encryption gets the managed kind.
    pub encrypted: bool,
    /// Kept to be read back. It saves calls to KMS, and so has no effect.
    pub bucket_key: Option<bool>,
    /// Whether new objects under a customer's key are refused. `None` if the owner has not said.
    pub blocks_customer_keys: Option<bool>,
    /// Whether the owner has said that MFA delete is off, which then reads back.
    pub mfa_delete_disabled: bool,
    /// The same for transfer acceleration.
    pub acceleration_suspended: bool,
    pub object_lock: bool,
    pub default_retention: Option<DefaultRetention>,
    pub lifecycle: Vec<LifecycleRule>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub notifications: Vec<NotificationRule>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replication: Option<Replication>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub website: Option<Website>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Versioning {
    #[default]
    Never,
    Enabled,
    Suspended,
}

/// What an object version or an upload carries beside its bytes.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Attributes {
    /// Content headers such as `content-type`, by lower-case name.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub headers: BTreeMap<String, String>,
    /// User metadata, without the `x-amz-meta-` prefix.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub metadata: BTreeMap<String, String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub checksum: Option<Checksum>,
    /// How many parts the object was made from, if by a multipart upload.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub parts: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub encryption: Option<Encryption>,
    /// See [`BucketSettings::bucket_key`].
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub bucket_key: bool,
    /// The storage class, if it is one of [`AWS_CLASSES`] that had no tier of its name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub class: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retention: Option<Retention>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub legal_hold: Option<bool>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub tags: Tags,
    /// `None` is private.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub acl: Option<Vec<Grant>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replication: Option<Replicated>,
    /// Only while an upload is open.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub opening: Option<Opening>,
}

/// The request that started an upload, as far as it bears on who may continue it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Opening {
    /// The id of an account; `None` for an anonymous caller.
    pub initiator: Option<String>,
    /// Those that a policy's conditions can ask about.
    pub headers: BTreeMap<String, String>,
    /// The random part of the id that the client is given.
    #[serde(default)]
    pub token: String,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checksum {
    /// As S3 names it, such as `CRC32C`.
    pub algorithm: String,
    /// Base64, with the part count if composite. Empty while an upload is open.
    pub value: String,
    pub composite: bool,
}

/// An object's data key, wrapped and in hex.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Encryption {
    /// Wrapped by the master key.
    Managed(String),
    /// Wrapped by a key that the client sends with each request.
    Customer(String),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retention {
    pub mode: RetentionMode,
    pub until: Timestamp,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum RetentionMode {
    Governance,
    Compliance,
}

/// The retention of a new version that names none.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct DefaultRetention {
    pub mode: RetentionMode,
    pub period: Period,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Period {
    Days(u32),
    Years(u32),
}

impl Versioning {
    /// Whether a key may have more than one version.
    pub fn has_history(self) -> bool {
        self != Self::Never
    }
}

impl RetentionMode {
    /// As S3 spells it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Governance => "GOVERNANCE",
            Self::Compliance => "COMPLIANCE",
        }
    }
}

impl DefaultRetention {
    pub fn starting(self, now: Timestamp) -> Retention {
        Retention { mode: self.mode, until: now + Duration::from_secs(self.period.days() * 24 * 60 * 60) }
    }
}

impl Period {
    /// Years get all the leap days that they might hold, so that a lock never ends early.
    pub fn days(self) -> u64 {
        match self {
            Self::Days(days) => days.into(),
            Self::Years(years) => u64::from(years) * 365 + u64::from(years.div_ceil(4)),
        }
    }
}

impl Attributes {
    /// What a version's owner can change while its bytes stay: headers, metadata, tags and lock.
    pub fn changeable(&self) -> ([&BTreeMap<String, String>; 3], Option<Retention>, bool) {
        ([&self.headers, &self.metadata, &self.tags], self.retention, self.legal_hold == Some(true))
    }

    /// Whether Object Lock forbids deleting the version.
    pub fn is_locked(&self, now: Timestamp, bypass_governance: bool) -> bool {
        let retained = |retention: Retention| {
            retention.until > now && (retention.mode == RetentionMode::Compliance || !bypass_governance)
        };
        self.legal_hold == Some(true) || self.retention.is_some_and(retained)
    }
}
