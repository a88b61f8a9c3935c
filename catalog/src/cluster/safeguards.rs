//! What keeps a catalog that is outdated, copied or damaged from deleting anything.

use std::os::unix::fs::MetadataExt;

use crate::catalog::{Effect, blocking};
use crate::drivers::format;
use crate::rows::cluster::safeguards::{LAST_USED, SAFEGUARDS, distrust, get, horizon, quarantine_until_now};
use crate::rows::cluster::settings;
use crate::rows::meta;
use crate::{Catalog, Cluster, Result, Safeguards, Timestamp, Usage};

/// Tells the SQLite file from a copy of it.
const HOME: &str = "home";

impl Catalog {
    pub async fn safeguards(&self) -> Result<Safeguards> {
        self.read(get).await
    }

    /// Another catalog has written to the nodes. From now on copies of known blocks are adopted, and unknown blocks
    /// are quarantined.
    pub async fn distrust(&self) -> Result<()> {
        self.write(Effect::Upkeep, distrust).await
    }

    /// Keeps the unknown blocks that are on nodes now from being swept.
    pub async fn quarantine_present(&self) -> Result<()> {
        self.write(Effect::Upkeep, quarantine_until_now).await
    }

    /// Holds deletes, because the nodes have seen a newer catalog. Returns whether that is news.
    pub async fn hold_deletes(&self, reason: String, is_old_copy: bool) -> Result<bool> {
        self.write(Effect::Upkeep, move |tx| {
            let before = get(tx)?;
            if before.deletes_held.is_some() && (before.is_old_copy || !is_old_copy) {
                return Ok(false);
            }
            meta::set(
                tx,
                SAFEGUARDS,
                &Safeguards { deletes_held: Some(reason.clone()), is_old_copy, ..before },
            )?;
            distrust(tx).map(|()| true)
        })
        .await
    }

    /// Holds deletes, because the catalog itself is damaged.
    pub async fn record_damage(&self, damage: String) -> Result<()> {
        self.write(Effect::Upkeep, move |tx| {
            let safeguards = Safeguards { damage: Some(damage.clone()), ..get(tx)? };
            meta::set(tx, SAFEGUARDS, &safeguards)
        })
        .await
    }

    /// Takes the rows of a damaged catalog as they are.
    pub async fn accept_damage(&self) -> Result<()> {
        self.write(Effect::Pool, |tx| {
            let safeguards = Safeguards { damage: None, ..get(tx)? };
            meta::set(tx, SAFEGUARDS, &safeguards)?;
            distrust(tx)?;
            tx.sql.start_tally(format::FORMAT, true)
        })
        .await
    }

    /// For a catalog that was rebuilt from the log of a damaged one.
    pub async fn forget_damage(&self) -> Result<()> {
        self.write(Effect::Pool, |tx| {
            let safeguards = Safeguards { damage: None, ..get(tx)? };
            meta::set(tx, SAFEGUARDS, &safeguards)
        })
        .await
    }

    /// Makes this catalog the current one, with the epoch and lineage that `raise` gives its cluster.
    pub async fn take_over(&self, raise: impl Fn(&mut Cluster) + Send + 'static) -> Result<()> {
        self.write(Effect::Pool, move |tx| {
            tx.sql.break_log();
            let mut cluster: Cluster = meta::get(tx, settings::NAME)?.unwrap_or_default();
            raise(&mut cluster);
            meta::set(tx, settings::NAME, &Cluster { superseded: None, take_over: false, ..cluster })?;
            let safeguards = Safeguards { deletes_held: None, is_old_copy: false, ..get(tx)? };
            meta::set(tx, SAFEGUARDS, &safeguards)?;
            distrust(tx)
        })
        .await
    }

    pub async fn quarantined(&self) -> Result<Usage> {
        let sums = "SELECT CAST(SUM(size) AS BIGINT), COUNT(*) FROM quarantine";
        self.read(move |tx| Ok(tx.first(sums, &[], Usage::read)?.unwrap_or_default())).await
    }

    /// Makes quarantined blocks ordinary orphans, which the next sweep removes.
    pub async fn release_quarantine(&self) -> Result<()> {
        self.write(Effect::Pool, |tx| {
            tx.execute("DELETE FROM quarantine", &[])?;
            let safeguards = Safeguards { quarantine_before: Timestamp(0), ..get(tx)? };
            meta::set(tx, SAFEGUARDS, &safeguards)
        })
        .await
    }

    /// At a start: notices a long absence, and a SQLite file that is a copy. The original may have gone on for a
    /// moment that the nodes were never told of.
    pub(crate) async fn resume(&self) -> Result<()> {
        let file = self.shared.file.clone();
        let home = blocking(move || {
            let Some(file) = file.map(std::fs::metadata).transpose()? else { return Ok(None) };
            Ok(Some((file.ino(), file.created().map(Timestamp::from).unwrap_or_default())))
        });
        let home = home.await?;
        self.write(Effect::Upkeep, move |tx| {
            meta::get(tx, LAST_USED)?.into_iter().for_each(|last| tx.time.resume(last));
            horizon(tx)?;
            let before = meta::get(tx, HOME)?;
            if home.is_none() || before == home {
                return Ok(());
            }
            meta::set(tx, HOME, &home)?;
            before.map_or(Ok(()), |_| distrust(tx))
        })
        .await
    }
}
