//! Goes over the source's buckets page by page, and records each finished page, so that a restart goes on from there.

use std::sync::Arc;

use anabranch_catalog::{Amount, Import, ImportPosition, PageStart};
use anabranch_engine::Result;
use anabranch_s3::foreign::is_bucket_name;
use futures::{StreamExt, TryStreamExt};
use tokio::task::JoinSet;

use super::context::{Outcome, Run, Scope, Trouble};
use super::note::NoteKind::{Failed, Kept};
use super::{key, merge, settings};
use crate::client::listing::{Listed, Page};

/// The next page is begun while the last large objects of one are on their way.
const PAGES_AT_ONCE: usize = 3;
const LEDGER_PAGE: usize = 1000;
/// Of the copies within one page's range whose originals are gone.
const MOST_GONE_NOTED: usize = 10_000;
/// An object takes a further place for each so many bytes, up to the most.
const BYTES_A_PLACE: u64 = 1 << 20;
const MOST_PLACES: u64 = 8;

/// What the buckets hold. `None` if the source is away.
pub async fn count(run: &Run, buckets: &[String]) -> Option<Amount> {
    let mut total = Amount::default();
    for bucket in buckets {
        let counted = async {
            let lists_versions = run.client.versioning(bucket).await?.state().has_history();
            let mut pages = run.client.pages(bucket, PageStart { lists_versions, ..PageStart::default() });
            while let Some(page) = pages.try_next().await? {
                page.keys
                    .values()
                    .flatten()
                    .for_each(|listed| total += Amount { versions: 1, bytes: listed.size });
            }
            Ok::<_, crate::client::failure::Failure>(())
        };
        if counted.await.is_err_and(|failure| failure.is_passing()) {
            return None;
        }
    }
    Some(total)
}

pub async fn copy(run: &Arc<Run>, import: &Import) -> Result<()> {
    if import.position == ImportPosition::default()
        && import.settled.notes == 0
        && run.order.buckets.is_empty()
    {
        let mut gone = run.catalog.buckets_from(&run.order.source).await?;
        gone.retain(|name| !import.buckets.contains(name));
        let reason = "the source no longer has this bucket, which stays here with its objects and its policy";
        let outcome: Outcome = gone.iter().map(|name| Kept.of_bucket(name, reason)).collect();
        run.catalog
            .advance_import(import.id, ImportPosition::default(), outcome.tally, &outcome.notes)
            .await?;
    }
    let mut resumed = import.position.page.clone();
    for (index, name) in import.buckets.iter().enumerate().skip(import.position.bucket) {
        let record = async |ledger, page: Option<PageStart>, outcome: Outcome| {
            let position = ImportPosition { bucket: index + usize::from(page.is_none()), page, ledger };
            run.catalog.advance_import(import.id, position, outcome.tally, &outcome.notes).await
        };
        let resumed = resumed.take();
        let bucket = async {
            let Some((scope, notes)) = open(run, name).await? else {
                let reason = "its copy has been deleted here; to have it again, name it with --bucket";
                return Ok(record(0, None, Outcome::from_iter([Kept.of_bucket(name, reason)])).await?);
            };
            let ledger = scope.books().ledger;
            // The earlier pages are gone if the bucket has been deleted, and incomplete if it has got versions since.
            let is_valid = |start: &PageStart| {
                ledger == import.position.ledger && start.lists_versions == scope.is_versioned
            };
            let start = match resumed.filter(is_valid) {
                Some(start) => start,
                None => {
                    let first = PageStart { lists_versions: scope.is_versioned, ..PageStart::default() };
                    record(ledger, Some(first.clone()), notes).await?;
                    first
                }
            };
            let pages = run.client.pages(name, start).err_into::<Trouble>();
            let mut pages =
                pages.map_ok(move |page| copy_page(scope.clone(), page)).try_buffered(PAGES_AT_ONCE).boxed();
            while let Some((next, outcome)) = pages.try_next().await? {
                record(ledger, next, outcome).await?;
            }
            Ok(())
        };
        if let Err(trouble) = bucket.await {
            let reason =
                format!("the bucket was not copied, or not to its end: {}", run.excuse(trouble, name).await?);
            record(0, None, Outcome::from_iter([Failed.of_bucket(name, reason)])).await?;
        }
    }
    Ok(())
}

/// Makes the bucket here, and gives it the source's settings. `None` if it has been deleted here.
async fn open(run: &Arc<Run>, name: &str) -> Result<Option<(Arc<Scope>, Outcome)>, Trouble> {
    if !is_bucket_name(name) {
        return Err(Trouble::Own("no bucket can have this name here".into()));
    }
    let (source, mut notes) = settings::read(run, name).await?;
    let (is_versioned, has_lock) = (source.settings.versioning.has_history(), source.settings.object_lock);
    let declared = run.declared.iter().find(|spec| spec.name == name).cloned();
    let merge = move |destination: &mut _| merge::merge(destination, &source, declared.as_ref());
    let prepared = run.catalog.prepare_import(name.into(), run.order.clone(), merge).await?;
    let Some((destination, kept)) = prepared else { return Ok(None) };
    notes.extend(kept);
    let pool_has_losses = run.catalog.has_blocks_without_copy().await?;
    let scope = Scope { run: run.clone(), destination, is_versioned, has_lock, pool_has_losses };
    Ok(Some((Arc::new(scope), notes.into_iter().collect())))
}

async fn copy_page(scope: Arc<Scope>, page: Page) -> Result<(Option<PageStart>, Outcome), Trouble> {
    let (mut outcome, mut tasks) = (gone(&scope, &page).await?, JoinSet::new());
    let mut finished = |done: Result<Result<Outcome>, tokio::task::JoinError>| {
        done.map_err(Into::into).flatten().map(|done| outcome.add(done)).map_err(Trouble::Here)
    };
    for (key, history) in page.keys {
        let Ok(places) = scope.run.places.clone().acquire_many_owned(places_for(&scope, &history)).await
        else {
            break;
        };
        let scope = scope.clone();
        tasks.spawn(async move {
            let _places = places;
            key::bring(&scope, &key, &history).await
        });
        std::iter::from_fn(|| tasks.try_join_next()).try_for_each(&mut finished)?;
    }
    while let Some(done) = tasks.join_next().await {
        finished(done)?;
    }
    outcome.notes.sort_by(|a, b| a.key.cmp(&b.key));
    Ok((page.next, outcome))
}

/// Under a low rate limit, many transfers at once would each be so slow that the source hangs up.
fn places_for(scope: &Scope, history: &[Listed]) -> u32 {
    let largest = history.iter().map(|listed| listed.size).max().unwrap_or(0);
    let unit = scope.run.pace.rate().map_or(BYTES_A_PLACE, |rate| BYTES_A_PLACE.min(rate / 8).max(1));
    (1 + largest / unit).min(MOST_PLACES) as u32
}

/// Notes the copies within a page's range that the source no longer has.
async fn gone(scope: &Scope, page: &Page) -> Result<Outcome, Trouble> {
    let (mut outcome, mut after) = (Outcome::default(), (page.after.clone(), None));
    let last = page.next.as_ref().map(|next| next.after.clone());
    loop {
        let copies =
            scope.run.catalog.imported_between(scope.books(), after, last.clone(), LEDGER_PAGE).await?;
        for (key, version) in &copies {
            if page
                .keys
                .get(key)
                .is_some_and(|history| history.iter().any(|listed| listed.version == *version))
            {
                continue;
            }
            if outcome.notes.len() == MOST_GONE_NOTED {
                let reason =
                    format!("from {key} on, more has been deleted at the source than is listed here");
                outcome.note(Kept.of_bucket(scope.name(), reason));
                return Ok(outcome);
            }
            // Not every server lists in the order of the keys, so another page may have it.
            let is_gone = page.keys.contains_key(key)
                || scope
                    .run
                    .client
                    .head(&scope.call(key, version))
                    .await
                    .is_err_and(|it| it.status() == Some(404));
            if is_gone {
                outcome.note(Kept.of_version(
                    scope.name(),
                    key,
                    version,
                    "the source no longer has it, and its copy stays here",
                ));
            }
        }
        match copies.last().filter(|_| copies.len() == LEDGER_PAGE) {
            Some((key, version)) => after = (key.clone(), Some(version.clone())),
            None => return Ok(outcome),
        }
    }
}
