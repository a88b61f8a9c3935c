//! The one shape in which the admin port reports a failure.

use anabranch_catalog::Error as CatalogError;
use anabranch_config::Invalid;
use anabranch_engine::Error as EngineError;
use axum::Json;
use axum::response::{IntoResponse, NoContent, Response};
use http::StatusCode;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub type Answer<T> = Result<Json<T>, Failure>;

pub type Done = Result<NoContent, Failure>;

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    pub code: Code,
    /// What went wrong and what to do, for people.
    pub message: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Code {
    /// The request is malformed.
    Invalid,
    Unauthorized,
    /// The login is that of an access key, which may not do this.
    Forbidden,
    NotFound,
    /// The request does not fit the present state.
    Refused,
    /// Try again later.
    Unavailable,
    Internal,
}

impl Code {
    pub fn because(self, message: impl ToString) -> Failure {
        Failure { code: self, message: message.to_string() }
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let status = match self.code {
            Code::Invalid => StatusCode::BAD_REQUEST,
            Code::Unauthorized => StatusCode::UNAUTHORIZED,
            Code::Forbidden => StatusCode::FORBIDDEN,
            Code::NotFound => StatusCode::NOT_FOUND,
            Code::Refused => StatusCode::CONFLICT,
            Code::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            Code::Internal => StatusCode::INTERNAL_SERVER_ERROR,
        };
        (status, Json(self)).into_response()
    }
}

/// Gives the framework's own refusals, which are plain text or empty, the same shape.
pub async fn reshape(response: Response) -> Response {
    let is_plain =
        response.headers().get(CONTENT_TYPE).is_none_or(|kind| kind.as_bytes().starts_with(b"text/plain"));
    if !response.status().is_client_error() || !is_plain {
        return response;
    }
    let (mut head, body) = response.into_parts();
    let text = axum::body::to_bytes(body, 64 << 10).await.unwrap_or_default();
    let failure = match head.status {
        StatusCode::NOT_FOUND => Code::NotFound.because("there is no such route; see /api/v1/openapi.json"),
        StatusCode::METHOD_NOT_ALLOWED => Code::Invalid.because("the route does not take this method"),
        _ => Code::Invalid.because(String::from_utf8_lossy(&text)),
    };
    head.headers.remove(CONTENT_LENGTH);
    head.headers.remove(CONTENT_TYPE);
    (head, failure).into_response()
}

impl From<EngineError> for Failure {
    fn from(error: EngineError) -> Self {
        let code = match error {
            EngineError::Catalog(error) => return error.into(),
            EngineError::NotFound(_) => Code::NotFound,
            EngineError::Refused(_) | EngineError::NoSuchTier(_) | EngineError::WrongKey => Code::Refused,
            EngineError::Busy | EngineError::Full | EngineError::Unavailable(_) => Code::Unavailable,
            EngineError::Body(_) | EngineError::Damaged(_) | EngineError::Local(_) => Code::Internal,
        };
        code.because(error)
    }
}

impl From<CatalogError> for Failure {
    fn from(error: CatalogError) -> Self {
        use CatalogError::*;
        let code = match error {
            NoSuchBucket | NoSuchKey | NoSuchVersion | NoSuchUpload | NotFound(_) => Code::NotFound,
            BucketExists { .. }
            | BucketNotEmpty
            | InvalidPart
            | PreconditionFailed
            | Overtaken
            | Locked
            | QuotaExceeded
            | Refused(_) => Code::Refused,
            BlocksExpired | LeaseLost | Full | NoRoomToLog | Busy | Unavailable(_) | Halted(_) => {
                Code::Unavailable
            }
            Corrupt(_) | NewerFormat { .. } => Code::Internal,
        };
        code.because(error)
    }
}

impl From<Invalid> for Failure {
    fn from(invalid: Invalid) -> Self {
        Code::Invalid.because(invalid)
    }
}
