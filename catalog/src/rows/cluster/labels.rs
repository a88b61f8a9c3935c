//! What is known of an access key beyond its row. It is kept in named values, and decides no request, so a release
//! that does not know it can share the catalog.

use serde::{Deserialize, Serialize};

use crate::Result;
use crate::drivers::sql::{Tx, values};
use crate::rows::meta;

/// With a key's id, the names of its label and of the time of its last use.
pub(crate) const LABEL: &str = "key-label/";
pub(crate) const USED: &str = "key-used/";

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct KeyLabel {
    pub name: Option<String>,
    /// With `prefix` and `access`, the preset that the key's policy was made from.
    pub bucket: Option<String>,
    pub prefix: Option<String>,
    pub access: Option<String>,
    /// Whether a declaration made the key, and so may change it.
    pub declared: bool,
}

pub(crate) fn get(tx: &mut Tx<'_>, key: &str) -> Result<KeyLabel> {
    Ok(meta::get(tx, &format!("{LABEL}{key}"))?.unwrap_or_default())
}

pub(crate) fn set(tx: &mut Tx<'_>, key: &str, label: &KeyLabel) -> Result<()> {
    meta::set(tx, &format!("{LABEL}{key}"), label)
}

/// Forgets all about the keys that have no row any more.
pub(crate) fn prune(tx: &mut Tx<'_>) -> Result<()> {
    for kind in [LABEL, USED] {
        let delete = "DELETE FROM meta WHERE name LIKE ?1 AND name NOT IN (SELECT ?2 || id FROM access_keys)";
        tx.execute(delete, values![format!("{kind}%"), kind.to_owned()])?;
    }
    Ok(())
}
