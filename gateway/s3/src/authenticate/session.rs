//! Temporary credentials. Nothing of them is stored: a token is its ticket, sealed under the master key, and what the
//! ticket rests on is looked up again for each request.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anabranch_catalog::{AccessKey, Account, KeyHolder, Timestamp};
use anabranch_config::{ProviderSpec, RoleSpec, Secret, SecretName};
use anabranch_engine::Engine;
use anabranch_identity::Identity;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine as _};
use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};

use crate::policy::limit::policy_of;
use crate::wire::denial::{Cause, Denial};
use crate::wire::error::{Error, Result, refusal};

/// A release that changes what a ticket means gives it another.
const PURPOSE: &str = "anabranch session 1";

#[derive(Clone, Serialize, Deserialize)]
pub struct Ticket {
    pub access_key: String,
    pub secret_key: Secret,
    pub expires: Timestamp,
    /// As its maker has called it.
    pub(crate) name: Option<String>,
    /// Each of them narrows it.
    pub(crate) policies: Vec<String>,
    /// The id of its account.
    account: String,
    parent: Parent,
    /// Stands for the parent as it was. A change of that ends the session.
    mark: String,
}

#[derive(Clone, Serialize, Deserialize)]
enum Parent {
    Key(String),
    Role { provider: String, role: String, who: String, began: Timestamp },
}

/// A ticket that counts at this moment.
pub struct Session {
    pub ticket: Ticket,
    pub account: Account,
    /// Its parent, if that is a key.
    pub key: Option<AccessKey>,
    /// Of its parent.
    pub policy: Option<Arc<str>>,
}

pub struct Sessions {
    engine: Engine,
    /// By provider and name.
    roles: HashMap<(String, String), Role>,
}

struct Role {
    mark: String,
    policy: Option<Arc<str>>,
    longest_session: Duration,
    sessions_since: Option<Timestamp>,
}

impl Role {
    fn admits(&self, mark: &str, began: Timestamp, now: Timestamp) -> bool {
        self.mark == mark
            && now < began + self.longest_session
            && self.sessions_since.is_none_or(|since| since <= began)
    }
}

impl Ticket {
    /// For a session of this one, which can neither outlast it nor do more.
    pub(crate) fn descendant(&self, expires: Timestamp) -> Self {
        let (access_key, secret_key) = new_keys();
        Self { access_key, secret_key, expires: expires.min(self.expires), ..self.clone() }
    }

    /// The person or program whom a provider has vouched for.
    pub fn who(&self) -> Option<&str> {
        if let Parent::Role { who, .. } = &self.parent { Some(who) } else { None }
    }

    /// The name of its role, or the id of its key.
    pub(crate) fn parent(&self) -> &str {
        let (Parent::Key(name) | Parent::Role { role: name, .. }) = &self.parent;
        name
    }

    fn new(account: String, parent: Parent, mark: String, expires: Timestamp) -> Self {
        let (access_key, secret_key) = new_keys();
        Self { access_key, secret_key, expires, name: None, policies: Vec::new(), account, parent, mark }
    }
}

impl Sessions {
    /// A role whose policy cannot be read is left out, and so gets nothing.
    pub(crate) fn new(engine: Engine, providers: &[ProviderSpec]) -> Self {
        let roles =
            providers.iter().flat_map(|provider| provider.roles.iter().map(move |role| (provider, role)));
        let roles = roles.filter_map(|(provider, role)| {
            let policy = role.limit.as_ref().map(policy_of).transpose().ok()?.map(|(text, _)| text.into());
            Some((
                (provider.name.clone(), role.name.clone()),
                Role {
                    mark: mark_of_role(provider, role),
                    policy,
                    longest_session: role.longest_session,
                    sessions_since: role.sessions_since.map(Into::into),
                },
            ))
        });
        Self { engine, roles: roles.collect() }
    }

    pub(crate) fn of_key(&self, KeyHolder { key, .. }: &KeyHolder, expires: Timestamp) -> Result<Ticket> {
        let expires = key.expires.map_or(expires, |end| end.min(expires));
        Ok(Ticket::new(key.account.clone(), Parent::Key(key.id.clone()), self.mark_of_key(key)?, expires))
    }

    /// `role` is one of the identity's, and not the administrator's.
    pub async fn of_role(
        &self,
        identity: &Identity<'_>,
        role: &RoleSpec,
        length: Duration,
    ) -> Result<Ticket> {
        let accounts = self.engine.catalog().accounts().await?;
        let account = accounts.into_iter().find(|account| Some(&account.name) == role.account.as_ref());
        let account = account
            .ok_or_else(|| refusal!(AccessDenied, "The account of the role {} does not exist.", role.name))?;
        let (provider, began) = (&identity.provider.spec, self.engine.now());
        let parent = Parent::Role {
            provider: provider.name.clone(),
            role: role.name.clone(),
            who: identity.describe(),
            began,
        };
        let expires = began + length.min(role.longest_session);
        Ok(Ticket::new(account.id, parent, mark_of_role(provider, role), expires))
    }

    pub fn token_of(&self, ticket: &Ticket) -> Result<String> {
        let plain = serde_json::to_vec(ticket).map_err(Error::internal)?;
        Ok(BASE64_URL_SAFE_NO_PAD.encode(self.engine.master_key().seal_for(PURPOSE, &plain)))
    }

    /// The session of a request that is signed as `access_key`.
    pub(crate) async fn open(&self, token: &str, access_key: &str, now: Timestamp) -> Result<Session> {
        let sealed = BASE64_URL_SAFE_NO_PAD.decode(token).ok();
        let plain = sealed.and_then(|sealed| self.engine.master_key().open_for(PURPOSE, &sealed).ok());
        let ticket = plain.and_then(|plain| serde_json::from_slice::<Ticket>(&plain).ok());
        self.resume(ticket.filter(|ticket| ticket.access_key == access_key).ok_or_else(foreign_token)?, now)
            .await
    }

    pub async fn resume(&self, ticket: Ticket, now: Timestamp) -> Result<Session> {
        if ticket.expires <= now {
            let denial =
                Denial::new(Cause::ExpiredKey, format!("A session of {} has expired.", ticket.parent()));
            return Err(refusal!(ExpiredToken, "The provided token has expired.").because(denial));
        }
        let catalog = self.engine.catalog();
        let parent = match &ticket.parent {
            Parent::Key(id) => match catalog.key_holder(id).await?.as_deref() {
                Some(KeyHolder { key, account })
                    if !key.has_expired(now) && self.mark_of_key(key)? == ticket.mark =>
                {
                    Some((account.clone(), Some(key.clone()), key.policy.as_deref().map(Arc::from)))
                }
                _ => None,
            },
            Parent::Role { provider, role, began, .. } => {
                match self.roles.get(&(provider.clone(), role.clone())) {
                    Some(role) if role.admits(&ticket.mark, *began, now) => catalog
                        .account(ticket.account.clone())
                        .await?
                        .map(|account| (account, None, role.policy.clone())),
                    _ => None,
                }
            }
        };
        let Some((account, key, policy)) = parent.filter(|(account, ..)| account.id == ticket.account) else {
            let reason = format!(
                "The session came from {}, which has been revoked, removed or changed.",
                ticket.parent()
            );
            let error =
                refusal!(InvalidAccessKeyId, "The session has ended with the key or role that it came from.");
            return Err(error.because(Denial::new(Cause::RevokedKey, reason)));
        };
        Ok(Session { ticket, account, key, policy })
    }

    fn mark_of_key(&self, key: &AccessKey) -> Result<String> {
        Ok(mark(self.engine.secret_of(key)?.expose()))
    }
}

pub(crate) fn foreign_token() -> Error {
    refusal!(
        InvalidToken,
        "The session token is not one that this server issued for the key; unset AWS_SESSION_TOKEN."
    )
}

/// Of all that decides who is in the role.
fn mark_of_role(provider: &ProviderSpec, role: &RoleSpec) -> String {
    let ProviderSpec { issuer, client_id, audiences, groups_claim, .. } = provider;
    mark(
        &serde_json::json!([
            issuer,
            client_id,
            audiences,
            groups_claim,
            role.subjects,
            role.groups,
            role.account
        ])
        .to_string(),
    )
}

fn mark(text: &str) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(&digest(&SHA256, text.as_bytes()).as_ref()[..12])
}

/// Tools know temporary keys by their first letters.
fn new_keys() -> (String, Secret) {
    (format!("ASIA{}", hex::encode_upper(rand::random::<[u8; 8]>())), SecretName::SecretKey.generate())
}
