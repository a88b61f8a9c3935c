//! The rows of webhooks and sites.

use serde::{Deserialize, Serialize};

use crate::Result;
use crate::drivers::sql::{Row, Tx, values};

/// An address that the operator has let the gateway call.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Target {
    #[serde(skip)]
    pub id: i64,
    #[serde(skip)]
    pub name: String,
    pub kind: TargetKind,
    pub url: String,
    /// Under the master key: a webhook's token, or a site's access key.
    pub sealed_token: Option<String>,
    /// The same for what a webhook's calls are signed with, or a site's secret key.
    pub sealed_secret: Option<String>,
    /// PEM certificates that take the place of the system's.
    pub ca: Option<String>,
    /// The ids of the accounts whose buckets may name it. `None` for all.
    pub accounts: Option<Vec<String>>,
    /// The most entries that wait in one of its queues.
    pub backlog_limit: u64,
    /// Of a site: the only buckets there that may be written to.
    pub buckets: Option<Vec<String>>,
    pub region: Option<String>,
    /// Of a site: the most bytes a second.
    pub rate: Option<u64>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum TargetKind {
    #[default]
    Webhook,
    Site,
}

impl Target {
    pub fn admits(&self, account: &str) -> bool {
        self.accounts.as_ref().is_none_or(|accounts| accounts.iter().any(|own| own == account))
    }

    pub fn offers(&self, bucket: &str) -> bool {
        self.buckets.as_ref().is_none_or(|buckets| buckets.iter().any(|own| own == bucket))
    }
}

impl TargetKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Webhook => "webhook",
            Self::Site => "site",
        }
    }
}

pub(crate) fn named(tx: &mut Tx<'_>, name: &str) -> Result<Option<Target>> {
    Ok(tx.steady("SELECT id, name, definition FROM targets WHERE name = ?1", values![name], read)?.pop())
}

pub(crate) fn all(tx: &mut Tx<'_>) -> Result<Vec<Target>> {
    tx.all("SELECT id, name, definition FROM targets ORDER BY name", &[], read)
}

fn read(row: &mut Row) -> Result<Target> {
    let (id, name) = (row.take()?, row.take()?);
    Ok(Target { id, name, ..row.json()? })
}
