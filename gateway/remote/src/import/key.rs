//! Brings one key's history here, oldest version first.

use anabranch_catalog as catalog;
use anabranch_catalog::{Amount, Object, Refreshed, Slot};
use anabranch_engine::{Error, Result};
use anabranch_s3::foreign::check_key;

use super::context::{Outcome, Scope, Trouble};
use super::note::NoteKind::{Failed, Kept};
use super::plan::{Action, Plan, WRITTEN_HERE, plan};
use super::transfer::{self, Version};
use crate::client::listing::Listed;

pub async fn bring(scope: &Scope, key: &str, history: &[Listed]) -> Result<Outcome> {
    let (ledger, here) = scope.run.catalog.imported_key(scope.books(), key.into()).await?;
    let Plan { actions, mut ranks, mut current } =
        plan(history, &ledger, &here, scope.destination.bucket.settings.versioning);
    let (mut outcome, mut skipped) = (Outcome::default(), 0);
    for (listed, action) in history.iter().zip(actions) {
        let mut version = Version { scope, key, listed: listed.clone(), outcome: Outcome::default() };
        let result = match action {
            Action::Copy { below } => {
                let above = ranks.range(..below.unwrap_or(i64::MAX)).next_back().copied().unwrap_or(0);
                let copy = copy(&mut version, Slot { above, below, skipped }).await;
                skipped = if copy.is_ok() { 0 } else { skipped + 1 };
                current.take_if(|_| matches!(&copy, Ok(Some(copy)) if copy.superseded.is_none()));
                copy.map(|copy| ranks.extend(copy.as_ref().map(Object::rank)))
            }
            Action::Present { copy, is_partial } => {
                skipped = 0;
                if listed.is_latest {
                    note_if_hidden(&mut version, copy, current);
                }
                look_after(&mut version, copy, is_partial).await
            }
            Action::Twin(twin) => {
                skipped = 0;
                adopt(&mut version, twin).await
            }
            Action::Keep(reason) => {
                version.note(Kept, reason);
                Ok(())
            }
            Action::Fail(reason) => Err(Trouble::Own(reason.into())),
        };
        if let Err(trouble) = result {
            let reason = scope.run.excuse(trouble, scope.name()).await?;
            let is_stale = listed.is_latest && history.len() > 1 && skipped > 0;
            let stale = if is_stale { ". An older version may be the current one here" } else { "" };
            version.note(Failed, format!("{reason}{stale}"));
        }
        version.outcome.tally.done += amount(listed);
        *scope.run.shown.lock() += version.outcome.tally;
        outcome.add(version.outcome);
    }
    Ok(outcome)
}

/// `None` if nothing was stored, and nothing need be.
async fn copy(version: &mut Version<'_>, slot: Slot) -> Result<Option<Object>, Trouble> {
    if version.key.is_empty() || check_key(version.key).is_err() {
        return Err(Trouble::Own("its key is empty or too long".into()));
    }
    if version.scope.run.order.dry_run {
        version.outcome.tally.copied += amount(&version.listed);
        return Ok(None);
    }
    match transfer::transfer(version, slot).await {
        Ok(copy) => {
            version.outcome.tally.copied += amount(&version.listed);
            if version.listed.is_latest && copy.superseded.is_some() {
                version.note(Kept, "it was copied, but what has been written here stays the current version");
            }
            Ok(Some(copy))
        }
        Err(Trouble::Here(Error::Catalog(catalog::Error::PreconditionFailed))) => {
            version.note(Kept, WRITTEN_HERE);
            Ok(None)
        }
        // `Overtaken` means that an earlier try has landed late. The page is then planned anew.
        Err(trouble) => Err(trouble),
    }
}

async fn adopt(version: &mut Version<'_>, twin: &Object) -> Result<(), Trouble> {
    let Scope { run, .. } = version.scope;
    if !run.order.dry_run {
        run.catalog
            .adopt_version(version.scope.books(), version.listed.version.clone(), twin.clone())
            .await?;
    }
    look_after(version, twin, false).await
}

/// For the copy of the source's current version, which a client's write here may hide without further words.
fn note_if_hidden(version: &mut Version<'_>, copy: &Object, current: Option<(&Object, bool)>) {
    match current.filter(|(current, _)| current.content != copy.content) {
        Some((_, true)) if !copy.delete_marker => version.note(Kept, "a lifecycle rule has expired it here"),
        Some((newer, false)) if !(newer.delete_marker && copy.delete_marker) => {
            let reason = "it is current again at the source, where what came after it has been removed. The import \
                          deletes nothing, so to follow that, delete here the version";
            version.note(Failed, format!("{reason} {}", newer.version));
        }
        _ => {}
    }
}

async fn look_after(version: &mut Version<'_>, copy: &Object, is_partial: bool) -> Result<(), Trouble> {
    let (scope, run) = (version.scope, &version.scope.run);
    if scope.pool_has_losses && run.catalog.has_lost_bytes(copy).await? {
        if !run.order.dry_run {
            transfer::mend(version, copy).await?;
        }
        version.outcome.tally.copied += amount(&version.listed);
    } else {
        version.outcome.tally.present += amount(&version.listed);
    }
    if copy.delete_marker || (run.order.quick && !is_partial) {
        return Ok(());
    }
    refresh(version, copy, is_partial).await
}

async fn refresh(version: &mut Version<'_>, copy: &Object, is_partial: bool) -> Result<(), Trouble> {
    let (scope, run) = (version.scope, &version.scope.run);
    let Some(wanted) = transfer::attributes_now(version).await? else { return Ok(()) };
    // Some servers give a version a new time with a new lock.
    let modified = version.listed.modified;
    let is_same =
        wanted.changeable() == copy.attributes.changeable() && modified.0 / 1000 == copy.modified.0 / 1000;
    if is_same && !is_partial {
        return Ok(());
    }
    let source = version.listed.version.clone();
    let refreshed = match run.order.dry_run {
        true => Refreshed::Updated,
        false => run.catalog.refresh_version(scope.books(), source, copy.clone(), (modified, wanted)).await?,
    };
    match refreshed {
        Refreshed::Updated => version.outcome.tally.updated += 1,
        Refreshed::ChangedHere => {
            version.note(Kept, "its metadata, tags or lock differ, and those here are kept")
        }
        Refreshed::LockKept => version.note(Kept, "its lock has been weakened at the source, and stays here"),
    }
    Ok(())
}

fn amount(listed: &Listed) -> Amount {
    Amount { versions: 1, bytes: listed.size }
}
