//! The actions that a policy can name, and the condition keys of each, as in AWS's service authorisation reference.

use super::fact::{Fact, Keys};

macro_rules! actions {
    ($($($name:ident)+: [$($keys:ident)*];)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Action { $($($name,)+)* }

        impl Action {
            pub const ALL: &[Self] = &[$($(Self::$name,)+)*];

            pub fn name(self) -> &'static str {
                match self { $($(Self::$name => concat!("s3:", stringify!($name)),)+)* }
            }

            fn keys(self) -> &'static [Keys] {
                match self { $($(Self::$name)|+ => &[$(Keys::$keys),*],)* }
            }
        }
    };
}

actions! {
    CreateBucket: [NewBucket BucketTags Acl];
    TagResource: [BucketTags];
    PutBucketAcl: [Acl];
    ListBucket ListBucketVersions: [Listing];

    HeadBucket HeadObject: [];
    TagNewObject: [RequestTags];

    ListAllMyBuckets DeleteBucket GetBucketLocation ListBucketMultipartUploads
    GetBucketAcl GetBucketOwnershipControls PutBucketOwnershipControls
    GetBucketPolicy PutBucketPolicy DeleteBucketPolicy GetBucketPolicyStatus
    GetBucketPublicAccessBlock PutBucketPublicAccessBlock
    GetBucketCORS PutBucketCORS GetBucketTagging PutBucketTagging GetBucketVersioning PutBucketVersioning
    GetEncryptionConfiguration PutEncryptionConfiguration GetLifecycleConfiguration PutLifecycleConfiguration
    GetBucketObjectLockConfiguration PutBucketObjectLockConfiguration
    GetAccelerateConfiguration PutAccelerateConfiguration GetBucketRequestPayment PutBucketRequestPayment
    GetBucketLogging PutBucketLogging GetBucketNotification PutBucketNotification GetBucketAbac PutBucketAbac
    GetBucketDefaultStorageClass PutBucketDefaultStorageClass
    GetAnalyticsConfiguration PutAnalyticsConfiguration GetInventoryConfiguration PutInventoryConfiguration
    GetMetricsConfiguration PutMetricsConfiguration
    GetIntelligentTieringConfiguration PutIntelligentTieringConfiguration
    GetBucketWebsite PutBucketWebsite DeleteBucketWebsite
    GetReplicationConfiguration PutReplicationConfiguration
    GetBucketMetadataTableConfiguration DeleteBucketMetadataTableConfiguration
    AbortMultipartUpload ListMultipartUploadParts GetObjectRetention GetObjectLegalHold
    ReplicateObject: [];

    GetObject GetObjectAttributes GetObjectAcl GetObjectTagging DeleteObjectTagging
    GetObjectAnnotation ListObjectAnnotations: [ExistingTags];
    GetObjectVersion GetObjectVersionAttributes GetObjectVersionAcl GetObjectVersionTagging
    DeleteObjectVersionTagging GetObjectVersionAnnotation ListObjectVersionAnnotations: [ExistingTags Version];
    PutObject: [Creation IfMatch Storing Class Acl RequestTags Retention LegalHold];
    DeleteObject: [IfMatch];
    DeleteObjectVersion: [Version];
    PutObjectAcl: [ExistingTags Acl Class];
    PutObjectVersionAcl: [ExistingTags Acl Class Version];
    PutObjectTagging: [ExistingTags RequestTags];
    PutObjectVersionTagging: [ExistingTags RequestTags Version];
    PutObjectRetention: [Retention];
    PutObjectLegalHold: [LegalHold];
    BypassGovernanceRetention: [Storing Class Acl RequestTags];
}

impl Action {
    /// Whether a request for this action has the condition key at all, whatever it carries.
    pub fn has(self, fact: &Fact) -> bool {
        fact.keys().is_none_or(|keys| self.keys().contains(&keys))
    }

    /// The action that applies when a request names a version.
    pub fn on_version(self) -> Self {
        match self {
            Self::GetObject => Self::GetObjectVersion,
            Self::GetObjectAttributes => Self::GetObjectVersionAttributes,
            Self::DeleteObject => Self::DeleteObjectVersion,
            Self::GetObjectAcl => Self::GetObjectVersionAcl,
            Self::PutObjectAcl => Self::PutObjectVersionAcl,
            Self::GetObjectTagging => Self::GetObjectVersionTagging,
            Self::PutObjectTagging => Self::PutObjectVersionTagging,
            Self::DeleteObjectTagging => Self::DeleteObjectVersionTagging,
            Self::GetObjectAnnotation => Self::GetObjectVersionAnnotation,
            Self::ListObjectAnnotations => Self::ListObjectVersionAnnotations,
            other => other,
        }
    }

    /// Whether it is one that AWS lacks, and that allows a part of what another does. Such an action counts only where
    /// a policy spells it out, so that wildcards and `NotAction` mean what they mean on AWS.
    pub fn is_extension(self) -> bool {
        matches!(self, Self::HeadBucket | Self::HeadObject | Self::TagNewObject)
    }

    /// Whether its resource is an object, and not a bucket.
    pub fn is_on_object(self) -> bool {
        use Action::*;
        matches!(self, AbortMultipartUpload | ListMultipartUploadParts | BypassGovernanceRetention)
            || (self.name().contains("Object") && !self.name().contains("Bucket"))
    }

    /// Whether only the account that owns the bucket can ever do it.
    pub fn edits_policy(self) -> bool {
        matches!(self, Self::GetBucketPolicy | Self::PutBucketPolicy | Self::DeleteBucketPolicy)
    }
}

/// Whether an action, in lower case, belongs to a feature of AWS that is refused here anyway. Policies
/// written for AWS list these, and they must not be mistaken for typing errors.
pub fn is_of_absent_feature(name: &str) -> bool {
    let features = "accelerate accessgrant accesspoint accountpublicaccessblock analytics annotation dataaccess \
         intelligenttiering inventory job logdelivery logging metadatatable journaltable metrics \
         notification objectencryption objectowneroverride replicat requestpayment restore session \
         storagelens tagsforresource torrent untagresource website";
    name.starts_with("s3:") && features.split(' ').any(|feature| name.contains(feature))
}

/// Whether an action, or what follows `arn:aws:` in a resource, is of a service of AWS that policies for S3 often name
/// as well. It is in lower case. MinIO uses these names too, so they do not tell where a policy comes from.
pub fn is_of_other_service(name: &str) -> bool {
    ["kms:", "sts:", "s3tables:", "s3vectors:", "s3express:"].iter().any(|service| name.starts_with(service))
}

/// Whether an action, in lower case, is one that MinIO has and AWS lacks. No request here needs it.
pub fn is_only_minio_s(name: &str) -> bool {
    let services = ["admin:", "memory:"];
    let actions = "deletebucketcors forcedeletebucket getbucketqos putbucketqos putobjectfanout";
    services.iter().any(|service| name.starts_with(service))
        || name.strip_prefix("s3:").is_some_and(|name| actions.split(' ').any(|action| action == name))
}
