//! What can go wrong in the catalog, by what the caller does next.

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// After any of these nothing has changed, except that after `Unavailable` a write may have.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the bucket does not exist")]
    NoSuchBucket,
    #[error("the bucket exists already")]
    BucketExists { owner: String },
    #[error("the bucket is not empty")]
    BucketNotEmpty,
    #[error("the key does not exist")]
    NoSuchKey,
    #[error("the version does not exist")]
    NoSuchVersion,
    #[error("the upload does not exist")]
    NoSuchUpload,
    #[error("a part is missing, or was replaced")]
    InvalidPart,
    #[error("a precondition does not hold")]
    PreconditionFailed,
    #[error("the key got a later version, or the bucket another kind of versioning, during the write")]
    Overtaken,
    #[error("the version is protected by Object Lock")]
    Locked,
    #[error("the bucket's quota would be exceeded")]
    QuotaExceeded,
    /// The write names blocks that may have been collected or swept; it has to start again.
    #[error("the write took so long that its blocks were given up")]
    BlocksExpired,
    /// An operator's request names something that is not there.
    #[error("{0}")]
    NotFound(String),
    /// The request does not fit the present state, for the reason given.
    #[error("{0}")]
    Refused(String),
    #[error("another gateway has taken over this job")]
    LeaseLost,
    /// This gateway may change nothing any more, for the reason given.
    #[error("this gateway has stopped serving: {0}")]
    Halted(String),
    #[error("the catalog's disk is full")]
    Full,
    #[error("too few nodes have room for the commit log")]
    NoRoomToLog,
    #[error("too many requests are waiting for the catalog")]
    Busy,
    #[error("the catalog is unavailable: {0}")]
    Unavailable(String),
    #[error("the catalog holds something that cannot be read: {0}")]
    Corrupt(String),
    #[error("the catalog has format {found}, and this release knows only up to {known}; upgrade anabranch")]
    NewerFormat { found: i64, known: i64 },
}

impl From<serde_json::Error> for Error {
    fn from(error: serde_json::Error) -> Self {
        Self::Corrupt(error.to_string())
    }
}
