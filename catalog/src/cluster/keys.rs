//! Further access keys: making and declaring them, their labels, and when they were last used.

use std::collections::HashMap;

use crate::catalog::Effect;
use crate::drivers::sql::{Tx, values};
use crate::rows::cluster::accounts::{insert_key, key};
use crate::rows::cluster::labels::{self, LABEL, USED};
use crate::rows::meta;
use crate::{AccessKey, Catalog, Error, KeyLabel, Result, Timestamp};

impl Catalog {
    /// A key, even if it is revoked.
    pub async fn access_key(&self, id: String) -> Result<Option<AccessKey>> {
        self.read(move |tx| key(tx, &id)).await
    }

    pub async fn create_key(&self, new: AccessKey, label: KeyLabel) -> Result<()> {
        self.write(Effect::Settings, move |tx| match key(tx, &new.id)? {
            Some(AccessKey { id, revoked: true, .. }) => Err(Error::Refused(format!(
                "the access key {id} was revoked, and cannot be used again; choose another"
            ))),
            _ => insert(tx, &new, &label),
        })
        .await
    }

    /// Makes a key, or updates the one that an earlier declaration made. A key that is revoked, or that was made in
    /// another way, stays as it is.
    pub async fn declare_key(&self, declared: AccessKey, label: KeyLabel) -> Result<()> {
        let label = KeyLabel { declared: true, ..label };
        self.write(Effect::Settings, move |tx| {
            let AccessKey { id, account, wrapped_secret, policy, sla, .. } = &declared;
            let Some(known) = key(tx, id)? else { return insert(tx, &declared, &label) };
            if known.revoked || known.configured || !labels::get(tx, id)?.declared {
                return Ok(());
            }
            let update = "UPDATE access_keys SET account = ?2, wrapped_secret = ?3, policy = ?4, sla = ?5 \
                 WHERE id = ?1";
            tx.execute(update, values![id, account, wrapped_secret, policy, sla])?;
            labels::set(tx, id, &label)
        })
        .await
    }

    /// By the keys' ids.
    pub async fn key_labels(&self) -> Result<HashMap<String, KeyLabel>> {
        Ok(self.values(LABEL).await?.into_iter().collect())
    }

    /// When each key was last used, as far as that has been saved.
    pub async fn key_uses(&self) -> Result<HashMap<String, Timestamp>> {
        Ok(self.values(USED).await?.into_iter().collect())
    }

    /// Keeps a later time that another gateway has saved.
    pub async fn save_key_uses(&self, uses: HashMap<String, Timestamp>) -> Result<()> {
        self.write(Effect::Upkeep, move |tx| {
            for (id, time) in &uses {
                let name = format!("{USED}{id}");
                if meta::get::<Timestamp>(tx, &name)?.is_none_or(|saved| saved < *time) {
                    meta::set(tx, &name, time)?;
                }
            }
            Ok(())
        })
        .await
    }
}

fn insert(tx: &mut Tx<'_>, key: &AccessKey, label: &KeyLabel) -> Result<()> {
    if !tx.exists("SELECT 1 FROM accounts WHERE id = ?1", values![key.account])? {
        return Err(Error::NotFound("the account does not exist".into()));
    }
    insert_key(tx, key)?;
    labels::set(tx, &key.id, label)
}
