//! The guard of the API, and the routes that log in and out.

use std::time::Duration;

use anabranch_config::Secret;
use anabranch_engine::acting;
use anabranch_nodes::Peer;
use anabranch_s3::Cause;
use axum::extract::{DefaultBodyLimit, Request};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use http::header::{CACHE_CONTROL, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue};
use serde::Deserialize;
use utoipa::ToSchema;
use utoipa_axum::routes;

use crate::error::{Code, Failure};
use crate::logins::{CONSOLE_HEADER, LIFETIME, Login, matches};
use crate::state::{Admin, Routes, State};
use crate::visitor::Visitor;

/// Stands in for the proof in a download link, which cannot send a header and may be remembered.
const DOWNLOAD_HEADER: &str = "x-anabranch-download";
const LOGIN_BYTES: usize = 16 << 10;

/// Either the admin token, or an access key with its secret.
#[derive(Deserialize, ToSchema)]
#[schema(as = Login)]
struct Credentials {
    token: Option<String>,
    access_key: Option<String>,
    secret_key: Option<String>,
}

pub(crate) fn routes() -> Routes {
    Routes::new().routes(routes!(log_in, log_out)).layer(DefaultBodyLimit::max(LOGIN_BYTES))
}

/// Lets only the administrator through. What the login of a key may do is all under `/console`.
pub(crate) async fn guard(admin: State, request: Request, next: Next) -> Response {
    let Some(login) = admin.sessions.login(request.headers()) else {
        let failure = Code::Unauthorized
            .because("the admin token is missing or wrong; send `Authorization: Bearer TOKEN`");
        return ([(WWW_AUTHENTICATE, "Bearer")], failure).into_response();
    };
    if let Err(failure) = Visitor::of(&admin, &login).await.and_then(Visitor::require_administrator) {
        return failure.into_response();
    }
    let mut response = acting(login.who(), next.run(request)).await;
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

/// Trades the admin token or an access key for the console's cookie. Send the answer's `X-Anabranch-Console` header
/// along with it. The login of a key opens no route of this API.
#[utoipa::path(post, path = "/session", security(()), responses((status = NO_CONTENT)))]
async fn log_in(
    admin: State,
    Extension(peer): Extension<Peer>,
    headers: HeaderMap,
    Json(given): Json<Credentials>,
) -> Result<Response, Failure> {
    let login = match (given.token, given.access_key, given.secret_key) {
        (Some(token), None, None) if matches(&admin.sessions.token, token.trim()) => Login::Administrator,
        (Some(_), None, None) => {
            admin.front.note_refused_login(Cause::Signature, "The admin token is wrong.", peer, &headers);
            return Err(Code::Unauthorized.because("that is not the admin token"));
        }
        (None, Some(access_key), Some(secret_key)) => {
            Login::Key { access_key: access_key.trim().into(), secret_key: Secret::new(secret_key) }
        }
        _ => return Err(Code::Invalid.because("send either token, or access_key and secret_key")),
    };
    if let Err(failure) = Visitor::of(&admin, &login).await {
        if let Some(access_key) = login.holder().filter(|_| failure.code == Code::Unauthorized) {
            admin.front.note_failed_login(access_key, peer, &headers).await;
        }
        return Err(failure);
    }
    Ok(admit(&admin, login, peer, &headers))
}

/// Begins a session, and hands the browser its keys.
pub(crate) fn admit(admin: &Admin, login: Login, peer: Peer, headers: &HeaderMap) -> Response {
    let session = admin.sessions.begin(login);
    // Anyone may claim HTTPS here: it only makes the claimant's own cookie stricter.
    let secure = peer.tls || headers.get("x-forwarded-proto").is_some_and(|scheme| scheme == "https");
    let keys = [(CONSOLE_HEADER, session.proof.expose()), (DOWNLOAD_HEADER, session.ticket.expose())];
    (keys, admin.sessions.set_cookie(session.cookie.expose(), LIFETIME, secure)).into_response()
}

/// Ends the session of the cookie that is sent.
#[utoipa::path(delete, path = "/session", security(()), responses((status = NO_CONTENT)))]
async fn log_out(admin: State, headers: HeaderMap) -> Response {
    admin.sessions.end(&headers);
    admin.sessions.set_cookie("", Duration::ZERO, false)
}
