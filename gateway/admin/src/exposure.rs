//! What a bucket's policy and ACL open to everyone, as far as its other settings let them count.

use anabranch_catalog::{BucketSettings, Grantee, Ownership};
use anabranch_s3::Policy;

pub(crate) struct Exposure {
    pub by_acl: bool,
    pub by_policy: bool,
    lets_anyone_read: bool,
    goes_beyond_reading: bool,
}

impl Exposure {
    pub fn of(bucket: &str, settings: &BucketSettings) -> Self {
        let policy_counts = !settings.public_access.is_some_and(|block| block.restrict_public_buckets);
        let acl_counts = !settings.public_access.is_some_and(|block| block.ignore_public_acls)
            && settings.ownership != Some(Ownership::BucketOwnerEnforced);
        let text = settings.policy.as_ref().filter(|_| policy_counts);
        let policy = text.and_then(|text| Policy::for_bucket(text, bucket).ok());
        let mut grants = settings.acl.iter().flatten();
        Self {
            by_acl: acl_counts && grants.any(|grant| !matches!(grant.grantee, Grantee::Account(_))),
            by_policy: policy.as_ref().is_some_and(Policy::is_public),
            lets_anyone_read: policy.as_ref().is_some_and(|policy| policy.lets_anyone_read(bucket)),
            goes_beyond_reading: policy.as_ref().is_some_and(Policy::is_public_beyond_reading),
        }
    }

    /// Whether the policy gives everyone what `public_read` states, and no more.
    pub fn policy_is(&self, public_read: bool) -> bool {
        self.lets_anyone_read == public_read && !self.policy_exceeds(public_read)
    }

    pub fn policy_exceeds(&self, public_read: bool) -> bool {
        if public_read { self.goes_beyond_reading } else { self.by_policy }
    }
}
