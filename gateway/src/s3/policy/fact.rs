//! The condition keys: what a policy may ask about a request.

pub trait Facts {
    /// Empty when the request has no such fact.
    fn values(&self, fact: &Fact) -> Vec<String>;
}

#[derive(Clone, Debug, PartialEq)]
pub enum Fact {
    AccountId,
    AccountName,
    PrincipalArn,
    PrincipalType,
    BucketOwner,
    SourceIp,
    SecureTransport,
    CurrentTime,
    EpochTime,
    AuthType,
    SignatureVersion,
    SignatureAge,
    Prefix,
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

impl Fact {
    /// Keys ignore case, but the names of tags in them do not.
    pub fn parse(key: &str) -> Result<Self, String> {
        let (name, tag) = key.split_once('/').map_or((key, None), |(name, tag)| (name, Some(tag)));
        let unknown = || format!("The condition key {key:?} is not supported.");
        Ok(match (name.to_ascii_lowercase().as_str(), tag) {
            ("s3:existingobjecttag", Some(tag)) => Self::ExistingTag(tag.to_owned()),
            ("s3:requestobjecttag", Some(tag)) => Self::RequestTag(tag.to_owned()),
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
                let header = HEADERS.iter().find(|header| name.strip_prefix("s3:") == Some(header));
                Self::Header(header.ok_or_else(unknown)?)
            }
        })
    }

    /// Whether a header that conditions can ask about describes the object to be stored, not just the request.
    pub fn describes_object(header: &str) -> bool {
        header.starts_with("x-amz-") && header != "x-amz-content-sha256" && HEADERS.contains(&header)
    }
}

const HEADERS: &[&str] = &[
    "if-match",
    "if-none-match",
    "x-amz-acl",
    "x-amz-content-sha256",
    "x-amz-grant-full-control",
    "x-amz-grant-read",
    "x-amz-grant-read-acp",
    "x-amz-grant-write",
    "x-amz-grant-write-acp",
    "x-amz-metadata-directive",
    "x-amz-object-ownership",
    "x-amz-server-side-encryption",
    "x-amz-server-side-encryption-aws-kms-key-id",
    "x-amz-server-side-encryption-customer-algorithm",
    "x-amz-storage-class",
];
