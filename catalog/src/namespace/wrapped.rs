//! What the catalog holds that only the master key can open.

use crate::catalog::Effect;
use crate::drivers::sql::{Row, json, values};
use crate::rows::cluster::labels;
use crate::{Attributes, Catalog, Encryption, Result};

const MANAGED: &str = r#"%"encryption":{"Managed":%"#;
const PAGE: usize = 500;
/// Each with the column that tells apart the rows of one key.
const TABLES: [(&str, &str); 2] = [("uploads", "id"), ("versions", "place")];

impl Catalog {
    /// How many versions and uploads are encrypted under the master key. Reads them all.
    pub async fn count_managed_encryption(&self) -> Result<u64> {
        let count = r#"SELECT (SELECT COUNT(*) FROM versions WHERE attributes LIKE ?1)
                            + (SELECT COUNT(*) FROM uploads WHERE attributes LIKE ?1)"#;
        self.read(move |tx| Ok(tx.first(count, values![MANAGED], Row::take)?.unwrap_or(0))).await
    }

    /// Drops the secrets that a lost master key had wrapped, and returns how many access keys went.
    pub async fn drop_wrapped_secrets(&self) -> Result<u64> {
        self.write(Effect::Settings, |tx| {
            // Earlier snapshots and records may be encrypted under that key.
            tx.sql.break_log();
            tx.execute("UPDATE nodes SET wrapped_options = NULL", &[])?;
            let dropped = tx.execute("DELETE FROM access_keys WHERE revoked = 0", &[])?;
            labels::prune(tx).map(|()| dropped)
        })
        .await
    }

    /// Shows `rewrap` the wrapped data key of each such version and upload, and stores what it returns instead.
    pub async fn rewrap_data_keys(&self, rewrap: impl Fn(&str) -> Option<String>) -> Result<()> {
        for (table, id) in TABLES {
            let mut after = (0_i64, Vec::<u8>::new(), i64::MIN);
            loop {
                let page = format!(
                    "SELECT bucket, key, {id}, attributes FROM {table} WHERE (bucket, key, {id}) > (?1, \
                     ?2, ?3) ORDER BY bucket, key, {id} LIMIT ?4"
                );
                let rows = self.read(move |tx| {
                    tx.all(&page, values![after.0, after.1.as_slice(), after.2, PAGE], |row| {
                        Ok((
                            (row.take::<i64>()?, row.take::<Vec<u8>>()?, row.take::<i64>()?),
                            row.json::<Attributes>()?,
                        ))
                    })
                });
                let rows = rows.await?;
                let Some((last, _)) = rows.last() else { break };
                after = last.clone();
                let changes: Vec<_> = rows
                    .into_iter()
                    .filter_map(|(at, attributes)| match &attributes.encryption {
                        Some(Encryption::Managed(old)) => Some((at, rewrap(old)?, attributes.encryption)),
                        _ => None,
                    })
                    .collect();
                if changes.is_empty() {
                    continue;
                }
                let store = self.write(Effect::Change, move |tx| {
                    let row = format!("WHERE bucket = ?1 AND key = ?2 AND {id} = ?3");
                    for ((bucket, key, id), new, old) in &changes {
                        let select = format!("SELECT attributes FROM {table} {row}");
                        let found =
                            tx.first(&select, values![bucket, key.as_slice(), id], Row::json::<Attributes>)?;
                        let Some(found) = found.filter(|found| found.encryption == *old) else { continue };
                        let changed =
                            Attributes { encryption: Some(Encryption::Managed(new.clone())), ..found };
                        let update = format!("UPDATE {table} SET attributes = ?4 {row}");
                        tx.execute(&update, values![bucket, key.as_slice(), id, json(&changed)?])?;
                    }
                    Ok(())
                });
                store.await?;
            }
        }
        Ok(())
    }
}
