//! Accounts and their access keys.

use std::sync::Arc;

use crate::catalog::Effect;
use crate::drivers::sql::values;
use crate::rows::cluster::accounts::{
    ACCOUNT, KEY, insert_account, insert_key, key, named, read_account, read_key, required,
};
use crate::rows::cluster::labels;
use crate::rows::meta;
use crate::rows::namespace::buckets;
use crate::{AccessKey, Account, Catalog, Error, KeyHolder, Result};

/// With an id, the name of the value that records a deleted account.
const DELETED: &str = "deleted-account/";

impl Catalog {
    /// A key that is not revoked, and its account. Cached; on a shared catalog, for a second.
    pub async fn key_holder(&self, access_key: &str) -> Result<Option<Arc<KeyHolder>>> {
        let load = async {
            let id = access_key.to_owned();
            self.read(move |tx| {
                let Some(key) = key(tx, &id)?.filter(|key| !key.revoked) else { return Ok(None) };
                let account =
                    tx.first(&format!("{ACCOUNT} WHERE id = ?1"), values![key.account], read_account)?;
                Ok(account.map(|account| KeyHolder { key, account }))
            })
            .await
        };
        self.shared.keys.get(access_key, load).await
    }

    pub async fn account(&self, id: String) -> Result<Option<Account>> {
        self.read(move |tx| tx.first(&format!("{ACCOUNT} WHERE id = ?1"), values![id], read_account)).await
    }

    pub async fn accounts(&self) -> Result<Vec<Account>> {
        self.read(|tx| tx.all(&format!("{ACCOUNT} ORDER BY name"), &[], read_account)).await
    }

    pub async fn access_keys(&self) -> Result<Vec<AccessKey>> {
        self.read(|tx| tx.all(&format!("{KEY} ORDER BY created, id"), &[], read_key)).await
    }

    pub async fn create_account(&self, account: Account, key: AccessKey) -> Result<()> {
        self.write(Effect::Settings, move |tx| match named(tx, &account.name)? {
            Some(_) => Err(Error::Refused(format!("an account named {} exists already", account.name))),
            None => insert_account(tx, &account).and_then(|()| insert_key(tx, &key)),
        })
        .await
    }

    /// Makes the catalog agree with an account in the settings. A key that `replaces` ends the account's
    /// earlier configured ones. Returns false if the key has been revoked, and so stays unusable.
    pub async fn configure_account(
        &self,
        account: Account,
        configured: AccessKey,
        replaces: bool,
    ) -> Result<bool> {
        self.write(Effect::Settings, move |tx| {
            match named(tx, &account.name)? {
                None => insert_account(tx, &account)?,
                Some(known) if known.id == account.id => {
                    let update = "UPDATE accounts SET email = ?2, sla = ?3 WHERE id = ?1";
                    tx.execute(update, values![account.id, account.email, account.sla])?;
                }
                Some(known) => {
                    return Err(Error::Refused(format!(
                        "account {} has the id {}, which its buckets name and which cannot change",
                        known.name, known.id
                    )));
                }
            }
            if replaces {
                let ended = tx.execute(
                    "DELETE FROM access_keys WHERE configured = 1 AND revoked = 0 AND account = ?1 AND id <> \
                 ?2",
                    values![account.id, configured.id],
                )?;
                if ended > 0 {
                    labels::prune(tx)?;
                }
            }
            match key(tx, &configured.id)? {
                Some(known) if known.revoked => Ok(false),
                // It would keep its limits, and end with the next change of the settings.
                Some(known) if !known.configured && (known.policy.is_some() || known.expires.is_some()) => {
                    Err(Error::Refused(format!(
                        "the settings give account {} the access key {}, but that is the id of a key with a \
                         policy or an expiry; configure another id",
                        account.name, known.id
                    )))
                }
                Some(known) if known.account == account.id => {
                    let update = "UPDATE access_keys SET wrapped_secret = ?2, configured = 1 WHERE id = ?1";
                    tx.execute(update, values![configured.id, configured.wrapped_secret]).map(|_| true)
                }
                _ => insert_key(tx, &configured).map(|()| true),
            }
        })
        .await
    }

    pub async fn set_account_sla(&self, name: String, sla: Option<String>) -> Result<()> {
        self.write(Effect::Settings, move |tx| {
            let id = required(tx, &name)?.id;
            tx.execute("UPDATE accounts SET sla = ?2 WHERE id = ?1", values![id, sla]).map(drop)
        })
        .await
    }

    /// Deletes an account that owns no bucket, and revokes its keys.
    pub async fn delete_account(&self, name: String) -> Result<()> {
        self.write(Effect::Settings, move |tx| {
            let id = required(tx, &name)?.id;
            if tx.exists("SELECT 1 FROM buckets WHERE owner = ?1 LIMIT 1", values![id])? {
                return Err(Error::Refused(format!("account {name} still owns buckets; delete them first")));
            }
            tx.execute("UPDATE access_keys SET revoked = 1 WHERE account = ?1", values![id])?;
            buckets::bind_name(tx, &name, &id)?;
            meta::set(tx, &format!("{DELETED}{id}"), &name)?;
            tx.execute("DELETE FROM accounts WHERE id = ?1", values![id]).map(drop)
        })
        .await
    }

    /// Whether an account of this id has existed. Of one that the first release deleted, only revoked keys are left.
    pub async fn has_had_account(&self, id: String) -> Result<bool> {
        self.read(move |tx| {
            let revoked = "SELECT 1 FROM access_keys WHERE account = ?1 AND revoked = 1 LIMIT 1";
            Ok(meta::get::<String>(tx, &format!("{DELETED}{id}"))?.is_some()
                || tx.exists(revoked, values![id])?)
        })
        .await
    }

    pub async fn revoke_key(&self, id: String) -> Result<()> {
        self.write(Effect::Settings, move |tx| {
            match tx.execute("UPDATE access_keys SET revoked = 1 WHERE id = ?1", values![id])? {
                0 => Err(Error::NotFound(format!("there is no access key {id}"))),
                _ => Ok(()),
            }
        })
        .await
    }
}
