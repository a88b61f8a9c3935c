//! Links that the login of a key makes. The key itself signs them, so they grant no more than it has.

use anabranch_s3::{Credentials, Ticket};
use aws_credential_types::Credentials as Signer;
use axum::Json;
use axum::extract::Query;
use http::HeaderMap;

use super::client::{Client, escape};
use crate::error::{Answer, Code};
use crate::objects::{Link, NewLink, ObjectName, link, signer_of};
use crate::state::State;
use crate::visitor::Visitor;

pub(super) async fn with_own_key(
    admin: State,
    client: Client,
    Query(name): Query<ObjectName>,
    headers: HeaderMap,
    Json(new): Json<NewLink>,
) -> Answer<Link> {
    let Visitor::User(credentials) = client.visitor().await? else {
        return Err(Code::Invalid.because("the admin token makes links at /api/v1/object/share"));
    };
    if name.key.is_empty() {
        return Err(Code::Invalid.because("key: is empty"));
    }
    let version = name.version.as_ref().map(|version| format!("?versionId={}", escape(version)));
    let target = format!("/{}/{}{}", escape(&name.bucket), escape(&name.key), version.unwrap_or_default());
    client.check_download(&target).await?;
    let signer = match &credentials {
        Credentials::Key(holder) => signer_of(&admin, &holder.key)?,
        Credentials::Session(session) => {
            let Ticket { access_key, secret_key, expires, .. } = &session.ticket;
            let token = admin
                .front
                .sessions()
                .token_of(&session.ticket)
                .map_err(|error| Code::Internal.because(error))?;
            Signer::new(access_key, secret_key.expose(), Some(token), Some((*expires).into()), "session")
        }
    };
    Ok(Json(link(&admin, signer, &name, &headers, new)?))
}
