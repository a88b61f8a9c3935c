//! The record of the present or last import, and its notes.

use std::collections::BTreeSet;
use std::ops::AddAssign;

use serde::{Deserialize, Serialize};

use crate::catalog::Effect;
use crate::drivers::sql::{Row, Tx, json, values};
use crate::rows::meta;
use crate::rows::namespace::imported::{self, DELETED, DISCARDED};
use crate::{Catalog, Error, Result, Timestamp};

const IMPORT: &str = "import";
const DELETED_AT_ONCE: usize = 1000;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Import {
    /// Tells it from earlier ones.
    pub id: i64,
    pub order: ImportOrder,
    /// `None` once it has ended.
    pub access: Option<ImportAccess>,
    pub is_cancelled: bool,
    pub started: Timestamp,
    pub ended: Option<Timestamp>,
    /// The source's buckets that it goes over, in that order.
    pub buckets: Vec<String>,
    /// The buckets that this import or an earlier one has yet to copy to their end without a failure.
    pub incomplete: BTreeSet<String>,
    /// Whether the bucket that it is at has had a failure.
    pub has_failed: bool,
    /// `None` until the source has been counted.
    pub total: Option<Amount>,
    /// Where it goes on after a restart, and what it had done by then.
    pub position: ImportPosition,
    pub settled: ImportTally,
    /// What it has done, with the work since `position`.
    pub shown: ImportTally,
    pub bytes_per_second: Option<u64>,
    pub seconds_left: Option<u64>,
}

/// What the operator has asked for.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct ImportOrder {
    pub source: String,
    /// Empty for all.
    pub buckets: Vec<String>,
    /// The id of the account that gets them.
    pub owner: String,
    pub dry_run: bool,
    pub quick: bool,
    pub moved: bool,
    pub ignore_etags: bool,
}

/// How the source is reached.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct ImportAccess {
    /// Under the master key.
    pub sealed_credentials: String,
    pub region: String,
    /// As PEM.
    pub ca: Option<String>,
    /// Bytes a second.
    pub rate: Option<u64>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct ImportPosition {
    /// An index into [`Import::buckets`].
    pub bucket: usize,
    /// `None` before the bucket's settings have been copied.
    pub page: Option<PageStart>,
    /// The ledger that has the pages before it.
    pub ledger: i64,
}

/// Where a page of the source's listing starts.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct PageStart {
    /// The greatest key before it.
    pub after: String,
    /// The source's own name for the place: a continuation token, or a key if versions are listed.
    pub marker: Option<String>,
    pub lists_versions: bool,
}

/// Delete markers count as versions.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Amount {
    pub versions: u64,
    pub bytes: u64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct ImportTally {
    /// All that has been dealt with, in whatever way.
    pub done: Amount,
    pub copied: Amount,
    pub present: Amount,
    /// Versions that were present, and have got the source's new metadata, tags or lock.
    pub updated: u64,
    /// Versions that only a second reading could verify.
    pub read_twice: u64,
    /// All notes, and those of them that say that something is missing here.
    pub notes: u64,
    pub failed: u64,
}

impl AddAssign for Amount {
    fn add_assign(&mut self, other: Self) {
        self.versions = self.versions.saturating_add(other.versions);
        self.bytes = self.bytes.saturating_add(other.bytes);
    }
}

impl AddAssign for ImportTally {
    fn add_assign(&mut self, other: Self) {
        self.done += other.done;
        self.copied += other.copied;
        self.present += other.present;
        self.updated += other.updated;
        self.read_twice += other.read_twice;
        self.notes += other.notes;
        self.failed += other.failed;
    }
}

impl Catalog {
    pub async fn last_import(&self) -> Result<Option<Import>> {
        self.value(IMPORT).await
    }

    /// It takes the place of one that is running over the same buckets, since the source may have changed where that
    /// has been already. Any other one is in the way.
    pub async fn begin_import(
        &self,
        order: ImportOrder,
        access: ImportAccess,
        buckets: Vec<String>,
    ) -> Result<Import> {
        self.write(Effect::Change, move |tx| {
            let scope =
                |it: &ImportOrder| (it.source.clone(), it.buckets.clone(), it.owner.clone(), it.dry_run);
            let mut incomplete = match meta::get::<Import>(tx, IMPORT)? {
                Some(last) if last.ended.is_none() && scope(&last.order) != scope(&order) => {
                    return Err(is_running(&last));
                }
                Some(last) => imported::discard(tx, last.id).map(|()| last.incomplete)?,
                None => BTreeSet::new(),
            };
            incomplete.extend(buckets.iter().filter(|_| !order.dry_run).cloned());
            let (id, order, access, buckets) =
                (tx.next_id()?, order.clone(), Some(access.clone()), buckets.clone());
            let import =
                Import { id, order, access, started: tx.now, buckets, incomplete, ..Import::default() };
            meta::set(tx, IMPORT, &import).map(|()| import)
        })
        .await
    }

    /// Changes an import's figures, unless it has ended. Returns the record as it then is.
    pub async fn show_import(
        &self,
        id: i64,
        update: impl Fn(&mut Import) + Send + 'static,
    ) -> Result<Option<Import>> {
        self.write(Effect::Upkeep, move |tx| {
            change(tx, id, |_, import| {
                update(import);
                Ok(())
            })
        })
        .await
    }

    /// Records a piece of work, of which `tally` counts the `notes` too.
    pub async fn advance_import(
        &self,
        id: i64,
        position: ImportPosition,
        tally: ImportTally,
        notes: &[impl Serialize],
    ) -> Result<()> {
        let notes = notes.iter().map(json).collect::<Result<Vec<_>>>()?;
        let advance = move |tx: &mut Tx<'_>, import: &mut Import| {
            for (number, note) in (import.settled.notes + 1..).zip(&notes) {
                let insert = "INSERT INTO import_notes (run, number, note) VALUES (?1, ?2, ?3)";
                tx.send(insert, values![id, number, note])?;
            }
            import.settled += tally;
            import.has_failed |= tally.failed > 0;
            let left = std::mem::replace(&mut import.position, position.clone()).bucket;
            if left != position.bucket && !std::mem::take(&mut import.has_failed) && !import.order.dry_run {
                import.buckets.get(left).map(|name| import.incomplete.remove(name));
            }
            Ok(())
        };
        self.write(Effect::Upkeep, move |tx| change(tx, id, &advance).map(drop)).await
    }

    /// Also drops the source's credentials. `None` if it had ended already.
    pub async fn end_import(&self, id: i64, is_cancelled: bool) -> Result<Option<Import>> {
        let end = move |tx: &mut Tx<'_>, import: &mut Import| {
            (import.ended, import.is_cancelled, import.access) = (Some(tx.now), is_cancelled, None);
            (import.bytes_per_second, import.seconds_left) = (None, None);
            let ImportTally { notes, failed, .. } = import.settled;
            import.shown =
                ImportTally { notes, failed, ..if is_cancelled { import.shown } else { import.settled } };
            import.total = if is_cancelled { import.total } else { Some(import.settled.done) };
            Ok(())
        };
        self.write(Effect::Change, move |tx| change(tx, id, end)).await
    }

    /// The notes after number `after`, with their numbers.
    pub async fn import_notes<T: serde::de::DeserializeOwned + Send + 'static>(
        &self,
        id: i64,
        after: u64,
        limit: usize,
    ) -> Result<Vec<(u64, T)>> {
        let page =
            "SELECT number, note FROM import_notes WHERE run = ?1 AND number > ?2 ORDER BY number LIMIT ?3";
        self.read(move |tx| tx.all(page, values![id, after, limit], |row| Ok((row.take()?, row.json()?))))
            .await
    }

    /// Drops the last import's record and all ledgers. Every object then counts as written here.
    pub async fn forget_imports(&self) -> Result<()> {
        self.write(Effect::Change, |tx| {
            match meta::get::<Import>(tx, IMPORT)? {
                Some(last) if last.ended.is_none() => return Err(is_running(&last)),
                Some(last) => imported::discard(tx, last.id)?,
                None => {}
            }
            for bucket in tx.all("SELECT id FROM buckets", &[], Row::take)? {
                imported::drop_ledger(tx, bucket)?;
            }
            tx.execute("DELETE FROM meta WHERE name LIKE ?1", values![format!("{DELETED}%")])?;
            meta::remove(tx, IMPORT)
        })
        .await
    }

    /// Deletes some rows of the ledgers and notes that were dropped. Returns whether there may be more.
    pub async fn tidy_imports(&self) -> Result<bool> {
        let Some((name, id)) = self.values::<i64>(DISCARDED).await?.pop() else { return Ok(false) };
        self.write(Effect::Upkeep, move |tx| {
            let rows = "DELETE FROM imported WHERE ledger = ?1 AND key IN
                        (SELECT key FROM imported WHERE ledger = ?1 ORDER BY key LIMIT ?2)";
            let notes = "DELETE FROM import_notes WHERE run = ?1 AND number IN
                         (SELECT number FROM import_notes WHERE run = ?1 ORDER BY number LIMIT ?2)";
            let some = values![id, DELETED_AT_ONCE];
            if tx.execute(rows, some)? + tx.execute(notes, some)? == 0 {
                meta::remove(tx, &format!("{DISCARDED}{name}"))?;
            }
            Ok(true)
        })
        .await
    }
}

fn change(
    tx: &mut Tx<'_>,
    id: i64,
    update: impl Fn(&mut Tx<'_>, &mut Import) -> Result<()>,
) -> Result<Option<Import>> {
    let running = meta::get::<Import>(tx, IMPORT)?.filter(|last| last.id == id && last.ended.is_none());
    let Some(mut import) = running else { return Ok(None) };
    update(tx, &mut import)?;
    meta::set(tx, IMPORT, &import).map(|()| Some(import))
}

fn is_running(import: &Import) -> Error {
    Error::Refused(format!(
        "an import from {} is running; wait for it, or end it with `anabranch admin import cancel`",
        import.order.source
    ))
}
