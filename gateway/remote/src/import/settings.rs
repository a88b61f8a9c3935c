//! Reads a bucket's settings at the source.

use std::collections::{BTreeMap, BTreeSet};

use anabranch_catalog::{AWS_CLASSES, BucketSettings, LifecycleRule, PublicAccessBlock};
use anabranch_s3::foreign::{self, parse_xml};
use anabranch_s3::{Policy, Translation, bucket_policy_from_minio, is_from_minio};
use bytes::Bytes;
use serde::Deserialize;
use serde::de::IgnoredAny;

use super::context::{Run, Trouble};
use super::note::Note;
use super::note::NoteKind::{Adapted, Failed, Unsupported};
use crate::client::failure::Failure;
use crate::client::transport::Call;

pub const POLICY: &str = "policy";
pub const LIFECYCLE: &str = "lifecycle rules";
pub const CORS: &str = "CORS rules";
pub const TAGS: &str = "tags";
pub const ENCRYPTION: &str = "default encryption";
pub const PUBLIC_ACCESS: &str = "public access block";

/// Settings that are not copied: each with its parameter and its document's root.
const LACKING: [(&str, &str, &str); 3] = [
    ("notifications", "notification", "NotificationConfiguration"),
    ("replication rules", "replication", "ReplicationConfiguration"),
    ("website settings", "website", "WebsiteConfiguration"),
];

#[derive(Debug, Clone, Default)]
pub struct SourceSettings {
    pub settings: BucketSettings,
    /// Those that could not be read, and so say nothing.
    pub unknown: BTreeSet<&'static str>,
}

struct Reading<'a> {
    run: &'a Run,
    bucket: &'a str,
    unknown: BTreeSet<&'static str>,
    notes: Vec<Note>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Block {
    block_public_acls: bool,
    ignore_public_acls: bool,
    block_public_policy: bool,
    restrict_public_buckets: bool,
}

/// Fails if it cannot tell whether the bucket has versions or locks, since a copy without them would look complete.
pub async fn read(run: &Run, bucket: &str) -> Result<(SourceSettings, Vec<Note>), Trouble> {
    let mut reading = Reading { run, bucket, unknown: BTreeSet::new(), notes: Vec::new() };
    let needs = |action: &'static str| {
        move |failure: Failure| match failure.status() {
            Some(403) if !failure.is_about_credentials() => {
                Trouble::Own(format!("the source's key needs {action}"))
            }
            _ => failure.into(),
        }
    };
    let versioning = run.client.versioning(bucket).await.map_err(needs("s3:GetBucketVersioning"))?;
    if !versioning.excluded_prefixes.is_empty() {
        reading.lacks("some prefixes are left out of its versioning; here, all keys get versions");
    }
    let lock = run.client.setting(&reading.call("object-lock"), "ObjectLockConfiguration").await;
    let lock = lock.map_err(needs("s3:GetBucketObjectLockConfiguration"))?;
    let (object_lock, default_retention) =
        lock.map(|lock| foreign::object_lock(&lock)).transpose().map_err(Failure::from)?.unwrap_or_default();
    let tags = run.client.tags(&Call::bucket(bucket)).await.map(Some);
    let settings = BucketSettings {
        versioning: versioning.state(),
        object_lock,
        default_retention,
        tags: reading.known(TAGS, tags).await?.unwrap_or_default(),
        policy: reading.policy().await?,
        lifecycle: reading.lifecycle().await?,
        cors: reading
            .parsed(CORS, "cors", "CORSConfiguration", foreign::cors_rules)
            .await?
            .unwrap_or_default(),
        encrypted: reading.encryption().await?,
        public_access: reading.public_access().await?,
        ..BucketSettings::default()
    };
    reading.what_is_lacking().await;
    Ok((SourceSettings { settings, unknown: reading.unknown }, reading.notes))
}

impl Reading<'_> {
    fn call(&self, parameter: &str) -> Call {
        Call::bucket(self.bucket).with(parameter, "")
    }

    fn lacks(&mut self, reason: impl Into<String>) {
        self.notes.push(Unsupported.of_bucket(self.bucket, reason));
    }

    /// It then counts as unset, so that what was copied earlier ends too. But a block on public access has to stay.
    fn refuses(&mut self, name: &'static str, reason: &str) {
        self.unknown.extend((name == PUBLIC_ACCESS).then_some(name));
        self.lacks(format!("its {name} cannot be used here: {}", reason.trim_end_matches('.')));
    }

    async fn known<T>(
        &mut self,
        name: &'static str,
        read: Result<Option<T>, Failure>,
    ) -> Result<Option<T>, Trouble> {
        let Err(failure) = read else { return Ok(read?) };
        let reason = self.run.excuse(failure.into(), self.bucket).await.map_err(Trouble::Here)?;
        self.unknown.insert(name);
        self.notes.push(Failed.of_bucket(self.bucket, format!("its {name} could not be read: {reason}")));
        Ok(None)
    }

    async fn parsed<T>(
        &mut self,
        name: &'static str,
        parameter: &str,
        root: &str,
        parse: impl FnOnce(&[u8]) -> foreign::Result<T>,
    ) -> Result<Option<T>, Trouble> {
        let document = self.run.client.setting(&self.call(parameter), root).await;
        let Some(document) = self.known(name, document).await? else { return Ok(None) };
        Ok(parse(&document).map_err(|error| self.refuses(name, error.message())).ok())
    }

    async fn policy(&mut self) -> Result<Option<String>, Trouble> {
        let document = match self.run.client.document(&self.call("policy")).await {
            Err(failure) if failure.is_absence() => Ok(None),
            read => {
                read.map(|text| Some(text).filter(|text: &Bytes| text.trim_ascii_start().starts_with(b"{")))
            }
        };
        let Some(document) = self.known(POLICY, document).await? else { return Ok(None) };
        let text = String::from_utf8_lossy(&document).into_owned();
        let headers = self.run.client.head(&Call::bucket(self.bucket)).await.map(Some);
        let Some(headers) = self.known(POLICY, headers).await? else { return Ok(None) };
        let is_minio = headers.get("server").is_some_and(|server| server.as_bytes().starts_with(b"MinIO"));
        let translation = match is_minio || is_from_minio(&text) {
            true => bucket_policy_from_minio(&text, self.bucket),
            false => Policy::for_bucket(&text, self.bucket)
                .map(|_| Translation { policy: Some(text.clone()), notes: Vec::new() }),
        };
        let Ok(Translation { policy, notes }) =
            translation.map_err(|it| self.refuses(POLICY, &it.to_string()))
        else {
            return Ok(None);
        };
        let meaning = |text: &str| serde_json::from_str::<serde_json::Value>(text).ok();
        if policy.as_deref().and_then(meaning) != meaning(&text) {
            let reason = "its policy was translated, so that it means here what it meant to MinIO.";
            self.notes
                .push(Adapted.of_bucket(self.bucket, format!("{reason} {}", notes.join(" ")).trim_end()));
        }
        Ok(policy)
    }

    /// A rule that is left out can only mean that less is deleted.
    async fn lifecycle(&mut self) -> Result<Vec<LifecycleRule>, Trouble> {
        let read =
            self.parsed(LIFECYCLE, "lifecycle", "LifecycleConfiguration", foreign::lifecycle_rules).await?;
        let mut rules = Vec::new();
        for (text, rule) in read.unwrap_or_default() {
            let engine = &self.run.engine;
            let is_missing = |tier: &&String| !engine.has_tier(tier) && !AWS_CLASSES.contains(&tier.as_str());
            let usable =
                rule.map_err(|error| error.message().trim_end_matches('.').to_owned()).and_then(|rule| {
                    let noncurrent = rule.noncurrent_transitions.iter().map(|(_, tier)| tier);
                    match rule.transitions.iter().map(|(_, tier)| tier).chain(noncurrent).find(is_missing) {
                        Some(tier) => Err(format!("no node is in the tier {tier}")),
                        None => Ok(rule),
                    }
                });
            match usable {
                Ok(rule) => rules.push(rule),
                Err(reason) => {
                    self.lacks(format!("a lifecycle rule cannot be used here: {reason}. It is {text}"))
                }
            }
        }
        Ok(rules)
    }

    async fn encryption(&mut self) -> Result<bool, Trouble> {
        let text = |document: &[u8]| Ok(String::from_utf8_lossy(document).into_owned());
        let text = self.parsed(ENCRYPTION, "encryption", "ServerSideEncryptionConfiguration", text).await?;
        let text = text.unwrap_or_default();
        if text.contains(">aws:kms") {
            self.notes.push(Adapted.of_bucket(self.bucket, "it encrypts with SSE-KMS; here it uses SSE-S3"));
        }
        Ok(text.contains(">aws:kms") || text.contains(">AES256<"))
    }

    async fn public_access(&mut self) -> Result<Option<PublicAccessBlock>, Trouble> {
        const ROOT: &str = "PublicAccessBlockConfiguration";
        let block =
            self.parsed(PUBLIC_ACCESS, "publicAccessBlock", ROOT, |it| parse_xml::<Block>(ROOT, it)).await?;
        Ok(block.map(|block| PublicAccessBlock {
            block_public_acls: block.block_public_acls,
            ignore_public_acls: block.ignore_public_acls,
            block_public_policy: block.block_public_policy,
            restrict_public_buckets: block.restrict_public_buckets,
        }))
    }

    /// Nothing of these could be copied, so one that cannot be read is no loss.
    async fn what_is_lacking(&mut self) {
        for (name, parameter, root) in LACKING {
            let document = self.run.client.setting(&self.call(parameter), root).await.ok().flatten();
            let children = document.and_then(|it| parse_xml::<BTreeMap<String, IgnoredAny>>(root, &it).ok());
            if children.is_some_and(|children| children.keys().any(|child| !child.starts_with(['@', '$']))) {
                self.lacks(format!("its {name} are not copied"));
            }
        }
        let acl = self.run.client.setting(&self.call("acl"), "AccessControlPolicy").await.ok().flatten();
        if acl.is_some_and(|acl| String::from_utf8_lossy(&acl).matches("<Grant>").count() > 1) {
            self.lacks("its ACL lets others in, and ACLs are not copied; give it a policy");
        }
    }
}
