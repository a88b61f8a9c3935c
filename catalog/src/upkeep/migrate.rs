//! Numbered migrations, and the copy that is kept before them.

use std::time::Duration;

use crate::catalog::{Effect, blocking};
use crate::drivers::format::{FORMAT, format};
use crate::drivers::sql::{Row, Tx, values};
use crate::drivers::sqlite;
use crate::rows::meta;
use crate::rows::storage::inlines;
use crate::{Catalog, Error, Result, Timestamp};

/// Append only: a released migration never changes.
const MIGRATIONS: [Migration; FORMAT as usize] = [
    Migration { script: include_str!("../../migrations/001.sql"), backfill: None },
    Migration { script: include_str!("../../migrations/002.sql"), backfill: Some(inlines::backfill) },
    Migration { script: include_str!("../../migrations/003.sql"), backfill: None },
    Migration { script: include_str!("../../migrations/004.sql"), backfill: None },
    Migration { script: include_str!("../../migrations/005.sql"), backfill: None },
    Migration { script: include_str!("../../migrations/006.sql"), backfill: None },
];
/// Holds where the last migration's backfill goes on, until it is done.
const BACKFILL: &str = "backfill";
/// Holds the format of the last copy, so that a migration that is taken up again makes no second one.
const MIGRATING: &str = "migrating";
/// A gateway that has given no sign of life for this long has stopped.
const SILENCE: Duration = Duration::from_secs(8);

struct Migration {
    script: &'static str,
    backfill: Option<Backfill>,
}

/// Does one batch after a cursor, which starts at 0, and gives the next cursor unless that was the last. Each batch
/// is a transaction of its own, and all are done before the next migration.
type Backfill = fn(&mut Tx<'_>, i64) -> Result<Option<i64>>;

enum Stage {
    Done,
    /// The catalog has this format, and a step is to follow.
    At(i64),
    /// Gateways of the first release are running, which would not notice a migration.
    InUse,
}

impl Catalog {
    pub(crate) async fn migrate(&self) -> Result<()> {
        if let Some(file) = self.shared.file.clone()
            && let Some(format) = self.write(Effect::Migration, needs_copy).await?
        {
            blocking(move || sqlite::keep_copy(&file, format)).await?;
        }
        let (is_shared, mut waited, mut logged) = (self.is_shared(), Duration::ZERO, 0);
        loop {
            match self.write(Effect::Migration, move |tx| step(tx, is_shared)).await? {
                Stage::Done => {
                    return self.write(Effect::Migration, |tx| tx.sql.start_tally(FORMAT, false)).await;
                }
                Stage::At(format) if std::mem::replace(&mut logged, format) == format => {}
                Stage::At(format) => tracing::debug!(format, "the catalog is being migrated"),
                Stage::InUse if waited > SILENCE => {
                    return Err(Error::Refused(
                        "gateways of an earlier release are using it; stop them all, then start this one"
                            .into(),
                    ));
                }
                Stage::InUse => {
                    waited += SILENCE / 8;
                    tokio::time::sleep(SILENCE / 8).await;
                }
            }
        }
    }
}

/// The catalog's format, if it is about to be migrated and holds anything.
fn needs_copy(tx: &mut Tx<'_>) -> Result<Option<i64>> {
    let applied = format(tx.sql)?;
    let is_due = (1..FORMAT).contains(&applied) && meta::get::<i64>(tx, MIGRATING)?.is_none();
    Ok(is_due.then_some(applied))
}

/// Runs one batch of a backfill, or one script.
fn step(tx: &mut Tx<'_>, is_shared: bool) -> Result<Stage> {
    if format(tx.sql)? == FORMAT && meta::get::<i64>(tx, MIGRATING)?.is_none() {
        return Ok(Stage::Done);
    }
    tx.sql.exclude_writers()?;
    let applied = format(tx.sql)?;
    if applied == 0 {
        // With no rows there is nothing to copy or to fill.
        (1..=FORMAT).try_for_each(|number| apply(tx, number))?;
        return Ok(Stage::Done);
    }
    if let Some(cursor) = meta::get(tx, BACKFILL)? {
        let backfill = MIGRATIONS[applied as usize - 1].backfill;
        match backfill.map_or(Ok(None), |backfill| backfill(tx, cursor))? {
            Some(next) => meta::set(tx, BACKFILL, &next)?,
            None => meta::remove(tx, BACKFILL)?,
        }
        return Ok(Stage::At(applied));
    }
    if applied == FORMAT {
        return meta::remove(tx, MIGRATING).map(|()| Stage::Done);
    }
    if needs_copy(tx)?.is_some() {
        if is_shared && applied == 1 && has_gateways(tx)? {
            return Ok(Stage::InUse);
        }
        tracing::info!("migrating the catalog from format {applied} to {FORMAT}; a copy of it is kept");
        if is_shared {
            copy_tables(tx, applied)?;
        }
        meta::set(tx, MIGRATING, &applied)?;
    }
    apply(tx, applied + 1)?;
    meta::set(tx, BACKFILL, &0).map(|()| Stage::At(applied + 1))
}

fn apply(tx: &mut Tx<'_>, number: i64) -> Result<()> {
    tx.sql.script(MIGRATIONS[number as usize - 1].script)?;
    tx.execute("INSERT INTO migrations (number) VALUES (?1)", values![number]).map(drop)
}

fn has_gateways(tx: &mut Tx<'_>) -> Result<bool> {
    let seen = tx.all("SELECT value FROM meta WHERE name LIKE 'gateway/%'", &[], Row::json::<Timestamp>)?;
    Ok(seen.iter().any(|seen| tx.now.0.abs_diff(seen.0) <= SILENCE.as_millis() as u64))
}

/// Copies each table that the migrations so far have made to `formatN_TABLE`, in PostgreSQL.
fn copy_tables(tx: &mut Tx<'_>, format: i64) -> Result<()> {
    let scripts = MIGRATIONS[..format as usize].iter().flat_map(|migration| migration.script.lines());
    for table in scripts.filter_map(|line| line.strip_prefix("CREATE TABLE ")?.split(' ').next()) {
        let copy = format!("format{format}_{table}");
        tx.sql.script(&format!("DROP TABLE IF EXISTS {copy}; CREATE TABLE {copy} AS TABLE {table}"))?;
    }
    Ok(())
}
