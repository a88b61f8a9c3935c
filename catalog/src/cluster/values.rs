//! Named JSON values, and the bounded log of decisions.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::catalog::{Effect, blocking};
use crate::drivers::sql::{Row, json, values};
use crate::rows::meta::{get, remove, set_json};
use crate::{Catalog, Result};

const DECISIONS_KEPT: i64 = 2000;

impl Catalog {
    pub async fn value<T: DeserializeOwned + Send + 'static>(&self, name: &str) -> Result<Option<T>> {
        let name = name.to_owned();
        self.read(move |tx| get(tx, &name)).await
    }

    /// Every value whose name starts with `prefix`, with the rest of its name.
    pub async fn values<T: DeserializeOwned + Send + 'static>(
        &self,
        prefix: &str,
    ) -> Result<Vec<(String, T)>> {
        let prefix = prefix.to_owned();
        self.read(move |tx| {
            let named = "SELECT name, value FROM meta WHERE name LIKE ?1";
            let rest = |name: String| name.strip_prefix(&prefix).unwrap_or(&name).to_owned();
            tx.all(named, values![format!("{prefix}%")], |row| Ok((rest(row.take()?), row.json()?)))
        })
        .await
    }

    /// Stores working state, whose loss would cost only time.
    pub async fn remember(&self, name: &str, value: impl Serialize + Send + 'static) -> Result<()> {
        let (name, value) = (name.to_owned(), blocking(move || json(&value)).await?);
        self.write(Effect::Upkeep, move |tx| set_json(tx, &name, &value)).await
    }

    pub async fn forget(&self, name: &str) -> Result<()> {
        let name = name.to_owned();
        self.write(Effect::Upkeep, move |tx| remove(tx, &name)).await
    }

    pub async fn log_decisions(&self, entries: &[impl Serialize]) -> Result<()> {
        let entries = entries.iter().map(json).collect::<Result<Vec<_>>>()?;
        self.write(Effect::Upkeep, move |tx| {
            for entry in &entries {
                let id = tx.next_id()?;
                tx.execute("INSERT INTO decisions (id, entry) VALUES (?1, ?2)", values![id, entry])?;
            }
            let trim = "DELETE FROM decisions WHERE id <= (SELECT id FROM decisions ORDER BY id DESC LIMIT 1 \
                 OFFSET ?1)";
            tx.execute(trim, values![DECISIONS_KEPT]).map(drop)
        })
        .await
    }

    /// Newest first.
    pub async fn decisions<T: DeserializeOwned + Send + 'static>(&self) -> Result<Vec<T>> {
        self.read(|tx| tx.all("SELECT entry FROM decisions ORDER BY id DESC", &[], Row::json)).await
    }
}
