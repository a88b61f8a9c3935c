//! The actions that a policy can name.

macro_rules! actions {
    ($($name:ident)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Action { $($name),* }

        impl Action {
            pub const ALL: &[Self] = &[$(Self::$name),*];

            pub fn name(self) -> &'static str {
                match self { $(Self::$name => concat!("s3:", stringify!($name))),* }
            }
        }
    };
}

actions! {
    ListAllMyBuckets CreateBucket DeleteBucket GetBucketLocation
    ListBucket ListBucketVersions ListBucketMultipartUploads
    GetBucketAcl PutBucketAcl GetBucketOwnershipControls PutBucketOwnershipControls
    GetBucketPolicy PutBucketPolicy DeleteBucketPolicy GetBucketPolicyStatus
    GetBucketPublicAccessBlock PutBucketPublicAccessBlock
    GetBucketCORS PutBucketCORS GetBucketTagging PutBucketTagging GetBucketVersioning PutBucketVersioning
    GetEncryptionConfiguration PutEncryptionConfiguration GetLifecycleConfiguration PutLifecycleConfiguration
    GetBucketObjectLockConfiguration PutBucketObjectLockConfiguration
    GetObject GetObjectVersion GetObjectAttributes GetObjectVersionAttributes
    PutObject DeleteObject DeleteObjectVersion AbortMultipartUpload ListMultipartUploadParts
    GetObjectAcl GetObjectVersionAcl PutObjectAcl PutObjectVersionAcl
    GetObjectTagging GetObjectVersionTagging PutObjectTagging PutObjectVersionTagging
    DeleteObjectTagging DeleteObjectVersionTagging
    GetObjectRetention PutObjectRetention GetObjectLegalHold PutObjectLegalHold BypassGovernanceRetention
}

impl Action {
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
            other => other,
        }
    }
}

/// Whether an action, in lower case, belongs to a feature of AWS that is refused here anyway. Policies
/// written for AWS list these, and they must not be mistaken for typing errors.
pub fn is_of_absent_feature(name: &str) -> bool {
    let features = "accelerate accesspoint accountpublicaccessblock analytics intelligenttiering inventory job \
        logging metadatatable metrics notification objectowneroverride replicat requestpayment restore session \
        storagelens torrent website";
    name.starts_with("s3:") && features.split(' ').any(|feature| name.contains(feature))
}
