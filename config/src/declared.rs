//! Buckets and access keys as an operator describes them, in the settings or to the admin API.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::rules::check_access_key;
use crate::{Invalid, Secret};

/// MinIO's least lengths, so that every key from there can be given.
const LEAST_ACCESS_KEY: usize = 3;
const LEAST_SECRET_KEY: usize = 8;
const MAX_SECRET_KEY: usize = 1024;
const MAX_KEY_NAME: usize = 100;
const MAX_PREFIX: usize = 1000;

/// A bucket that a start makes. What is `None` is left to its owner.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct BucketSpec {
    pub name: String,
    /// The name of an account. A new bucket that names none is the root account's.
    pub owner: Option<String>,
    pub versioning: Option<bool>,
    pub object_lock: Option<bool>,
    pub retention: Option<RetentionSpec>,
    pub quota_bytes: Option<u64>,
    pub quota_objects: Option<u64>,
    pub public_read: Option<bool>,
    pub lifecycle: Option<Vec<LifecycleSpec>>,
    pub cors: Option<Vec<CorsSpec>>,
}

/// How long Object Lock protects a new version that asks for nothing else.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct RetentionSpec {
    pub days: u32,
    pub is_compliance: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an entry that starts with [[buckets.lifecycle]]")]
pub struct LifecycleSpec {
    pub prefix: Option<String>,
    pub expire_days: Option<u32>,
    pub expire_noncurrent_days: Option<u32>,
    pub abort_upload_days: Option<u32>,
}

#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an entry that starts with [[buckets.cors]]")]
pub struct CorsSpec {
    pub origins: Vec<String>,
    pub methods: Vec<String>,
    #[serde(default)]
    pub headers: Vec<String>,
    #[serde(default)]
    pub expose_headers: Vec<String>,
    pub max_age_seconds: Option<i32>,
}

/// A further access key of an account.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct KeySpec {
    pub name: Option<String>,
    /// The name of an account. `None` means the one that owns what the key is limited to.
    pub account: Option<String>,
    pub access_key: String,
    pub secret_key: Secret,
    pub limit: Option<KeyLimit>,
    pub sla: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum KeyLimit {
    Scope(KeyScope),
    /// The text of a document.
    Policy(String),
    Minio(MinioPolicy),
}

/// One bucket, or one folder of it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct KeyScope {
    pub bucket: String,
    /// Ends with a slash.
    pub prefix: Option<String>,
    pub access: Access,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", try_from = "String")]
pub enum Access {
    Read,
    Write,
    ReadWrite,
}

/// What MinIO has exported.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct MinioPolicy {
    pub text: String,
    /// Which policies of an export of several are meant, with commas between them.
    pub names: Option<String>,
    /// Whom `${aws:username}` stood for.
    pub user: Option<String>,
}

/// The fields that limit a key, of which only some go together.
#[derive(Default)]
pub struct LimitFields {
    pub bucket: Option<String>,
    pub prefix: Option<String>,
    pub access: Option<Access>,
    pub policy: Option<String>,
    pub minio_policy: Option<String>,
    pub minio_policy_name: Option<String>,
    pub minio_user: Option<String>,
}

impl LimitFields {
    pub fn limit(self) -> Result<Option<KeyLimit>, Invalid> {
        let Self { bucket, prefix, access, policy, minio_policy, minio_policy_name: names, minio_user: user } =
            self;
        if bucket.is_none() && (prefix.is_some() || access.is_some()) {
            return Err(Invalid::new("bucket", "is missing; a prefix and an access need one"));
        }
        if minio_policy.is_none() && (names.is_some() || user.is_some()) {
            return Err(Invalid::new("minio_policy", "is missing; a policy's name and a user need one"));
        }
        Ok(match (bucket, policy, minio_policy) {
            (None, None, None) => None,
            (Some(bucket), None, None) => {
                let access =
                    access.ok_or_else(|| Invalid::new("access", format!("is missing; {ACCESSES}")))?;
                Some(KeyLimit::Scope(KeyScope { bucket, prefix: prefix.map(folder).transpose()?, access }))
            }
            (None, Some(text), None) => Some(KeyLimit::Policy(text)),
            (None, None, Some(text)) => Some(KeyLimit::Minio(MinioPolicy { text, names, user })),
            _ => {
                return Err(Invalid::new("policy", "limit a key by a bucket or by one policy, and not both"));
            }
        })
    }
}

impl KeySpec {
    pub fn validate(&self) -> Result<(), Invalid> {
        let is_name = |name: &String| {
            !name.trim().is_empty()
                && name.chars().count() <= MAX_KEY_NAME
                && !name.contains(char::is_control)
        };
        if !self.name.iter().all(is_name) {
            return Err(Invalid::new("name", format!("must be one line of 1 to {MAX_KEY_NAME} characters")));
        }
        if self.account.is_none() && self.limit.is_none() {
            let remedy = "name a bucket for the key, or the account whose full access it gets";
            return Err(Invalid::new("account", format!("is missing; {remedy}")));
        }
        check_access_key(&self.access_key).map_err(|problem| Invalid::new("access_key", problem))?;
        if self.access_key.len() < LEAST_ACCESS_KEY {
            return Err(Invalid::new("access_key", format!("needs at least {LEAST_ACCESS_KEY} characters")));
        }
        let secret = self.secret_key.expose();
        if !(LEAST_SECRET_KEY..=MAX_SECRET_KEY).contains(&secret.len()) || secret.contains(char::is_control) {
            let problem = format!("must be one line of {LEAST_SECRET_KEY} to {MAX_SECRET_KEY} characters");
            return Err(Invalid::new("secret_key", problem));
        }
        Ok(())
    }
}

const ACCESSES: &str = "write \"read\", \"write\" or \"read-write\"";

impl FromStr for Access {
    type Err = String;

    /// Also takes the names of MinIO's canned policies.
    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().to_ascii_lowercase().replace(['-', '_'], "").as_str() {
            "read" | "readonly" => Ok(Self::Read),
            "write" | "writeonly" => Ok(Self::Write),
            "readwrite" => Ok(Self::ReadWrite),
            _ => Err(format!("{text:?} is not a kind of access; {ACCESSES}")),
        }
    }
}

impl TryFrom<String> for Access {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl fmt::Display for Access {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::ReadWrite => "read-write",
        })
    }
}

/// With the slash, a key for `app` does not reach `app-secrets`. An empty prefix is more often a variable that was
/// not set than a wish for the whole bucket.
fn folder(prefix: String) -> Result<String, Invalid> {
    if prefix.trim().is_empty() || prefix.starts_with('/') {
        let remedy = "write it like \"reports/\", or leave it out for the whole bucket";
        return Err(Invalid::new("prefix", format!("is empty or starts with a slash; {remedy}")));
    }
    if prefix.len() > MAX_PREFIX || prefix.contains(char::is_control) {
        return Err(Invalid::new("prefix", format!("must be one line of at most {MAX_PREFIX} bytes")));
    }
    Ok(if prefix.ends_with('/') { prefix } else { prefix + "/" })
}
