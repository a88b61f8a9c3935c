//! Who may use the API: the bearer of the admin token, or a browser that has logged in with it.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anabranch_config::{Secret, SecretName};
use anabranch_nodes::Peer;
use axum::extract::Request;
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

/// A cookie counts only beside this header, which no page of another origin can send. `SameSite`
/// is not enough: a page stored in a bucket comes from the same site, on the S3 port.
const CONSOLE_HEADER: &str = "x-anabranch-console";
const LIFETIME: Duration = Duration::from_hours(12);
const MOST_SESSIONS: usize = 256;

pub(super) struct Sessions {
    token: Secret,
    /// Cookies know no ports, so the name has ours in it.
    cookie_name: String,
    open: Mutex<VecDeque<(Secret, Instant)>>,
}

#[derive(Deserialize, ToSchema)]
struct Login {
    token: String,
}

impl Sessions {
    pub fn new(token: Secret, port: u16) -> Self {
        Self { token, cookie_name: format!("anabranch-{port}"), open: Mutex::default() }
    }

    pub fn is_logged_in(&self, headers: &HeaderMap) -> bool {
        let open = self.open.lock();
        let is_open = |given| open.iter().any(|(id, since)| since.elapsed() < LIFETIME && matches(id, given));
        self.cookies(headers).any(is_open)
    }

    pub fn admits(&self, headers: &HeaderMap) -> bool {
        match headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' ')) {
            Some((scheme, token)) => {
                scheme.eq_ignore_ascii_case("bearer") && matches(&self.token, token.trim())
            }
            None => headers.contains_key(CONSOLE_HEADER) && self.is_logged_in(headers),
        }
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
    Routes::new().routes(routes!(log_in, log_out))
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

/// Trades the admin token for the console's cookie.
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
    let (id, mut open) = (SecretName::AdminToken.generate(), admin.sessions.open.lock());
    open.truncate(MOST_SESSIONS - 1);
    open.push_front((id.clone(), Instant::now()));
    // Anyone may claim HTTPS here: it only makes the claimant's own cookie stricter.
    let secure = peer.tls || headers.get("x-forwarded-proto").is_some_and(|scheme| scheme == "https");
    Ok(admin.sessions.set_cookie(id.expose(), LIFETIME, secure))
}

/// Ends the session of the cookie that is sent.
#[utoipa::path(delete, path = "/session", security(()), responses((status = NO_CONTENT)))]
async fn log_out(admin: State, headers: HeaderMap) -> Response {
    let sessions = &admin.sessions;
    sessions.open.lock().retain(|(id, _)| !sessions.cookies(&headers).any(|given| matches(id, given)));
    sessions.set_cookie("", Duration::ZERO, false)
}

fn matches(secret: &Secret, given: &str) -> bool {
    secret.expose().as_bytes().ct_eq(given.as_bytes()).into()
}
