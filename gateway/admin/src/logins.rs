//! Who has logged in: the bearer of the admin token, or a browser that has shown it, an access key or an identity.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anabranch_catalog::Timestamp;
use anabranch_config::{Secret, SecretName};
use anabranch_s3::Ticket;
use axum::response::{IntoResponse, Response};
use http::header::{AUTHORIZATION, COOKIE, SET_COOKIE};
use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use subtle::ConstantTimeEq;

/// A cookie counts only beside this header, with the proof that came with the login. Cookies ignore ports, so a
/// browser also sends ours to whatever else runs on this host, the S3 port and its stored pages among them.
pub(crate) const CONSOLE_HEADER: &str = "x-anabranch-console";
pub(crate) const LIFETIME: Duration = Duration::from_hours(12);
const MOST_OF_ADMINISTRATOR: usize = 256;
const MOST_OF_ONE_KEY: usize = 32;
const MOST_OF_ALL_KEYS: usize = 1024;

pub(crate) struct Sessions {
    pub(crate) token: Secret,
    /// Cookies know no ports, so the name has ours in it.
    cookie_name: String,
    /// The newest first.
    open: Mutex<VecDeque<Session>>,
}

#[derive(Clone)]
pub(crate) struct Session {
    pub(crate) cookie: Secret,
    pub(crate) proof: Secret,
    pub(crate) ticket: Secret,
    login: Login,
    since: Instant,
}

/// What was shown at a login. A key may have ended since, so `Visitor` checks it for each request.
#[derive(Clone)]
pub(crate) enum Login {
    Administrator,
    /// Someone whom a provider has vouched for, in the administrator's role.
    Deputy {
        who: String,
        until: Timestamp,
    },
    Key {
        access_key: String,
        secret_key: Secret,
    },
    /// The same, in another role.
    Role(Box<Ticket>),
}

impl Login {
    /// Tells the logins apart that may not see each other's work. `None` for the administrator's role.
    pub fn holder(&self) -> Option<&str> {
        match self {
            Self::Administrator | Self::Deputy { .. } => None,
            Self::Key { access_key, .. } => Some(access_key),
            Self::Role(ticket) => ticket.who(),
        }
    }

    /// As the logs name it.
    pub fn who(&self) -> String {
        match self {
            Self::Deputy { who, .. } => who,
            other => other.holder().unwrap_or("the admin token"),
        }
        .into()
    }
}

impl Sessions {
    pub fn new(token: Secret, port: u16) -> Self {
        Self { token, cookie_name: format!("anabranch-{port}"), open: Mutex::default() }
    }

    /// Room is made among the sessions of the same kind only, so no key can end the administrator's.
    pub fn begin(&self, login: Login) -> Session {
        let [cookie, proof, ticket] = [(); 3].map(|()| SecretName::AdminToken.generate());
        let session = Session { cookie, proof, ticket, login, since: Instant::now() };
        let mut open = self.open.lock();
        open.push_front(session.clone());
        let key = session.login.holder();
        let most = if key.is_some() { MOST_OF_ONE_KEY } else { MOST_OF_ADMINISTRATOR };
        keep_newest(&mut open, most, |login| login.holder() == key);
        keep_newest(&mut open, MOST_OF_ALL_KEYS, |login| login.holder().is_some());
        session
    }

    pub fn end(&self, headers: &HeaderMap) {
        self.open.lock().retain(|open| !self.cookies(headers).any(|given| matches(&open.cookie, given)));
    }

    pub fn login_of_download(&self, headers: &HeaderMap, ticket: &str) -> Option<Login> {
        self.of(headers).filter(|session| matches(&session.ticket, ticket)).map(|session| session.login)
    }

    pub fn login(&self, headers: &HeaderMap) -> Option<Login> {
        match headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' ')) {
            Some((scheme, token)) => (scheme.eq_ignore_ascii_case("bearer")
                && matches(&self.token, token.trim()))
            .then_some(Login::Administrator),
            None => {
                let proof = headers.get(CONSOLE_HEADER)?.to_str().ok()?;
                self.of(headers).filter(|session| matches(&session.proof, proof)).map(|session| session.login)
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

fn keep_newest(open: &mut VecDeque<Session>, most: usize, counts: impl Fn(&Login) -> bool) {
    let mut seen = 0;
    open.retain(|session| {
        if !counts(&session.login) {
            return true;
        }
        seen += 1;
        seen <= most
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_number_of_keys_ends_the_administrator_s_session() {
        let sessions = Sessions::new(Secret::new("token".to_owned()), 9001);
        sessions.begin(Login::Administrator);
        for number in 0..MOST_OF_ALL_KEYS + 10 {
            sessions.begin(Login::Key { access_key: number.to_string(), secret_key: sessions.token.clone() });
        }
        let open = sessions.open.lock();
        assert_eq!(open.len(), MOST_OF_ALL_KEYS + 1);
        assert!(matches!(open.back().unwrap().login, Login::Administrator));
    }
}
