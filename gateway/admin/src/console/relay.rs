//! Passes the page's S3 requests on, and makes their answers harmless to a browser.

use axum::extract::{Query, Request};
use axum::response::{IntoResponse, Response};
use http::header::*;
use percent_encoding::percent_decode_str;
use serde::Deserialize;

use super::client::{Client, escape, keep};
use crate::error::{Code, Failure};

const OBJECT_POLICY: &str = "default-src 'none'; frame-ancestors 'none'; sandbox allow-downloads";
const RESOURCE_POLICY: HeaderName = HeaderName::from_static("cross-origin-resource-policy");
const SENT: &[&str] = &[
    "content-length",
    "content-type",
    "range",
    "if-none-match",
    "x-amz-copy-source",
    "x-amz-storage-class",
    "x-amz-server-side-encryption",
];
/// Beside these, all that start with `x-amz-`.
const RETURNED: &[&str] = &["content-length", "content-range", "etag", "last-modified", "connection"];
/// A browser would obey these, so the page gets them with `x-stored-` before their names.
const RENAMED: &[&str] = &[
    "content-type",
    "content-encoding",
    "content-disposition",
    "content-language",
    "cache-control",
    "expires",
];

#[derive(Deserialize)]
pub(super) struct S3Call {
    /// The path and query of a path-style request. As a parameter, no browser normalises it.
    target: String,
    /// Who owns a bucket that the administrator is making.
    account: Option<String>,
}

pub(super) async fn relay(
    client: Client,
    Query(call): Query<S3Call>,
    mut request: Request,
) -> Result<Response, Failure> {
    *request.uri_mut() =
        call.target.parse().map_err(|error| Code::Invalid.because(format!("target: {error}")))?;
    *request.headers_mut() = keep(request.headers(), |name| SENT.contains(&name));
    let path = percent_decode_str(request.uri().path()).decode_utf8_lossy().into_owned();
    let mut response = client.send(request, call.account.as_deref()).await?;
    let given = std::mem::take(response.headers_mut());
    *response.headers_mut() = keep(&given, |name| RETURNED.contains(&name) || name.starts_with("x-amz-"));
    for name in RENAMED {
        if let (Ok(renamed), Some(value)) =
            (HeaderName::try_from(format!("x-stored-{name}")), given.get(*name))
        {
            response.headers_mut().insert(renamed, value.clone());
        }
    }
    Ok(as_download(path.rsplit('/').next().unwrap_or_default(), response))
}

/// Stored bytes are only ever a download: a stored page must not run in this origin.
pub(super) fn as_download(name: &str, content: impl IntoResponse) -> Response {
    let disposition = format!("attachment; filename*=UTF-8''{}", escape(name));
    let headers = [
        (CONTENT_TYPE, "application/octet-stream"),
        (CONTENT_DISPOSITION, &disposition),
        (CONTENT_SECURITY_POLICY, OBJECT_POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (RESOURCE_POLICY, "same-origin"),
    ];
    (headers, content).into_response()
}
