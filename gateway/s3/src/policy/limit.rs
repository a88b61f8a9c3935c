//! The ways in which an operator limits a key or a role, as policies.

use anabranch_config::{Invalid, KeyLimit, MinioPolicy};

use super::Policy;
use super::aws::key_policy_from_aws;
use super::minio::{is_from_minio, key_policy_from_minio};
use super::preset::scope_policy;

/// The document that enforces a limit, and notes on it.
pub fn policy_of(limit: &KeyLimit) -> Result<(String, Vec<String>), Invalid> {
    let from_minio = |export| key_policy_from_minio(export).map_err(|error| Invalid::new("policy", error));
    match limit {
        KeyLimit::Scope(scope) => {
            check_bucket_name("bucket", &scope.bucket).map(|()| (scope_policy(scope), Vec::new()))
        }
        KeyLimit::Minio(export) => from_minio(export),
        KeyLimit::Policy(text) if Policy::for_key(text).is_err() && is_from_minio(text) => {
            from_minio(&MinioPolicy { text: text.clone(), ..MinioPolicy::default() })
        }
        KeyLimit::Policy(text) => key_policy_from_aws(text).map_err(|error| Invalid::new("policy", error)),
    }
}

pub fn check_bucket_name(key: &str, name: &str) -> Result<(), Invalid> {
    let remedy =
        "use 3 to 63 lower-case letters, digits, dots and hyphens, with a letter or digit at each end";
    match s3s::path::check_bucket_name(name) {
        true => Ok(()),
        false => Err(Invalid::new(key, format!("{name:?} is not the name of a bucket; {remedy}"))),
    }
}
