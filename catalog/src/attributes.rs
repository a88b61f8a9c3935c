//! The JSON documents stored with buckets and objects. A new field needs a default.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::Timestamp;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct BucketSettings {
    pub versioning: Versioning,
    pub quota_bytes: Option<u64>,
    pub quota_objects: Option<u64>,
    /// The SLA profile of requests whose key and account name none.
    pub sla: Option<String>,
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
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retention: Option<Retention>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub legal_hold: Option<bool>,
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

impl Attributes {
    /// Whether Object Lock forbids deleting the version.
    pub fn is_locked(&self, now: Timestamp, bypass_governance: bool) -> bool {
        let retained = |retention: Retention| {
            retention.until > now && (retention.mode == RetentionMode::Compliance || !bypass_governance)
        };
        self.legal_hold == Some(true) || self.retention.is_some_and(retained)
    }
}
