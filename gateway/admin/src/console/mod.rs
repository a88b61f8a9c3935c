//! The web console: its files, and its way to buckets and objects.

use std::sync::Arc;

use anabranch_catalog::Error;
use anabranch_nodes::Peer;
use axum::body::Body;
use axum::extract::{Query, Request};
use axum::response::{IntoResponse, Response};
use axum::routing::{any, get};
use axum::{Extension, Router};
use bytes::{Buf, Bytes};
use bytes_utils::SegmentedBuf;
use http::header::*;
use http::{Method, Uri};
use http_body::Frame;
use http_body_util::BodyExt;
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde::Deserialize;

use crate::error::{Code, Failure};
use crate::state::{Admin, State};

pub(crate) const RELAY: &str = "/console/s3";

/// Trusted Types with no policy make every way of turning text into markup throw.
const PAGE_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";
const OBJECT_POLICY: &str = "default-src 'none'; frame-ancestors 'none'; sandbox allow-downloads";
const RESOURCE_POLICY: HeaderName = HeaderName::from_static("cross-origin-resource-policy");

macro_rules! files {
    ($($kind:literal: $($name:literal)*;)*) => {
        &[$($((concat!("/console/", $name), $kind, include_str!(concat!("../../console/", $name))),)*)*]
    };
}

const INDEX: &str = include_str!("../../console/index.html");

const FILES: &[(&str, &str, &str)] = files! {
    "image/svg+xml": "icon.svg";
    "text/css; charset=utf-8": "style.css";
    "text/javascript; charset=utf-8": "main.js" "api.js" "s3.js" "dom.js" "format.js" "charts.js" "overview.js"
        "nodes.js" "buckets.js" "browse.js" "object.js" "accounts.js" "activity.js" "keys.js" "denials.js" "imports.js";
};

#[derive(Deserialize)]
struct S3Call {
    /// The path and query of a path-style request. As a parameter, no browser normalises it.
    target: String,
    /// Who owns a bucket that is being made.
    account: Option<String>,
    /// What a download link has in place of the console's header.
    ticket: Option<String>,
}

pub(crate) fn routes() -> Router<Arc<Admin>> {
    let index = ("/", "text/html; charset=utf-8", INDEX);
    let files = FILES.iter().copied().chain([index]).fold(Router::new(), |router, (path, kind, content)| {
        let headers = [
            (CONTENT_TYPE, kind),
            (CONTENT_SECURITY_POLICY, PAGE_POLICY),
            (X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (REFERRER_POLICY, "no-referrer"),
            (CACHE_CONTROL, "no-cache"),
        ];
        router.route(path, get((headers, content)))
    });
    files.route("/console/session", get(is_logged_in)).route(RELAY, any(relay))
}

/// Lets the page ask without provoking a 401.
async fn is_logged_in(admin: State, headers: HeaderMap) -> impl IntoResponse {
    ([(CACHE_CONTROL, "no-store")], axum::Json(admin.sessions.admits(&headers)))
}

/// Passes a request to the S3 front as the bucket's owner, so that every rule of S3 applies. What
/// comes back is only ever a download: a stored page must not run in this origin.
async fn relay(
    admin: State,
    Extension(peer): Extension<Peer>,
    Query(call): Query<S3Call>,
    request: Request,
) -> Result<Response, Failure> {
    let (mut head, body) = request.into_parts();
    let has_ticket = call.ticket.is_some_and(|ticket| admin.sessions.admits_download(&head.headers, &ticket));
    let is_download = head.method == Method::GET && has_ticket;
    if !is_download && !admin.sessions.admits(&head.headers) {
        return Err(Code::Unauthorized.because("log in to the console first"));
    }
    head.uri =
        call.target.parse::<Uri>().map_err(|error| Code::Invalid.because(format!("target: {error}")))?;
    let path = percent_decode_str(head.uri.path()).decode_utf8_lossy().into_owned();
    let catalog = admin.engine.catalog();
    let bucket = catalog.bucket(path.split('/').nth(1).unwrap_or_default()).await?;
    let account = catalog.accounts().await?.into_iter().find(|account| match (&call.account, &bucket) {
        (Some(name), _) => account.name == *name,
        (None, bucket) => bucket.as_ref().is_some_and(|bucket| bucket.owner == account.id),
    });

    head.headers = keep(&head.headers, &[CONTENT_LENGTH, CONTENT_TYPE, RANGE, IF_NONE_MATCH]);
    head.headers.insert(HOST, HeaderValue::from_static("127.0.0.1"));
    let request = http::Request::from_parts(head, s3s::Body::http_body_unsync(body));
    let mut response = admin.front.handle_as(account.ok_or(Error::NoSuchBucket)?, request, peer).await;
    *response.headers_mut() = keep(response.headers(), &[CONTENT_LENGTH, CONTENT_RANGE, ETAG, CONNECTION]);
    let name = utf8_percent_encode(path.rsplit('/').next().unwrap_or_default(), NON_ALPHANUMERIC);
    let disposition = format!("attachment; filename*=UTF-8''{name}");
    let headers = [
        (CONTENT_TYPE, "application/octet-stream"),
        (CONTENT_DISPOSITION, &disposition),
        (CONTENT_SECURITY_POLICY, OBJECT_POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (RESOURCE_POLICY, "same-origin"),
        (CACHE_CONTROL, "no-store"),
    ];
    let joined =
        |frame: Frame<SegmentedBuf<Bytes>>| frame.map_data(|mut data| data.copy_to_bytes(data.remaining()));
    Ok((headers, response.map(|content| Body::new(content.map_frame(joined)))).into_response())
}

fn keep(headers: &HeaderMap, names: &[HeaderName]) -> HeaderMap {
    headers
        .iter()
        .filter(|(name, _)| names.contains(name))
        .map(|(name, value)| (name.clone(), value.clone()))
        .collect()
}
