//! What can go wrong in the engine, by what the caller does next.

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure of the stream that a write was reading from.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Catalog(#[from] anabranch_catalog::Error),
    /// The error of the caller's own stream, as it was.
    #[error(transparent)]
    Body(BoxError),
    /// Try again later.
    #[error("the gateway's memory budget is used up")]
    Busy,
    #[error("too few nodes have room for the data")]
    Full,
    /// Too few nodes answer just now.
    #[error("{0}")]
    Unavailable(String),
    /// Every replica of some bytes is missing or corrupt.
    #[error("{0}")]
    Damaged(String),
    #[error("no node is in the tier {0}")]
    NoSuchTier(String),
    #[error("the key is not the one that encrypted this")]
    WrongKey,
    /// An operator's request names something that is not there, or what a job was working on has gone.
    #[error("{0}")]
    NotFound(String),
    /// An operator's request or a setting does not fit the present state, for the reason given.
    #[error("{0}")]
    Refused(String),
    /// A file or a facility of the gateway's own machine failed.
    #[error(transparent)]
    Local(#[from] std::io::Error),
}

impl From<tokio::task::JoinError> for Error {
    fn from(error: tokio::task::JoinError) -> Self {
        Self::Local(error.into())
    }
}

impl From<serde_json::Error> for Error {
    fn from(error: serde_json::Error) -> Self {
        Self::Catalog(error.into())
    }
}
