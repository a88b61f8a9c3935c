//! The policies that the gateway writes by itself.

use anabranch_config::{Access, KeyScope};
use serde_json::{Value, json};

use super::ARN_PREFIX;
use super::action::Action::{self, *};

/// What tools ask of a bucket before they use it.
const ON_BUCKET: &[Action] =
    &[HeadBucket, GetBucketLocation, GetBucketVersioning, GetBucketObjectLockConfiguration];
const READING: &[Action] = &[
    GetObject,
    GetObjectVersion,
    GetObjectAttributes,
    GetObjectVersionAttributes,
    GetObjectTagging,
    GetObjectVersionTagging,
    GetObjectAcl,
    GetObjectRetention,
    GetObjectLegalHold,
];
/// Tools look at an object before and after they upload it.
const WRITING: &[Action] =
    &[PutObject, TagNewObject, AbortMultipartUpload, ListMultipartUploadParts, HeadObject];
/// Without `DeleteObjectVersion`, so that versioning protects against the key's holder.
const CHANGING: &[Action] = &[DeleteObject, PutObjectTagging, DeleteObjectTagging];

/// The policy of a key for one bucket or folder.
pub fn scope_policy(KeyScope { bucket, prefix, access }: &KeyScope) -> String {
    let (reads, writes) = (*access != Access::Write, *access != Access::Read);
    let (bucket, within) = (literal(bucket), literal(prefix.as_deref().unwrap_or_default()) + "*");
    let allow = |resource: &str, groups: &[(bool, &[Action])]| {
        let actions = groups.iter().filter(|(is_given, _)| *is_given).flat_map(|(_, actions)| *actions);
        let actions: Vec<_> = actions.map(|action| action.name()).collect();
        json!({"Effect": "Allow", "Action": actions, "Resource": format!("{ARN_PREFIX}{resource}")})
    };
    // rclone and many applications make their bucket before they write. No condition can hold a list of open uploads to
    // a prefix.
    let whole = [
        (true, ON_BUCKET),
        (writes, &[CreateBucket]),
        (writes && prefix.is_none(), &[ListBucketMultipartUploads]),
    ];
    let mut listing = allow(&bucket, &[(true, &[ListBucket]), (reads, &[ListBucketVersions])]);
    if prefix.is_some() {
        listing["Condition"] = json!({"StringLike": {"s3:prefix": within}});
    }
    let objects = [(reads, READING), (writes, WRITING), (reads && writes, CHANGING)];
    document(vec![allow(&bucket, &whole), listing, allow(&format!("{bucket}/{within}"), &objects)])
}

/// The policy of a bucket whose objects anyone may download, but not list.
pub fn public_read_policy(bucket: &str) -> String {
    let resource = format!("{ARN_PREFIX}{}/*", literal(bucket));
    document(vec![
        json!({"Effect": "Allow", "Principal": "*", "Action": GetObject.name(), "Resource": resource}),
    ])
}

pub fn document(statements: Vec<Value>) -> String {
    json!({"Version": "2012-10-17", "Statement": statements}).to_string()
}

/// A pattern that matches this text alone.
pub fn literal(text: &str) -> String {
    text.chars().map(|char| if "*?$".contains(char) { format!("${{{char}}}") } else { char.into() }).collect()
}
