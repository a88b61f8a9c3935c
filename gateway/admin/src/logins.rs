//! Who may use the API: the bearer of the admin token, or a browser that has logged in with it.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anabranch_config::Secret;
use axum::response::{IntoResponse, Response};
use http::header::{AUTHORIZATION, COOKIE, SET_COOKIE};
use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use subtle::ConstantTimeEq;

/// A cookie counts only beside this header, with the proof that came with the login. Cookies ignore ports, so a
/// browser also sends ours to whatever else runs on this host, the S3 port and its stored pages among them.
pub(crate) const CONSOLE_HEADER: &str = "x-anabranch-console";
pub(crate) const LIFETIME: Duration = Duration::from_hours(12);

pub(crate) struct Sessions {
    pub(crate) token: Secret,
    /// Cookies know no ports, so the name has ours in it.
    cookie_name: String,
    pub(crate) open: Mutex<VecDeque<Session>>,
}

#[derive(Clone)]
pub(crate) struct Session {
    pub(crate) cookie: Secret,
    pub(crate) proof: Secret,
    pub(crate) ticket: Secret,
    pub(crate) since: Instant,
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

    pub(crate) fn cookies<'a>(&'a self, headers: &'a HeaderMap) -> impl Iterator<Item = &'a str> {
        let all = headers.get_all(COOKIE).iter().filter_map(|value| str::from_utf8(value.as_bytes()).ok());
        let pairs = all.flat_map(|line| line.split(';')).filter_map(|pair| pair.trim().split_once('='));
        pairs.filter(|(name, _)| *name == self.cookie_name).map(|(_, value)| value)
    }

    pub(crate) fn set_cookie(&self, value: &str, lifetime: Duration, secure: bool) -> Response {
        let (name, seconds, secure) =
            (&self.cookie_name, lifetime.as_secs(), if secure { "; Secure" } else { "" });
        let cookie = format!("{name}={value}; Path=/; Max-Age={seconds}; HttpOnly; SameSite=Strict{secure}");
        (StatusCode::NO_CONTENT, [(SET_COOKIE, cookie)]).into_response()
    }
}

pub(crate) fn matches(secret: &Secret, given: &str) -> bool {
    secret.expose().as_bytes().ct_eq(given.as_bytes()).into()
}
