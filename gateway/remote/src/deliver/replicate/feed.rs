//! Queues what no change has: versions from before a rule, failures, and what a comparison finds. It goes no faster
//! than the queue is worked off.

use std::time::Duration;

use anabranch_catalog::ReplicationState::Completed;
use anabranch_catalog::{Errand, Finding, Object, WalkKind, failures_of};
use anabranch_engine::Result;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::{Instant, sleep};

use super::copy;
use super::site::{Site, Trouble};
use crate::deliver::shift::POLL;

const PAGE: u64 = 256;
/// Nothing is added to a queue of this length, so that a new change waits behind no more.
const ENOUGH: u64 = 1000;
const ASKED_AT_ONCE: usize = 16;
const FIRST_RETRY: Duration = Duration::from_secs(10);
const LONGEST_RETRY: Duration = Duration::from_mins(15);
/// After a comparison has met with a failure.
const REST: Duration = Duration::from_secs(3);

/// Returns when the shift is over.
pub async fn run(site: &Site, backlog_limit: u64) -> Result<()> {
    let (catalog, room) = (&site.shift.catalog, (backlog_limit / 2).max(1));
    let limit = PAGE.min(room) as usize;
    let (mut pause, mut retried, mut after) = (FIRST_RETRY, Instant::now(), 0);
    loop {
        let standing = catalog.standings(vec![site.bucket]).await?.pop().unwrap_or_default();
        let mut under_way = standing.walks.iter().filter(|walk| walk.ended.is_none()).map(|walk| walk.kind);
        let kind = under_way.clone().find(|kind| *kind == WalkKind::Backfill).or_else(|| under_way.next());
        if standing.failed == 0 {
            (pause, retried, after) = (FIRST_RETRY, Instant::now(), 0);
        }
        if kind.is_none() {
            *site.shift.walk_trouble.lock() = None;
        }
        if standing.waiting >= ENOUGH.min(room) || (kind.is_none() && retried.elapsed() < pause) {
            sleep(POLL).await;
        } else if let Some(kind) = kind {
            if !walk(site, kind, limit).await? {
                return Ok(());
            }
        } else {
            let failures = catalog.entries::<Errand>(failures_of(site.bucket), after, limit).await?;
            match failures.last() {
                Some(last) => after = last.id,
                None => (pause, retried, after) = ((pause * 2).min(LONGEST_RETRY), Instant::now(), 0),
            }
            catalog.retry_failures(site.bucket, failures).await?;
        }
    }
}

/// Does one page. Returns whether the shift goes on.
async fn walk(site: &Site, kind: WalkKind, limit: usize) -> Result<bool> {
    let (shift, began) = (&site.shift, Instant::now());
    let next = shift.catalog.walk_page(site.bucket, kind, limit).await?;
    if !shift.goes_on().await? {
        return Ok(false);
    }
    let Some((walk, page)) = next else { return Ok(true) };
    let found = match kind {
        WalkKind::Backfill => Ok(page.iter().map(|object| (object.clone(), unsent(site, object))).collect()),
        WalkKind::Comparison => compare(site, page).await,
    };
    *shift.walk_trouble.lock() = found.as_ref().err().cloned();
    match found {
        Ok(found) => shift.catalog.advance_walk(walk, found).await?,
        Err(_) => sleep(REST).await,
    }
    // A walk that only reads the catalog would take all of a core.
    if kind == WalkKind::Backfill {
        sleep(began.elapsed()).await;
    }
    Ok(true)
}

fn unsent(site: &Site, object: &Object) -> Option<Finding> {
    site.rules.awaits(object).then_some(Finding::Unsent)
}

async fn compare(site: &Site, page: Vec<Object>) -> Result<Vec<(Object, Option<Finding>)>, String> {
    let one = |object: Object| async move {
        let is_wanted =
            site.rules.rule_for(&object).is_some() && site.rules.state_of(&object) == Some(Completed);
        let finding = match site.rules.copy_of(&object).filter(|_| is_wanted) {
            Some(version) => {
                copy::compare(site, &object, version).await.map_err(|failure| failure.to_string())?
            }
            None => unsent(site, &object),
        };
        Ok::<_, String>((object, finding))
    };
    let found = stream::iter(page).map(one).buffered(ASKED_AT_ONCE).try_collect().await?;
    // A HEAD does not tell a missing bucket from a missing version.
    match site.examine().await {
        Err(Trouble::Unfit(reason)) => Err(reason),
        _ => Ok(found),
    }
}
