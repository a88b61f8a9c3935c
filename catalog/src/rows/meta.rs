//! The table of named JSON values.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Result;
use crate::drivers::sql::{Row, Tx, json, values};

pub(crate) fn get<T: DeserializeOwned>(tx: &mut Tx<'_>, name: &str) -> Result<Option<T>> {
    Ok(tx.steady("SELECT value FROM meta WHERE name = ?1", values![name], Row::json)?.pop())
}

pub(crate) fn set(tx: &mut Tx<'_>, name: &str, value: &impl Serialize) -> Result<()> {
    set_json(tx, name, &json(value)?)
}

pub(crate) fn remove(tx: &mut Tx<'_>, name: &str) -> Result<()> {
    tx.execute("DELETE FROM meta WHERE name = ?1", values![name]).map(drop)
}

pub(crate) fn set_json(tx: &mut Tx<'_>, name: &str, value: &str) -> Result<()> {
    let upsert = "INSERT INTO meta (name, value) VALUES (?1, ?2) ON CONFLICT (name) DO UPDATE SET value = ?2";
    tx.execute(upsert, values![name, value]).map(drop)
}
