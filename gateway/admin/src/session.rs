//! The guard of the API, and the routes that log in and out.

use std::time::{Duration, Instant};

use anabranch_config::SecretName;
use anabranch_nodes::Peer;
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
use crate::logins::{CONSOLE_HEADER, LIFETIME, Session, matches};
use crate::state::{Routes, State};

/// Stands in for the proof in a download link, which cannot send a header and may be remembered.
const DOWNLOAD_HEADER: &str = "x-anabranch-download";
const LOGIN_BYTES: usize = 16 << 10;
const MOST_SESSIONS: usize = 256;

#[derive(Deserialize, ToSchema)]
struct Login {
    token: String,
}

pub(crate) fn routes() -> Routes {
    Routes::new().routes(routes!(log_in, log_out)).layer(DefaultBodyLimit::max(LOGIN_BYTES))
}

pub(crate) async fn guard(admin: State, request: Request, next: Next) -> Response {
    if !admin.sessions.admits(request.headers()) {
        let failure = Code::Unauthorized
            .because("the admin token is missing or wrong; send `Authorization: Bearer TOKEN`");
        return ([(WWW_AUTHENTICATE, "Bearer")], failure).into_response();
    }
    let mut response = next.run(request).await;
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

/// Trades the admin token for the console's cookie. Send the answer's `X-Anabranch-Console` header along with it.
#[utoipa::path(post, path = "/session", security(()), responses((status = NO_CONTENT)))]
async fn log_in(
    admin: State,
    Extension(peer): Extension<Peer>,
    headers: HeaderMap,
    Json(login): Json<Login>,
) -> Result<Response, Failure> {
    if !matches(&admin.sessions.token, login.token.trim()) {
        return Err(Code::Unauthorized.because("that is not the admin token"));
    }
    let [cookie, proof, ticket] = [(); 3].map(|()| SecretName::AdminToken.generate());
    let session = Session { cookie, proof, ticket, since: Instant::now() };
    let mut open = admin.sessions.open.lock();
    open.truncate(MOST_SESSIONS - 1);
    open.push_front(session.clone());
    // Anyone may claim HTTPS here: it only makes the claimant's own cookie stricter.
    let secure = peer.tls || headers.get("x-forwarded-proto").is_some_and(|scheme| scheme == "https");
    let keys = [(CONSOLE_HEADER, session.proof.expose()), (DOWNLOAD_HEADER, session.ticket.expose())];
    Ok((keys, admin.sessions.set_cookie(session.cookie.expose(), LIFETIME, secure)).into_response())
}

/// Ends the session of the cookie that is sent.
#[utoipa::path(delete, path = "/session", security(()), responses((status = NO_CONTENT)))]
async fn log_out(admin: State, headers: HeaderMap) -> Response {
    let sessions = &admin.sessions;
    sessions.open.lock().retain(|open| !sessions.cookies(&headers).any(|given| matches(&open.cookie, given)));
    sessions.set_cookie("", Duration::ZERO, false)
}
