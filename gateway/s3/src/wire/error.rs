//! S3 errors, and the one place where the engine's and the catalog's errors become them.

use std::borrow::Cow;
use std::fmt;
use std::fmt::Display;

use anabranch_catalog::Error as CatalogError;
use anabranch_engine::Error as EngineError;
use http::StatusCode;
pub use s3s::S3ErrorCode as Code;

use super::denial::{Cause, Denial};

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// An [`Error`] from the name of an S3 code and a format string.
macro_rules! refusal {
    ($code:ident, $($message:tt)+) => {
        $crate::wire::error::Error::new($crate::wire::error::Code::$code, format!($($message)+))
    };
}
pub(crate) use refusal;

#[derive(Debug)]
pub struct Error(pub(super) Box<Inner>);

#[derive(Debug)]
pub(super) struct Inner {
    pub(super) code: Code,
    pub(super) status: StatusCode,
    pub(super) message: Cow<'static, str>,
    /// Further elements of the XML body.
    pub(super) details: Vec<(&'static str, String)>,
    pub(super) headers: Vec<(&'static str, String)>,
    /// For the log, never for the client.
    pub(super) cause: Option<String>,
    /// For the operator, never for the client.
    pub(super) denial: Option<Denial>,
}

impl Error {
    pub fn new(code: Code, message: impl Into<Cow<'static, str>>) -> Self {
        let status = code.status_code().unwrap_or(StatusCode::BAD_REQUEST);
        Self(Box::new(Inner {
            code,
            status,
            message: message.into(),
            details: Vec::new(),
            headers: Vec::new(),
            cause: None,
            denial: None,
        }))
    }

    /// For a code that `s3s` lacks, or to which it gives another status than AWS does.
    pub fn custom(code: &'static str, status: StatusCode, message: impl Into<Cow<'static, str>>) -> Self {
        let mut error = Self::new(Code::Custom(code.into()), message);
        error.0.status = status;
        error
    }

    pub fn internal(cause: impl Display) -> Self {
        Self::new(Code::InternalError, "The gateway failed; its log says why under this request id.")
            .caused_by(cause)
    }

    pub fn detail(mut self, element: &'static str, text: impl Into<String>) -> Self {
        self.0.details.push((element, text.into()));
        self
    }

    pub fn header(mut self, name: &'static str, value: String) -> Self {
        self.0.headers.push((name, value));
        self
    }

    /// Tells the operator more than the client is told.
    pub fn because(mut self, denial: Denial) -> Self {
        self.0.denial = Some(denial);
        self
    }

    /// Why the request was denied, if it was.
    pub fn denial(&self) -> Option<Denial> {
        let Inner { status, message, details, denial, .. } = &*self.0;
        if denial.is_some() || *status != StatusCode::FORBIDDEN {
            return denial.clone();
        }
        let cause = match self.code() {
            "SignatureDoesNotMatch" => Cause::Signature,
            "RequestTimeTooSkewed" => Cause::Time,
            "QuotaExceeded" => Cause::Quota,
            _ if self.has_detail("ServerTime") => Cause::Time,
            _ => Cause::Other,
        };
        let key = details.iter().find(|(element, _)| *element == "AWSAccessKeyId");
        Some(Denial { access_key: key.map(|(_, id)| id.clone()), ..Denial::new(cause, message.as_ref()) })
    }

    pub fn has_detail(&self, element: &str) -> bool {
        self.0.details.iter().any(|(own, _)| *own == element)
    }

    /// Has the refusal of something that is not implemented say which operation asked for it.
    pub fn of_operation(mut self, name: &str) -> Self {
        if self.0.code == Code::NotImplemented {
            self.0.message = format!("{name}: {}", self.0.message).into();
        }
        self
    }

    pub fn code(&self) -> &str {
        self.0.code.as_str()
    }

    pub fn status(&self) -> StatusCode {
        self.0.status
    }

    /// Tells the operator what the client is not told of a failure.
    pub fn log(&self, request_id: &str) {
        if let Some(cause) = &self.0.cause {
            tracing::error!(%request_id, code = self.code(), "{cause}");
        }
    }

    pub fn headers(&self) -> &[(&'static str, String)] {
        &self.0.headers
    }

    pub fn message(&self) -> &str {
        &self.0.message
    }

    fn caused_by(mut self, cause: impl Display) -> Self {
        self.0.cause = Some(cause.to_string());
        self
    }
}

impl Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{}: {}", self.code(), self.message())
    }
}

impl std::error::Error for Error {}

impl From<CatalogError> for Error {
    fn from(error: CatalogError) -> Self {
        use CatalogError::*;
        match error {
            NoSuchBucket => refusal!(NoSuchBucket, "The specified bucket does not exist"),
            BucketExists { .. } => {
                refusal!(BucketAlreadyExists, "Another account has a bucket of this name.")
            }
            BucketNotEmpty => refusal!(BucketNotEmpty, "The bucket still holds objects or versions."),
            NoSuchKey => refusal!(NoSuchKey, "The specified key does not exist."),
            NoSuchVersion => refusal!(NoSuchVersion, "The specified version does not exist."),
            NoSuchUpload => {
                refusal!(NoSuchUpload, "The upload does not exist; it may be complete or aborted.")
            }
            InvalidPart => refusal!(InvalidPart, "A part is missing, or was replaced meanwhile."),
            PreconditionFailed => {
                // s3fs tells this error from others by these very words.
                refusal!(PreconditionFailed, "At least one of the pre-conditions you specified did not hold")
            }
            Overtaken => refusal!(SlowDown, "The key was written to during this request. Try again."),
            Locked => refusal!(AccessDenied, "Access Denied because object protected by object lock.")
                .because(Denial::new(Cause::ObjectLock, "Object Lock protects the version.")),
            QuotaExceeded => {
                Self::custom("QuotaExceeded", StatusCode::FORBIDDEN, "The bucket's quota would be exceeded.")
            }
            Full => storage_full("The catalog's disk is full."),
            NoRoomToLog => storage_full("Too few nodes have room for the data."),
            Busy => refusal!(SlowDown, "Please reduce your request rate."),
            BlocksExpired => {
                refusal!(ServiceUnavailable, "The write outlasted its data. Try again.").caused_by(error)
            }
            Unavailable(_) => {
                refusal!(ServiceUnavailable, "The catalog is unavailable. Try again.").caused_by(error)
            }
            Halted(reason) => refusal!(ServiceUnavailable, "This gateway has stopped serving: {reason}."),
            NotFound(_) | Refused(_) | LeaseLost | Corrupt(_) | NewerFormat { .. } => Self::internal(error),
        }
    }
}

impl From<EngineError> for Error {
    fn from(error: EngineError) -> Self {
        use EngineError::*;
        match error {
            Catalog(error) => error.into(),
            Body(cause) => cause.downcast().map_or_else(Self::internal, |own| *own),
            Busy => refusal!(SlowDown, "Please reduce your request rate."),
            Full => storage_full("Too few nodes have room for the data."),
            NoSuchTier(tier) => refusal!(InvalidStorageClass, "No node has the tier {tier:?}."),
            Unavailable(_) => {
                refusal!(ServiceUnavailable, "Too few storage nodes answer. Try again.").caused_by(error)
            }
            Damaged(_) => {
                refusal!(InternalError, "No intact replica of the data could be read.").caused_by(error)
            }
            WrongKey | NotFound(_) | Refused(_) | Local(_) => Self::internal(error),
        }
    }
}

fn storage_full(message: impl Into<Cow<'static, str>>) -> Error {
    Error::custom("InsufficientStorage", StatusCode::INSUFFICIENT_STORAGE, message)
}
