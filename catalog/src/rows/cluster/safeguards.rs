//! The state that keeps a doubtful catalog from deleting.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::drivers::sql::Tx;
use crate::rows::meta;
use crate::{Result, Timestamp};

pub(crate) const HORIZON: &str = "horizon";
pub(crate) const SAFEGUARDS: &str = "safeguards";
/// When the catalog was last in use, by a clock that was believed.
pub(crate) const LAST_USED: &str = "last_used";

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Safeguards {
    /// Why the catalog is taken to be behind the nodes.
    pub deletes_held: Option<String>,
    /// Whether it is behind another copy of itself, in its own epoch.
    pub is_old_copy: bool,
    /// What is wrong with the catalog itself.
    pub damage: Option<String>,
    /// Unknown blocks older than this may be writes that the catalog has lost.
    pub quarantine_before: Timestamp,
}

impl Safeguards {
    /// Why nothing is deleted from any node, and no snapshot taken, until an operator says so.
    pub fn hold(&self) -> Option<String> {
        let damage = self.damage.as_ref().map(|damage| format!("the catalog is damaged: {damage}"));
        damage.or_else(|| self.deletes_held.clone())
    }
}

/// A commit that names an unregistered block older than this is refused.
pub(crate) fn horizon(tx: &mut Tx<'_>) -> Result<Timestamp> {
    let horizon = meta::get(tx, HORIZON)?.unwrap_or_default();
    tx.time.saw_horizon(horizon);
    Ok(horizon)
}

pub(crate) fn get(tx: &mut Tx<'_>) -> Result<Safeguards> {
    Ok(meta::get(tx, SAFEGUARDS)?.unwrap_or_default())
}

pub(crate) fn holds_deletes(tx: &mut Tx<'_>) -> Result<bool> {
    Ok(get(tx)?.hold().is_some())
}

pub(crate) fn quarantine_until_now(tx: &mut Tx<'_>) -> Result<()> {
    let before = get(tx)?;
    let quarantine_before = before.quarantine_before.max(tx.time.read().block + Duration::from_millis(1));
    meta::set(tx, SAFEGUARDS, &Safeguards { quarantine_before, ..before })
}

pub(crate) fn distrust(tx: &mut Tx<'_>) -> Result<()> {
    tx.execute("UPDATE nodes SET adopting = 1", &[])?;
    quarantine_until_now(tx)
}
