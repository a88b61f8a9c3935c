//! Looks for rot in the catalog itself, and mends small objects from an earlier copy of it.

use std::path::PathBuf;
use std::sync::atomic::Ordering;

use crate::catalog::{Effect, blocking};
use crate::drivers::sql::Row;
use crate::drivers::sqlite::session::Session;
use crate::rows::meta;
use crate::rows::storage::inlines;
use crate::rows::storage::inlines::Inline;
use crate::{Catalog, ContentId, Error, Result};

/// The small objects that the last audit found damaged.
const DAMAGED: &str = "audit/inlines";
/// More are found once these have been dealt with.
const MOST_NAMED: usize = 1000;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Audit {
    /// What is wrong with the catalog as a whole.
    pub damage: Option<String>,
    /// The small objects whose bytes fail their checksum.
    pub inlines: Vec<ContentId>,
}

impl Catalog {
    /// Reads the whole catalog, or a `copy` of it. PostgreSQL is left to check its own pages.
    pub async fn audit(&self, copy: Option<PathBuf>) -> Result<Audit> {
        if let Some(file) = copy.or_else(|| self.shared.file.clone()) {
            return match blocking(move || audit(Session::read_only(&file)?)).await {
                Err(Error::Corrupt(damage)) => Ok(Audit { damage: Some(damage), inlines: Vec::new() }),
                outcome => outcome,
            };
        }
        let (mut audit, mut next) = (Audit::default(), Some(0));
        while let Some(after) = next {
            next = audit.take_in(self.read(move |tx| inlines::page(tx.sql, after)).await?);
        }
        Ok(audit)
    }

    /// Whether an operation has met something unreadable since the last call.
    pub fn has_met_damage(&self) -> bool {
        self.shared.met_damage.swap(false, Ordering::Relaxed)
    }

    /// Takes small objects from an earlier SQLite `copy` of the catalog. Returns those that it has no sound bytes of.
    pub async fn mend(&self, copy: PathBuf, damaged: Vec<ContentId>) -> Result<Vec<ContentId>> {
        let found = blocking(move || {
            let mut copy = Session::read_only(&copy)?;
            damaged.into_iter().map(|id| Ok((id, inlines::find(&mut copy, id)?))).collect::<Result<Vec<_>>>()
        });
        let found = found.await?;
        self.write(Effect::Change, move |tx| {
            let mut left = Vec::new();
            for (id, inline) in &found {
                match inline.as_ref().filter(|inline| inline.is_sound()) {
                    // An update would write nothing if the writer's cache still had the page as it should be.
                    Some(sound) if inlines::remove(tx, *id)? => inlines::insert(tx, *id, &sound.data)?,
                    Some(_) => {}
                    None => left.push(*id),
                }
            }
            Ok(left)
        })
        .await
    }

    pub async fn record_damaged_inlines(&self, damaged: Vec<ContentId>) -> Result<()> {
        self.write(Effect::Upkeep, move |tx| meta::set(tx, DAMAGED, &damaged)).await
    }

    /// Those that were recorded, and have not been deleted since.
    pub async fn damaged_inlines(&self) -> Result<Vec<ContentId>> {
        self.read(|tx| {
            let recorded: Vec<ContentId> = meta::get(tx, DAMAGED)?.unwrap_or_default();
            let found = recorded.into_iter().filter_map(|id| inlines::find(tx.sql, id).transpose());
            found.map(|inline| Ok(inline?.id)).collect()
        })
        .await
    }

    /// Whether rot in the database's pages would go unnoticed, as it does where PostgreSQL keeps no checksums.
    pub async fn lacks_checksums(&self) -> Result<bool> {
        if !self.is_shared() {
            return Ok(false);
        }
        let setting =
            self.read(|tx| tx.first("SELECT current_setting('data_checksums')", &[], Row::take::<String>));
        Ok(setting.await?.is_some_and(|setting| setting == "off"))
    }
}

impl Audit {
    /// Returns where the next page starts, unless this one is past the end.
    fn take_in(&mut self, page: Vec<Inline>) -> Option<ContentId> {
        let damaged = page.iter().filter(|inline| !inline.is_sound()).map(|inline| inline.id);
        self.inlines.extend(damaged.take(MOST_NAMED - self.inlines.len()));
        page.last().map(|last| last.id)
    }
}

fn audit(mut session: Session) -> Result<Audit> {
    let mut audit = Audit { damage: session.damage()?, inlines: Vec::new() };
    let mut next = audit.damage.is_none().then_some(0);
    while let Some(after) = next {
        next = audit.take_in(inlines::page(&mut session, after)?);
    }
    Ok(audit)
}
