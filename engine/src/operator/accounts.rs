//! Accounts and access keys, whose secrets are stored wrapped by the master key.

use std::collections::HashMap;

use anabranch_catalog::{AccessKey, Account, KeyLabel, Timestamp};
use anabranch_config::{AccountSpec, ROOT_ACCOUNT, Secret};
use ring::digest::{SHA256, digest};
use serde_json::json;

use crate::{Engine, Error, Result};

/// A further access key for an account.
#[derive(Debug, Clone)]
pub struct NewKey {
    /// The account's name.
    pub account: String,
    pub access_key: String,
    pub secret_key: Secret,
    pub policy: Option<String>,
    pub sla: Option<String>,
    pub expires: Option<Timestamp>,
    pub label: KeyLabel,
}

/// The id of the first account of this name, if it is given none.
pub fn default_account_id(name: &str) -> String {
    hex::encode(digest(&SHA256, name.as_bytes()))
}

impl Engine {
    pub fn secret_of(&self, key: &AccessKey) -> Result<Secret> {
        let secret = self.0.master.open(&key.wrapped_secret)?;
        String::from_utf8(secret).map(Secret::new).map_err(|_| Error::WrongKey)
    }

    /// Creates an account and its first key.
    pub async fn create_account(&self, spec: AccountSpec) -> Result<Account> {
        self.check_profile(spec.sla.as_deref())?;
        let (account, key) = self.account_from(spec, false).await?;
        self.0.catalog.create_account(account.clone(), key).await?;
        Ok(account)
    }

    pub async fn create_key(&self, new: NewKey) -> Result<()> {
        let (key, label) = self.further_key(new).await?;
        Ok(self.0.catalog.create_key(key, label).await?)
    }

    /// See [`anabranch_catalog::Catalog::declare_key`].
    pub async fn declare_key(&self, new: NewKey) -> Result<()> {
        let (key, label) = self.further_key(new).await?;
        Ok(self.0.catalog.declare_key(key, label).await?)
    }

    /// Tells that a start has changed a key. Old settings bring back an old secret, so that must leave a trace.
    pub fn note_key_change(&self, access_key: &str, changes: &[String]) {
        let summary = format!("The settings changed the key {access_key} in its {}", changes.join(", "));
        tracing::warn!("{summary}. If these settings are out of date, start again with the current ones.");
        self.decided("settings", summary, json!({ "access_key": access_key, "changed": changes }));
    }

    /// Costs no write: the `learn` job saves all uses together.
    pub fn note_key_use(&self, key: &AccessKey, now: Timestamp) {
        self.0.key_uses.note(&key.id, now);
    }

    /// When each key last signed a request. Uses at other gateways show once those have saved them.
    pub async fn key_uses(&self) -> Result<HashMap<String, Timestamp>> {
        let unsaved = self.0.key_uses.unsaved();
        let mut uses = self.0.catalog.key_uses().await?;
        for (key, time) in unsaved {
            uses.entry(key).and_modify(|saved| *saved = time.max(*saved)).or_insert(time);
        }
        Ok(uses)
    }

    pub(crate) async fn save_key_uses(&self) -> Result<()> {
        let unsaved = self.0.key_uses.unsaved();
        if !unsaved.is_empty() {
            self.0.catalog.save_key_uses(unsaved.clone()).await?;
            self.0.key_uses.forget(&unsaved);
        }
        Ok(())
    }

    /// Refuses the name of an SLA profile that the settings do not define.
    pub fn check_profile(&self, name: Option<&str>) -> Result<()> {
        match name.filter(|name| self.0.tuning.profiles.iter().all(|profile| profile.name != *name)) {
            Some(name) => {
                Err(Error::Refused(format!("there is no SLA profile {name}; define it under [[profiles]]")))
            }
            None => Ok(()),
        }
    }

    pub(crate) async fn configure_accounts(&self, specs: Vec<AccountSpec>) -> Result<()> {
        let known = self.0.catalog.accounts().await?;
        let keys = self.0.catalog.access_keys().await?;
        for mut spec in specs {
            self.check_profile(spec.sla.as_deref())?;
            let same = known.iter().find(|account| account.name == spec.name);
            spec.id = spec.id.or_else(|| same.map(|account| account.id.clone()));
            if spec.name == ROOT_ACCOUNT {
                // No setting names its profile, so the one that it was given stands.
                spec.sla = same.and_then(|account| account.sla.clone());
            }
            // Each gateway of a shared catalog may have generated a key of its own.
            let replaces = !(spec.generated && self.0.catalog.is_shared());
            let secret = spec.secret_key.clone();
            let (account, key) = self.account_from(spec, true).await?;
            let (name, id) = (account.name.clone(), key.id.clone());
            let mut changes = Vec::new();
            for old in keys.iter().filter(|old| old.account == account.id && !old.revoked) {
                if old.id == id && self.secret_of(old).is_ok_and(|old| old != secret) {
                    changes.push("secret".to_owned());
                } else if old.id != id && old.configured && replaces {
                    changes.push(format!("id (it was {})", old.id));
                }
            }
            let is_usable = self.0.catalog.configure_account(account, key, replaces).await?;
            if !changes.is_empty() {
                self.note_key_change(&id, &changes);
            }
            if !is_usable {
                tracing::warn!(
                    account = name,
                    "the configured access key was revoked, and stays so; configure a new one"
                );
            }
        }
        Ok(())
    }

    async fn further_key(&self, new: NewKey) -> Result<(AccessKey, KeyLabel)> {
        let NewKey { account, access_key, secret_key, policy, sla, expires, label } = new;
        self.check_profile(sla.as_deref())?;
        let owner = self.0.catalog.accounts().await?.into_iter().find(|known| known.name == account);
        let owner = owner.ok_or_else(|| Error::NotFound(format!("there is no account named {account}")))?;
        Ok((AccessKey { policy, sla, expires, ..self.key_from(access_key, &secret_key, owner.id) }, label))
    }

    async fn account_from(&self, spec: AccountSpec, configured: bool) -> Result<(Account, AccessKey)> {
        let AccountSpec { name, id, email, sla, access_key, secret_key, generated: _ } = spec;
        let id = match id {
            Some(id) => id,
            None => self.unused_id(&name).await?,
        };
        let key = AccessKey { configured, ..self.key_from(access_key, &secret_key, id.clone()) };
        Ok((Account { id, name, email, sla, created: self.now() }, key))
    }

    /// Grants and objects may still name a deleted account, so its id is not given out again. The choice is not
    /// random, since gateways that start together must agree on it.
    async fn unused_id(&self, name: &str) -> Result<String> {
        let mut id = default_account_id(name);
        while self.0.catalog.has_had_account(id.clone()).await? {
            id = default_account_id(&format!("{name} after {id}"));
        }
        Ok(id)
    }

    fn key_from(&self, id: String, secret: &Secret, account: String) -> AccessKey {
        AccessKey {
            id,
            account,
            wrapped_secret: self.0.master.seal(secret.expose().as_bytes()),
            policy: None,
            sla: None,
            expires: None,
            created: self.now(),
            configured: false,
            revoked: false,
        }
    }
}
