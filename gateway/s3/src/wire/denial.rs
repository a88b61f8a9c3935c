//! Why a request was denied. It is for the operator, and never reaches the client.

/// A reason may quote what a client sent.
const REASON_CHARS: usize = 600;

#[derive(Clone, Debug)]
pub struct Denial {
    pub cause: Cause,
    pub reason: String,
    /// The key that the request claims, if that exists and was not accepted.
    pub access_key: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    UnknownKey,
    RevokedKey,
    ExpiredKey,
    Signature,
    /// A link that has expired, or a clock that is wrong.
    Time,
    KeyPolicy,
    BucketPolicy,
    NoGrant,
    ObjectLock,
    Quota,
    Other,
}

impl Denial {
    pub fn new(cause: Cause, reason: impl AsRef<str>) -> Self {
        Self { cause, reason: reason.as_ref().chars().take(REASON_CHARS).collect(), access_key: None }
    }

    pub fn of_key(cause: Cause, access_key: &str, reason: &str) -> Self {
        Self { access_key: Some(access_key.to_owned()), ..Self::new(cause, reason) }
    }
}

impl Cause {
    pub const ALL: [Self; 11] = [
        Self::UnknownKey,
        Self::RevokedKey,
        Self::ExpiredKey,
        Self::Signature,
        Self::Time,
        Self::KeyPolicy,
        Self::BucketPolicy,
        Self::NoGrant,
        Self::ObjectLock,
        Self::Quota,
        Self::Other,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::UnknownKey => "unknown_key",
            Self::RevokedKey => "revoked_key",
            Self::ExpiredKey => "expired_key",
            Self::Signature => "signature",
            Self::Time => "time",
            Self::KeyPolicy => "key_policy",
            Self::BucketPolicy => "bucket_policy",
            Self::NoGrant => "no_grant",
            Self::ObjectLock => "object_lock",
            Self::Quota => "quota",
            Self::Other => "other",
        }
    }
}
