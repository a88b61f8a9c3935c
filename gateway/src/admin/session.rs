//! Who may use the API: the bearer of the admin token, or a browser that has logged in with it.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anabranch_config::{Secret, SecretName};
use anabranch_nodes::Peer;
use axum::extract::{DefaultBodyLimit, Request};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use http::header::{AUTHORIZATION, CACHE_CONTROL, COOKIE, SET_COOKIE, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue, StatusCode};
use parking_lot::Mutex;
use serde::Deserialize;
use subtle::ConstantTimeEq;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::error::{Code, Failure};
use super::{Routes, State};

/// A cookie counts only beside this header, with the proof that came with the login. Cookies ignore ports, so a
/// browser also sends ours to whatever else runs on this host, the S3 port and its stored pages among them.
const CONSOLE_HEADER: &str = "x-anabranch-console";
/// Stands in for the proof in a download link, which cannot send a header and may be remembered.
const DOWNLOAD_HEADER: &str = "x-anabranch-download";
const LOGIN_BYTES: usize = 16 << 10;
const LIFETIME: Duration = Duration::from_hours(12);
const MOST_SESSIONS: usize = 256;

pub(super) struct Sessions {
    token: Secret,
    /// Cookies know no ports, so the name has ours in it.
    cookie_name: String,
    open: Mutex<VecDeque<Session>>,
}

#[derive(Clone)]
struct Session {
    cookie: Secret,
    proof: Secret,
    ticket: Secret,
    since: Instant,
}

#[derive(Deserialize, ToSchema)]
struct Login {
    token: String,
}

impl Sessions {
    pub fn new(token: Secret, port: u16) -> Self {
        Self { token, cookie_name: format!("anabranch-{port}"), open: Mutex::default() }
    }

    pub fn admits_download(&self, headers: &HeaderMap, ticket: &str) -> bool {
        self.of(headers).is_some_and(|session| matches(&session.ticket, ticket))
    }

    pub fn admits(&self, headers: &HeaderMap) -> bool {
        match headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' ')) {
            Some((scheme, token)) => {
                scheme.eq_ignore_ascii_case("bearer") && matches(&self.token, token.trim())
            }
            None => {
                let proof = headers.get(CONSOLE_HEADER).and_then(|proof| proof.to_str().ok());
                self.of(headers).zip(proof).is_some_and(|(session, proof)| matches(&session.proof, proof))
            }
        }
    }

    fn of(&self, headers: &HeaderMap) -> Option<Session> {
        let open = self.open.lock();
        let found =
            self.cookies(headers).find_map(|given| open.iter().find(|open| matches(&open.cookie, given)));
        found.filter(|session| session.since.elapsed() < LIFETIME).cloned()
    }

    fn cookies<'a>(&'a self, headers: &'a HeaderMap) -> impl Iterator<Item = &'a str> {
        let all = headers.get_all(COOKIE).iter().filter_map(|value| str::from_utf8(value.as_bytes()).ok());
        let pairs = all.flat_map(|line| line.split(';')).filter_map(|pair| pair.trim().split_once('='));
        pairs.filter(|(name, _)| *name == self.cookie_name).map(|(_, value)| value)
    }

    fn set_cookie(&self, value: &str, lifetime: Duration, secure: bool) -> Response {
        let (name, seconds, secure) =
            (&self.cookie_name, lifetime.as_secs(), if secure { "; Secure" } else { "" });
        let cookie = format!("{name}={value}; Path=/; Max-Age={seconds}; HttpOnly; SameSite=Strict{secure}");
        (StatusCode::NO_CONTENT, [(SET_COOKIE, cookie)]).into_response()
    }
}

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(log_in, log_out)).layer(DefaultBodyLimit::max(LOGIN_BYTES))
}

pub(super) async fn guard(admin: State, request: Request, next: Next) -> Response {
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

fn matches(secret: &Secret, given: &str) -> bool {
    secret.expose().as_bytes().ct_eq(given.as_bytes()).into()
}
