//! The rows of accounts and access keys.

use crate::drivers::sql::{Row, Tx, values};
use crate::{Error, Result, Timestamp};

pub(crate) const ACCOUNT: &str = "SELECT id, name, email, sla, created FROM accounts";
pub(crate) const KEY: &str =
    "SELECT id, account, wrapped_secret, policy, sla, expires, created, configured, revoked FROM access_keys";

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Account {
    /// The canonical user id.
    pub id: String,
    pub name: String,
    pub email: Option<String>,
    pub sla: Option<String>,
    pub created: Timestamp,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct AccessKey {
    pub id: String,
    /// The id of its account.
    pub account: String,
    pub wrapped_secret: Vec<u8>,
    /// A policy document that limits what the key may do.
    pub policy: Option<String>,
    pub sla: Option<String>,
    pub expires: Option<Timestamp>,
    pub created: Timestamp,
    /// Whether it comes from the settings, and not from the admin API.
    pub configured: bool,
    pub revoked: bool,
}

impl AccessKey {
    pub fn has_expired(&self, at: Timestamp) -> bool {
        self.expires.is_some_and(|end| end <= at)
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct KeyHolder {
    pub key: AccessKey,
    pub account: Account,
}

pub(crate) fn named(tx: &mut Tx<'_>, name: &str) -> Result<Option<Account>> {
    tx.first(&format!("{ACCOUNT} WHERE name = ?1"), values![name], read_account)
}

pub(crate) fn required(tx: &mut Tx<'_>, name: &str) -> Result<Account> {
    named(tx, name)?.ok_or_else(|| Error::NotFound(format!("there is no account named {name}")))
}

pub(crate) fn key(tx: &mut Tx<'_>, id: &str) -> Result<Option<AccessKey>> {
    tx.first(&format!("{KEY} WHERE id = ?1"), values![id], read_key)
}

pub(crate) fn insert_account(tx: &mut Tx<'_>, account: &Account) -> Result<()> {
    let Account { id, name, email, sla, created } = account;
    let insert = "INSERT INTO accounts (id, name, email, sla, created) VALUES (?1, ?2, ?3, ?4, ?5) ON CONFLICT DO \
         NOTHING";
    match tx.execute(insert, values![id, name, email, sla, created])? {
        0 => Err(Error::Refused(format!("another account has the id {id}"))),
        _ => Ok(()),
    }
}

pub(crate) fn insert_key(tx: &mut Tx<'_>, key: &AccessKey) -> Result<()> {
    let AccessKey { id, account, wrapped_secret, policy, sla, expires, created, configured, revoked } = key;
    let insert = "INSERT INTO access_keys (id, account, wrapped_secret, policy, sla, expires, created, configured, \
         revoked) VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9) ON CONFLICT DO NOTHING";
    match tx.execute(
        insert,
        values![id, account, wrapped_secret, policy, sla, expires, created, configured, revoked],
    )? {
        0 => Err(Error::Refused(format!("the access key {id} is taken; choose another"))),
        _ => Ok(()),
    }
}

pub(crate) fn read_account(row: &mut Row) -> Result<Account> {
    Ok(Account {
        id: row.take()?,
        name: row.take()?,
        email: row.take()?,
        sla: row.take()?,
        created: row.take()?,
    })
}

pub(crate) fn read_key(row: &mut Row) -> Result<AccessKey> {
    Ok(AccessKey {
        id: row.take()?,
        account: row.take()?,
        wrapped_secret: row.take()?,
        policy: row.take()?,
        sla: row.take()?,
        expires: row.take()?,
        created: row.take()?,
        configured: row.take()?,
        revoked: row.take()?,
    })
}
