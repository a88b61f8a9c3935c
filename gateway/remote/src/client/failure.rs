//! Why a call to another server has failed, by what the caller does next.

use std::error::Error;

use http::StatusCode;

#[derive(Debug, Clone, thiserror::Error)]
pub enum Failure {
    #[error("it does not answer: {0}")]
    Unreachable(String),
    #[error("it answers {} {}", .status.as_u16(), explain(*.status, .code, .message))]
    Refused { status: StatusCode, code: String, message: String },
    #[error("its answer is not as S3 gives it: {0}")]
    Malformed(String),
}

impl Failure {
    /// Whether the same call may succeed a moment later.
    pub fn is_passing(&self) -> bool {
        match self {
            Self::Unreachable(_) => true,
            Self::Refused { status, .. } => matches!(status.as_u16(), 408 | 429 | 500 | 502..),
            Self::Malformed(_) => false,
        }
    }

    /// Whether it is about the credentials or the clock, and so about every call.
    pub fn is_about_credentials(&self) -> bool {
        let codes = ["InvalidAccessKeyId", "SignatureDoesNotMatch", "RequestTimeTooSkewed", "ExpiredToken"];
        matches!(self, Self::Refused { code, .. } if codes.contains(&code.as_str()))
    }

    pub fn has_code(&self, wanted: &str) -> bool {
        matches!(self, Self::Refused { code, .. } if code == wanted)
    }

    pub fn status(&self) -> Option<u16> {
        if let Self::Refused { status, .. } = self { Some(status.as_u16()) } else { None }
    }

    /// Whether the server says that it has no such setting, or no such feature.
    pub fn is_absence(&self) -> bool {
        let Self::Refused { status, code, .. } = self else { return false };
        let is_gone = ["NoSuchBucket", "NoSuchKey", "NoSuchVersion"].contains(&code.as_str());
        let is_unset = code.starts_with("NoSuch") || code.contains("NotFound") || code == "NotImplemented";
        !is_gone && (is_unset || matches!(status.as_u16(), 404 | 405 | 501))
    }

    pub(crate) fn unreachable(error: impl Error) -> Self {
        let mut cause: &dyn Error = &error;
        while let Some(deeper) = cause.source() {
            cause = deeper;
        }
        Self::Unreachable(cause.to_string())
    }

    pub(crate) fn silence() -> Self {
        Self::Unreachable("the time is up".into())
    }
}

impl From<anabranch_s3::foreign::Error> for Failure {
    fn from(error: anabranch_s3::foreign::Error) -> Self {
        Self::Malformed(error.message().trim_end_matches('.').into())
    }
}

fn explain(status: StatusCode, code: &str, message: &str) -> String {
    match (code, message.trim_end_matches('.')) {
        ("", _) => status.canonical_reason().unwrap_or_default().into(),
        (_, "") => code.into(),
        (_, message) => format!("{code}: {}", message.chars().take(300).collect::<String>()),
    }
}
