//! The console's login through a provider.
//!
//! The page keeps the attempt, sealed, while the browser is away. So nothing is stored for strangers, and a code counts
//! only in the tab that has asked for it.

use std::sync::Arc;
use std::time::Duration;

use anabranch_catalog::Timestamp;
use anabranch_identity::{Attempt, Error, Provider};
use anabranch_nodes::Peer;
use anabranch_s3::Cause;
use axum::extract::DefaultBodyLimit;
use axum::response::Response;
use axum::routing::{get, post};
use axum::{Extension, Json, Router};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use http::HeaderMap;
use serde::{Deserialize, Serialize};

use crate::error::{Answer, Code, Failure};
use crate::logins::{LIFETIME, Login};
use crate::session::admit;
use crate::state::{Admin, State};

const PURPOSE: &str = "anabranch login 1";
/// For the person to get through the provider's pages.
const PATIENCE: Duration = Duration::from_mins(15);
const BODY_BYTES: usize = 16 << 10;

#[derive(Deserialize)]
struct Departure {
    provider: String,
    /// The console's own address, as the browser has it.
    redirect_uri: String,
}

#[derive(Serialize)]
struct Way {
    url: String,
    attempt: String,
}

#[derive(Deserialize)]
struct Return {
    attempt: String,
    state: String,
    code: String,
}

pub(super) fn routes() -> Router<Arc<Admin>> {
    Router::new()
        .route("/console/providers", get(offer))
        .route("/console/sign-on/begin", post(begin))
        .route("/console/sign-on/finish", post(finish))
        .layer(DefaultBodyLimit::max(BODY_BYTES))
}

async fn offer(admin: State) -> Json<Vec<String>> {
    let with_login = admin.settings.providers.iter().filter(|provider| provider.client_id.is_some());
    Json(with_login.map(|provider| provider.name.clone()).collect())
}

async fn begin(
    admin: State,
    Json(Departure { provider: name, redirect_uri }): Json<Departure>,
) -> Answer<Way> {
    let (url, attempt) = provider(&admin, &name)?.begin_login(&redirect_uri).await.map_err(failure)?;
    let plain = serde_json::to_vec(&(name, admin.engine.now() + PATIENCE, attempt));
    let sealed =
        admin.engine.master_key().seal_for(PURPOSE, &plain.map_err(|error| Code::Internal.because(error))?);
    Ok(Json(Way { url: url.into(), attempt: BASE64_URL_SAFE_NO_PAD.encode(sealed) }))
}

async fn finish(
    admin: State,
    Extension(peer): Extension<Peer>,
    headers: HeaderMap,
    Json(back): Json<Return>,
) -> Result<Response, Failure> {
    let (now, sealed) = (admin.engine.now(), BASE64_URL_SAFE_NO_PAD.decode(&back.attempt).ok());
    let plain = sealed.and_then(|sealed| admin.engine.master_key().open_for(PURPOSE, &sealed).ok());
    let opened = plain.and_then(|plain| serde_json::from_slice::<(String, Timestamp, Attempt)>(&plain).ok());
    let (name, _, attempt) =
        opened.filter(|(_, until, attempt)| now < *until && attempt.state == back.state).ok_or_else(
            || Code::Unauthorized.because("this login was not begun here, or has taken too long; try again"),
        )?;
    let identity = provider(&admin, &name)?.finish_login(&attempt, &back.code).await.map_err(|error| {
        admin.front.note_refused_login(
            Cause::Signature,
            &format!("A login has failed, since {error}."),
            peer,
            &headers,
        );
        failure(error)
    })?;
    let who = identity.describe();
    let Some(role) = identity.roles().next() else {
        let reason =
            format!("{who}, with the groups {:?}, is in no role.", identity.groups().collect::<Vec<_>>());
        admin.front.note_refused_login(Cause::NoGrant, &reason, peer, &headers);
        return Err(Code::Forbidden.because(format!("you are {who}, to whom the operator has given no role")));
    };
    let login = match role.account {
        None => Login::Deputy { who: who.clone(), until: now + role.longest_session },
        Some(_) => {
            let ticket = admin.front.sessions().of_role(&identity, role, LIFETIME).await;
            Login::Role(Box::new(ticket.map_err(|error| Code::Unavailable.because(error.message()))?))
        }
    };
    tracing::info!(who, role = role.name, "someone has logged in to the console");
    Ok(admit(&admin, login, peer, &headers))
}

fn provider<'a>(admin: &'a Admin, name: &str) -> Result<&'a Provider, Failure> {
    admin.front.providers().named(name).ok_or_else(|| Code::NotFound.because("there is no such provider"))
}

fn failure(error: Error) -> Failure {
    if matches!(error, Error::Unavailable(_)) { Code::Unavailable } else { Code::Unauthorized }.because(error)
}
