//! The condition keys: what a policy may ask about a request.

pub trait Facts {
    /// Empty when the request has no such fact.
    fn values(&self, fact: &Fact) -> Vec<String>;
}

#[derive(Clone, Debug, PartialEq)]
pub enum Fact {
    /// The id and the name by which a `Principal` can mean the caller. No condition key.
    Identity,
    AccountId,
    AccountName,
    PrincipalArn,
    PrincipalType,
    BucketOwner,
    SourceIp,
    SecureTransport,
    TlsVersion,
    Region,
    CurrentTime,
    EpochTime,
    AuthType,
    SignatureVersion,
    SignatureAge,
    Prefix,
    Location,
    BucketTag(String),
    BucketTagKeys,
    IfMatch,
    IfNoneMatch,
    CreatesObject,
    VersionId,
    ExistingTag(String),
    RequestTag(String),
    RequestTagKeys,
    CopySource,
    LockMode,
    LegalHold,
    RetainUntil,
    RetentionDays,
    Header(&'static str),
    Parameter(&'static str),
}

/// Condition keys that an action has either all of, or none of.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Keys {
    Acl,
    BucketTags,
    Class,
    Creation,
    ExistingTags,
    IfMatch,
    LegalHold,
    Listing,
    NewBucket,
    RequestTags,
    Retention,
    Storing,
    Version,
}

/// The `aws:userid` and `aws:PrincipalAccount` of an unsigned request.
pub const ANONYMOUS: &str = "anonymous";

impl Fact {
    /// Keys ignore case.
    pub fn parse(key: &str) -> Result<Self, String> {
        let (name, tag) = key.split_once('/').map_or((key, None), |(name, tag)| (name, Some(tag)));
        let unknown = || format!("The condition key {key:?} is not supported.");
        Ok(match (name.to_ascii_lowercase().as_str(), tag) {
            ("s3:existingobjecttag", Some(tag)) => Self::ExistingTag(tag.to_owned()),
            ("s3:requestobjecttag", Some(tag)) => Self::RequestTag(tag.to_owned()),
            ("aws:requesttag", Some(tag)) => Self::BucketTag(tag.to_owned()),
            (_, Some(_)) => return Err(unknown()),
            ("aws:principalaccount" | "aws:userid", _) => Self::AccountId,
            ("aws:username", _) => Self::AccountName,
            ("aws:principalarn", _) => Self::PrincipalArn,
            ("aws:principaltype", _) => Self::PrincipalType,
            ("aws:resourceaccount" | "s3:resourceaccount", _) => Self::BucketOwner,
            ("aws:sourceip", _) => Self::SourceIp,
            ("aws:securetransport", _) => Self::SecureTransport,
            ("aws:currenttime", _) => Self::CurrentTime,
            ("aws:epochtime", _) => Self::EpochTime,
            ("aws:referer", _) => Self::Header("referer"),
            ("aws:useragent", _) => Self::Header("user-agent"),
            ("aws:requestedregion", _) => Self::Region,
            ("aws:tagkeys", _) => Self::BucketTagKeys,
            ("s3:tlsversion", _) => Self::TlsVersion,
            ("s3:locationconstraint", _) => Self::Location,
            ("s3:if-match", _) => Self::IfMatch,
            ("s3:if-none-match", _) => Self::IfNoneMatch,
            ("s3:objectcreationoperation", _) => Self::CreatesObject,
            ("s3:authtype", _) => Self::AuthType,
            ("s3:signatureversion", _) => Self::SignatureVersion,
            ("s3:signatureage", _) => Self::SignatureAge,
            ("s3:prefix", _) => Self::Prefix,
            ("s3:delimiter", _) => Self::Parameter("delimiter"),
            ("s3:max-keys", _) => Self::Parameter("max-keys"),
            ("s3:versionid", _) => Self::VersionId,
            ("s3:requestobjecttagkeys", _) => Self::RequestTagKeys,
            ("s3:x-amz-copy-source", _) => Self::CopySource,
            ("s3:object-lock-mode", _) => Self::LockMode,
            ("s3:object-lock-legal-hold", _) => Self::LegalHold,
            ("s3:object-lock-retain-until-date", _) => Self::RetainUntil,
            ("s3:object-lock-remaining-retention-days", _) => Self::RetentionDays,
            (name, _) => {
                let header = HEADERS.iter().find(|(header, _)| name.strip_prefix("s3:") == Some(header));
                Self::Header(header.ok_or_else(unknown)?.0)
            }
        })
    }

    /// `None` for a fact that every request has.
    pub fn keys(&self) -> Option<Keys> {
        Some(match self {
            Self::Prefix | Self::Parameter(_) => Keys::Listing,
            Self::Location => Keys::NewBucket,
            Self::BucketTag(_) | Self::BucketTagKeys => Keys::BucketTags,
            Self::IfMatch => Keys::IfMatch,
            Self::IfNoneMatch | Self::CreatesObject => Keys::Creation,
            Self::VersionId => Keys::Version,
            Self::ExistingTag(_) => Keys::ExistingTags,
            Self::RequestTag(_) | Self::RequestTagKeys => Keys::RequestTags,
            Self::CopySource => Keys::Storing,
            Self::LockMode | Self::RetainUntil | Self::RetentionDays => Keys::Retention,
            Self::LegalHold => Keys::LegalHold,
            Self::Header(name) => return keys_of_header(name),
            _ => return None,
        })
    }

    /// Whether a header that conditions can ask about describes the object to be stored, not just the request.
    pub fn describes_object(header: &str) -> bool {
        keys_of_header(header).is_some()
    }
}

fn keys_of_header(name: &str) -> Option<Keys> {
    HEADERS.iter().find(|(header, _)| *header == name)?.1
}

const HEADERS: &[(&str, Option<Keys>)] = &[
    ("x-amz-acl", Some(Keys::Acl)),
    ("x-amz-bucket-namespace", Some(Keys::NewBucket)),
    ("x-amz-content-sha256", None),
    ("x-amz-grant-full-control", Some(Keys::Acl)),
    ("x-amz-grant-read", Some(Keys::Acl)),
    ("x-amz-grant-read-acp", Some(Keys::Acl)),
    ("x-amz-grant-write", Some(Keys::Acl)),
    ("x-amz-grant-write-acp", Some(Keys::Acl)),
    ("x-amz-metadata-directive", Some(Keys::Storing)),
    ("x-amz-object-annotation-directive", Some(Keys::Creation)),
    ("x-amz-object-ownership", Some(Keys::NewBucket)),
    ("x-amz-server-side-encryption", Some(Keys::Storing)),
    ("x-amz-server-side-encryption-aws-kms-key-id", Some(Keys::Storing)),
    ("x-amz-server-side-encryption-customer-algorithm", Some(Keys::Storing)),
    ("x-amz-storage-class", Some(Keys::Class)),
    ("x-amz-website-redirect-location", Some(Keys::Storing)),
];
