//! Who is behind a login at this moment.

use std::sync::Arc;

use anabranch_s3::Credentials;
use axum::extract::FromRequestParts;
use http::request::Parts;

use crate::error::{Code, Failure};
use crate::logins::{Login, matches};
use crate::state::Admin;

pub(crate) enum Visitor {
    Administrator,
    /// With a key, or in a role that stands for one.
    User(Credentials),
}

impl Visitor {
    /// Looks a key up anew, so that its login ends with it, and follows each change of its policy.
    pub async fn of(admin: &Admin, login: &Login) -> Result<Self, Failure> {
        let (now, ended) = (admin.engine.now(), || Code::Unauthorized.because("the login has ended"));
        let (access_key, secret_key) = match login {
            Login::Administrator => return Ok(Self::Administrator),
            Login::Deputy { until, .. } => {
                return (now < *until).then_some(Self::Administrator).ok_or_else(ended);
            }
            Login::Role(ticket) => {
                return match admin.front.sessions().resume(*ticket.clone(), now).await {
                    Ok(session) => Ok(Self::User(Credentials::Session(Arc::new(session)))),
                    Err(error) if error.status().is_server_error() => {
                        Err(Code::Unavailable.because(error.message()))
                    }
                    Err(_) => Err(ended()),
                };
            }
            Login::Key { access_key, secret_key } => (access_key, secret_key),
        };
        let holder = admin.front.valid_key(access_key).await.map_err(|why| Code::Unavailable.because(why))?;
        match holder {
            Some(holder) if matches(&admin.engine.secret_of(&holder.key)?, secret_key.expose()) => {
                Ok(Self::User(Credentials::Key(holder)))
            }
            _ => Err(Code::Unauthorized.because("the key or its secret is wrong, or the key has ended")),
        }
    }

    pub fn require_administrator(self) -> Result<(), Failure> {
        match self {
            Self::Administrator => Ok(()),
            Self::User(_) => Err(Code::Forbidden.because("this needs the admin token, not an access key")),
        }
    }
}

impl FromRequestParts<Arc<Admin>> for Visitor {
    type Rejection = Failure;

    async fn from_request_parts(head: &mut Parts, admin: &Arc<Admin>) -> Result<Self, Failure> {
        Self::of(admin, &admin.sessions.login(&head.headers).ok_or_else(not_logged_in)?).await
    }
}

pub(crate) fn not_logged_in() -> Failure {
    Code::Unauthorized.because("log in to the console first")
}
