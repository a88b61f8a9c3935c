//! How a key's policy, the bucket's policy, ownership and ACLs combine into one answer.

use anabranch_catalog::{Attributes, Grant, Grantee, Object, Ownership, Permission, Upload, VersionId};

use super::Gate;
use super::facts::RequestFacts;
use super::permit::owner_of;
use crate::s3::Request;
use crate::s3::policy::{ARN_PREFIX, Action, Policy, Verdict};

/// What a caller wants to do, and what a policy's conditions may want to know about it.
#[derive(Clone, Copy)]
pub struct Question<'a> {
    pub action: Action,
    /// Empty for an action on the bucket.
    pub key: &'a str,
    pub version: Option<VersionId>,
    /// The tags and lock that the request would store.
    pub written: Option<&'a Attributes>,
    pub object: Option<&'a Object>,
    pub upload: Option<&'a Upload>,
    /// Stands in for the `prefix` parameter.
    pub prefix: Option<&'a str>,
    /// Stands in for the `If-Match` header.
    pub if_match: Option<&'a str>,
    /// The region that a new bucket asks for.
    pub location: Option<&'a str>,
}

impl<'a> Question<'a> {
    pub fn new(action: Action, key: &'a str) -> Self {
        Self {
            action,
            key,
            version: None,
            written: None,
            object: None,
            upload: None,
            prefix: None,
            if_match: None,
            location: None,
        }
    }

    /// The same question about a named version, which is another action.
    pub fn on(self, version: Option<VersionId>) -> Self {
        Self { action: version.map_or(self.action, |_| self.action.on_version()), version, ..self }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    Allowed,
    /// Nothing allows it.
    Unprivileged,
    /// A policy rules it out.
    Forbidden,
}

/// For actions that concern no existing bucket.
pub fn key_allows(request: &Request, policy: Option<&Policy>, question: Question) -> bool {
    let name = if request.head.bucket.is_empty() { "*" } else { &request.head.bucket };
    let (resource, facts) = (format!("{ARN_PREFIX}{name}"), RequestFacts { request, bucket: None, question });
    policy.is_none_or(|policy| {
        policy.decide(question.action, &resource, &facts, request.budget) == Verdict::Allow
    })
}

impl Gate<'_> {
    pub(super) fn standing(&self, question: Question) -> Standing {
        let Question { action, key, object, .. } = question;
        let bucket = &*self.bucket;
        let ask = |policy: &Policy| {
            let resource = [ARN_PREFIX, &bucket.name, if key.is_empty() { "" } else { "/" }, key].concat();
            policy.decide(
                action,
                &resource,
                &RequestFacts { request: self.request, bucket: Some(bucket), question },
                self.request.budget,
            )
        };
        // A key's policy only narrows what its account may do.
        if self.key_policy.as_deref().is_some_and(|policy| ask(policy) != Verdict::Allow) {
            return Standing::Forbidden;
        }
        let owns_bucket = self.is_caller(&bucket.owner);
        // No policy can lock its owner out of changing it.
        if action.edits_policy() && owns_bucket && self.key_policy.is_none() {
            return Standing::Allowed;
        }
        let verdict = self.bucket_policy.as_deref().map_or(Verdict::Silent, ask);
        if verdict == Verdict::Deny {
            return Standing::Forbidden;
        }
        let restricted = bucket.settings.public_access.is_some_and(|block| block.restrict_public_buckets)
            && self.bucket_policy.as_deref().is_some_and(Policy::is_public);
        let bucket_allows = owns_bucket || (verdict == Verdict::Allow && !restricted);
        let allowed = match (governance(action), object) {
            (Governance::Bucket(permission), _) => {
                bucket_allows || self.acl_grants(&bucket.settings.acl, permission)
            }
            // A bucket's owner can neither read nor share what another account owns in it.
            (Governance::Object(permission), Some(object)) => {
                let owner = owner_of(bucket, &object.owner);
                self.is_caller(owner)
                    || (bucket_allows && owner == bucket.owner)
                    || self.acl_grants(&object.attributes.acl, Some(permission))
            }
            (Governance::Writer, Some(object)) => {
                bucket_allows || self.is_caller(owner_of(bucket, &object.owner))
            }
            _ => bucket_allows || question.upload.is_some_and(|upload| self.started(upload)),
        };
        if allowed { Standing::Allowed } else { Standing::Unprivileged }
    }

    /// Whether the bucket's ACL lets the caller write, which covers the tags and the ACL of what it writes.
    pub(super) fn writes_by_acl(&self) -> bool {
        self.acl_grants(&self.bucket.settings.acl, Some(Permission::Write))
    }

    pub(super) fn is_caller(&self, id: &str) -> bool {
        self.request.caller.account().is_some_and(|account| account.id == id)
    }

    fn started(&self, upload: &Upload) -> bool {
        upload.attributes.opening.iter().flat_map(|opening| &opening.initiator).any(|id| self.is_caller(id))
    }

    fn acl_grants(&self, acl: &Option<Vec<Grant>>, wanted: Option<Permission>) -> bool {
        let settings = &self.bucket.settings;
        let Some(wanted) = wanted.filter(|_| settings.ownership != Some(Ownership::BucketOwnerEnforced))
        else {
            return false;
        };
        let groups_count = !settings.public_access.is_some_and(|block| block.ignore_public_acls);
        let mut grants = acl
            .iter()
            .flatten()
            .filter(|grant| [wanted, Permission::FullControl].contains(&grant.permission));
        grants.any(|grant| match &grant.grantee {
            Grantee::Account(id) => self.is_caller(id),
            Grantee::AllUsers => groups_count,
            Grantee::AuthenticatedUsers => groups_count && self.request.caller.account().is_some(),
        })
    }
}

/// Who, beside the bucket's owner and its policy, has a say in an action.
enum Governance {
    /// The bucket's ACL, if a permission covers the action.
    Bucket(Option<Permission>),
    /// The object's owner and ACL.
    Object(Permission),
    /// The owner of the object, or the account that started the upload.
    Writer,
}

fn governance(action: Action) -> Governance {
    use Action::*;
    match action {
        ListBucket | ListBucketVersions | ListBucketMultipartUploads => {
            Governance::Bucket(Some(Permission::Read))
        }
        PutObject | DeleteObject => Governance::Bucket(Some(Permission::Write)),
        GetBucketAcl => Governance::Bucket(Some(Permission::ReadAcp)),
        PutBucketAcl => Governance::Bucket(Some(Permission::WriteAcp)),
        GetObject | GetObjectVersion | GetObjectAttributes | GetObjectVersionAttributes => {
            Governance::Object(Permission::Read)
        }
        GetObjectAcl | GetObjectVersionAcl => Governance::Object(Permission::ReadAcp),
        PutObjectAcl | PutObjectVersionAcl => Governance::Object(Permission::WriteAcp),
        GetObjectTagging | GetObjectVersionTagging | AbortMultipartUpload | ListMultipartUploadParts => {
            Governance::Writer
        }
        _ => Governance::Bucket(None),
    }
}
