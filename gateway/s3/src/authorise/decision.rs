//! How a key's policy, the bucket's policy, ownership and ACLs combine into one answer.

use std::sync::Arc;

use anabranch_catalog::{Bucket, Grant, Grantee, Ownership, Permission, Upload};

use super::facts::RequestFacts;
use super::ground::Ground;
use super::permit::owner_of;
use super::question::Question;
use super::request::Request;
use crate::Policy;
use crate::policy::action::Action;
use crate::policy::{ARN_PREFIX, Verdict};
use crate::route::operation::Operation;

/// What a key's policy says of an action that needs no existing bucket. `bucket` is a name, or `*`.
pub fn key_allows(
    request: &Request,
    policies: &[Arc<Policy>],
    bucket: &str,
    question: Question,
) -> Result<(), Ground> {
    let (resource, facts) =
        (format!("{ARN_PREFIX}{bucket}"), RequestFacts { request, bucket: None, question });
    policies
        .iter()
        .try_for_each(|policy| of_key(policy.judge(question.action, &resource, &facts, request.budget)))
}

/// A key's policy only narrows what its account may do.
fn of_key(verdict: (Verdict, Option<usize>)) -> Result<(), Ground> {
    match verdict {
        (Verdict::Allow, _) => Ok(()),
        (Verdict::Silent, _) => Err(Ground::KeySilent),
        (Verdict::Deny, statement) => Err(Ground::KeyDenies(statement)),
    }
}

impl Gate<'_> {
    pub(super) fn standing(&self, question: Question) -> Result<(), Ground> {
        let Question { action, key, object, .. } = question;
        let bucket = &*self.bucket;
        let narrower = match (self.request.operation, action) {
            (Operation::HeadBucket, Action::ListBucket) => Some(Action::HeadBucket),
            (Operation::HeadObject, Action::GetObject | Action::GetObjectVersion) => Some(Action::HeadObject),
            (Operation::PutObjectTagging, _) => None,
            (_, Action::PutObjectTagging) => Some(Action::TagNewObject),
            _ => None,
        };
        let ask = |policy: &Policy| {
            let resource = [ARN_PREFIX, &bucket.name, if key.is_empty() { "" } else { "/" }, key].concat();
            let facts = RequestFacts { request: self.request, bucket: Some(bucket), question };
            let judge = |action| policy.judge(action, &resource, &facts, self.request.budget);
            narrower.map_or((Verdict::Silent, None), judge).max(judge(action))
        };
        self.key_policies.iter().try_for_each(|policy| of_key(ask(policy)))?;
        let owns_bucket = self.is_caller(&bucket.owner);
        // No policy can lock its owner out of changing it.
        if action.edits_policy() && owns_bucket && self.key_policies.is_empty() {
            return Ok(());
        }
        let (verdict, statement) = self.bucket_policy.as_deref().map_or((Verdict::Silent, None), ask);
        if verdict == Verdict::Deny {
            return Err(Ground::BucketDenies(statement));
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
        match allowed {
            true => Ok(()),
            false if bucket_allows => Err(Ground::ForeignObject),
            false if verdict == Verdict::Allow => Err(Ground::PublicAccessBlocked),
            false => Err(Ground::NoGrant),
        }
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

/// A bucket that has been looked up for a request, and shows nothing of itself.
pub struct Gate<'a> {
    pub(super) request: &'a Request<'a>,
    pub(super) bucket: Arc<Bucket>,
    pub(super) bucket_policy: Option<Arc<Policy>>,
    pub(super) key_policies: Vec<Arc<Policy>>,
}
