//! The Security Token Service, which shares the S3 port: temporary credentials for a key, or for an identity.

pub mod answer;
pub mod call;

use std::sync::Arc;

use anabranch_catalog::Timestamp;
use anabranch_identity::Error as IdentityError;
use http::StatusCode;

use self::answer::{element, parent};
use self::call::{Call, Kind};
use crate::authenticate::session::Ticket;
use crate::authenticate::{Caller, Credentials};
use crate::authorise::services::Services;
use crate::wire::denial::{Cause, Denial};
use crate::wire::error::{Error, Result, refusal};
use crate::wire::head::Head;

/// Returns the markup of the result. `caller` learns who has asked.
pub async fn perform(
    front: &Services,
    head: &Head,
    call: &Call,
    caller: &mut Caller,
    now: Timestamp,
) -> Result<String> {
    if call.kind == Kind::AssumeRoleWithWebIdentity {
        return with_web_identity(front, call, caller, now).await;
    }
    let credentials = front.authenticator.authenticate_sts(head, &call.body, now).await?;
    *caller = Caller::Known(credentials.clone(), None);
    if call.kind == Kind::GetCallerIdentity {
        return Ok(answer::identity(&credentials));
    }
    let mut roles = front.providers.all().iter().flat_map(|provider| &provider.spec.roles);
    // The caller would take the session to have that role's limits.
    if let Some(role) = roles.find(|role| call.role() == Some(&role.name)) {
        return Err(refusal!(
            AccessDenied,
            "The role {} is for a provider's identities. Narrow a session with Policy.",
            role.name
        ));
    }
    let expires = now + call.duration()?;
    let ticket = match &credentials {
        Credentials::Key(holder) => front.authenticator.sessions.of_key(holder, expires)?,
        Credentials::Session(session) if call.kind == Kind::AssumeRole => session.ticket.descendant(expires),
        Credentials::Session(_) => {
            return Err(refusal!(AccessDenied, "GetSessionToken needs a key, not a session."));
        }
    };
    issue(front, &call.narrow(ticket)?, &credentials.account().id, call.kind)
}

async fn with_web_identity(
    front: &Services,
    call: &Call,
    caller: &mut Caller,
    now: Timestamp,
) -> Result<String> {
    let (length, token) = (call.duration()?, call.required("WebIdentityToken")?.trim());
    let identity = front.providers.identify(token).await.map_err(unidentified)?;
    let wanted = call.role();
    let role =
        identity.roles().find(|role| role.account.is_some() && wanted.is_none_or(|name| name == role.name));
    let role = role.ok_or_else(|| {
        let (who, groups) = (identity.describe(), identity.groups().collect::<Vec<_>>());
        let reason = format!(
            "{who}, with the groups {groups:?}, is in no role {} for S3.",
            wanted.map_or("at all", |name| if name.len() <= 64 { name } else { "of that name" })
        );
        refusal!(AccessDenied, "Not authorized to perform sts:AssumeRoleWithWebIdentity.")
            .because(Denial::new(Cause::NoGrant, reason))
    })?;
    let sessions = &front.authenticator.sessions;
    let session =
        sessions.resume(call.narrow(sessions.of_role(&identity, role, length).await?)?, now).await?;
    let facts = [
        issue(front, &session.ticket, &session.account.id, call.kind)?,
        element("SubjectFromWebIdentityToken", &identity.subject),
        element("Provider", &identity.provider.spec.issuer),
        element("Audience", &identity.audience),
    ];
    *caller = Caller::Known(Credentials::Session(Arc::new(session)), None);
    Ok(facts.concat())
}

fn issue(front: &Services, ticket: &Ticket, account: &str, kind: Kind) -> Result<String> {
    let credentials = answer::credentials(ticket, &front.authenticator.sessions.token_of(ticket)?);
    let user = answer::assumed(ticket, account).filter(|_| kind != Kind::GetSessionToken);
    let user = user
        .map(|(id, arn)| parent("AssumedRoleUser", [element("AssumedRoleId", &id), element("Arn", &arn)]));
    Ok(credentials + &user.unwrap_or_default())
}

fn unidentified(error: IdentityError) -> Error {
    let (code, cause) = match error {
        IdentityError::Expired => ("ExpiredTokenException", Cause::Time),
        IdentityError::Invalid(_) => ("InvalidIdentityToken", Cause::Signature),
        IdentityError::Unavailable(_) => ("IDPCommunicationError", Cause::Other),
    };
    let message = format!("No credentials were made, since {error}.");
    Error::custom(code, StatusCode::BAD_REQUEST, message.clone()).because(Denial::new(cause, message))
}
