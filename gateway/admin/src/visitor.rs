//! Who is behind a login at this moment.

use std::sync::Arc;

use anabranch_catalog::KeyHolder;
use axum::extract::FromRequestParts;
use http::request::Parts;

use crate::error::{Code, Failure};
use crate::logins::{Login, matches};
use crate::state::Admin;

pub(crate) enum Visitor {
    Administrator,
    Key(Arc<KeyHolder>),
}

impl Visitor {
    /// Looks a key up anew, so that its login ends with it, and follows each change of its policy.
    pub async fn of(admin: &Admin, login: &Login) -> Result<Self, Failure> {
        let Login::Key { access_key, secret_key } = login else { return Ok(Self::Administrator) };
        let holder = admin.front.valid_key(access_key).await.map_err(|why| Code::Unavailable.because(why))?;
        match holder {
            Some(holder) if matches(&admin.engine.secret_of(&holder.key)?, secret_key.expose()) => {
                Ok(Self::Key(holder))
            }
            _ => Err(Code::Unauthorized.because("the key or its secret is wrong, or the key has ended")),
        }
    }

    pub fn require_administrator(self) -> Result<(), Failure> {
        match self {
            Self::Administrator => Ok(()),
            Self::Key(_) => Err(Code::Forbidden.because("this needs the admin token, not an access key")),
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
