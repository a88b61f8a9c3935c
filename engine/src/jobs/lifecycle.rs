//! Applies the buckets' lifecycle rules: after each midnight UTC, when they fall due, and whenever they change.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use anabranch_catalog::{
    AWS_CLASSES, Bucket, BucketId, Catalog, Encryption, Error as CatalogError, LifecycleRule, Object,
    Progress, Selection, Timestamp, next_midnight,
};
use async_trait::async_trait;
use futures::TryStreamExt;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::job::{About, Job, Scope, Step};
use crate::pool::class::Class;
use crate::write::options::Origin;
use crate::{Engine, Error, Result, WriteOptions};

const POLL: Duration = Duration::from_secs(5);
const PAGE: usize = 256;
/// How soon a pass is repeated in which an object could not be moved.
const RETRY: Duration = Duration::from_secs(3600);

/// Takes the buckets that are due in turn, a page of each, so that a large one holds up no other.
#[derive(Default)]
pub(crate) struct Lifecycle {
    turns: VecDeque<(Bucket, Pass)>,
    looked: Option<Instant>,
    /// Why an object of each bucket could not be moved, as of its last pass.
    failures: BTreeMap<BucketId, String>,
}

/// Where a bucket's pass stands. It is stored after each page.
#[derive(Clone, Serialize, Deserialize)]
struct Pass {
    rules: Vec<LifecycleRule>,
    /// `None` once it is finished.
    progress: Option<Progress>,
    next_due: Timestamp,
    last_turn: Timestamp,
    removed: u64,
    moved: u64,
}

#[async_trait]
impl Job for Lifecycle {
    fn about(&self) -> About {
        About {
            name: "lifecycle",
            description: "Expires objects and moves them between tiers, as the buckets' rules say",
            scope: Scope::OneGateway,
        }
    }

    async fn step(&mut self, engine: &Engine, catalog: &Catalog) -> Result<Step> {
        let started = Instant::now();
        if self.looked.is_none_or(|at| at.elapsed() >= POLL) {
            (self.turns, self.looked) = (due_passes(catalog).await?, Some(started));
            if !self.failures.is_empty() {
                let buckets = catalog.buckets(None).await?;
                self.failures.retain(|id, _| {
                    buckets.iter().any(|it| it.id == *id && !it.settings.lifecycle.is_empty())
                });
            }
        }
        let Some((bucket, mut pass)) = self.turns.pop_front() else { return Ok(Step::idle(POLL)) };
        if pass.progress == Some(Progress::START) {
            self.failures.remove(&bucket.id);
        }
        let failure = match advance(engine, catalog, &bucket, &mut pass).await {
            Err(Error::Catalog(CatalogError::NoSuchBucket)) => return Ok(Step::idle(Duration::ZERO)),
            outcome => outcome?,
        };
        self.failures.extend(failure.map(|error| (bucket.id, format!("in bucket {}, {error}", bucket.name))));
        let doing = format!("Applying the rules of bucket {}", bucket.name);
        if pass.progress.is_some() {
            self.turns.push_back((bucket, pass));
        }
        Ok(Step::paced(engine, started.elapsed().min(POLL), doing))
    }

    fn trouble(&self) -> Option<String> {
        self.failures.values().next().cloned()
    }
}

async fn due_passes(catalog: &Catalog) -> Result<VecDeque<(Bucket, Pass)>> {
    let mut known: BTreeMap<String, Pass> = catalog.values("lifecycle/").await?.into_iter().collect();
    let (now, mut due) = (catalog.settled_now(), Vec::new());
    for bucket in
        catalog.buckets(None).await?.into_iter().filter(|bucket| !bucket.settings.lifecycle.is_empty())
    {
        let rules = &bucket.settings.lifecycle;
        let pass = match known.remove(&bucket.id.to_string()).filter(|pass| pass.rules == *rules) {
            Some(pass) if pass.progress.is_some() => pass,
            // A later time was set by a clock that was wrong.
            Some(pass)
                if pass.next_due > now && pass.next_due <= next_midnight(next_midnight(now) + RETRY) =>
            {
                continue;
            }
            _ => {
                let next_due = next_midnight(now);
                Pass {
                    rules: rules.clone(),
                    progress: Some(Progress::START),
                    next_due,
                    last_turn: Timestamp(0),
                    removed: 0,
                    moved: 0,
                }
            }
        };
        due.push((bucket, pass));
    }
    for gone in known.keys() {
        catalog.forget(&format!("lifecycle/{gone}")).await?;
    }
    due.sort_by_key(|(_, pass)| pass.last_turn);
    Ok(due.into())
}

/// Returns why an object could not be moved, if one could not.
async fn advance(
    engine: &Engine,
    catalog: &Catalog,
    bucket: &Bucket,
    pass: &mut Pass,
) -> Result<Option<Error>> {
    let mut failure = None;
    let aged = catalog.age(bucket.id, pass.progress.take().unwrap_or(Progress::START), PAGE).await?;
    (pass.progress, pass.last_turn, pass.removed) = (aged.next, engine.now(), pass.removed + aged.removed);
    for (object, tier) in aged.moves {
        let key = object.key.clone();
        match transition(engine, catalog, bucket.id, object, tier).await {
            Ok(()) => pass.moved += 1,
            Err(Error::Catalog(CatalogError::PreconditionFailed | CatalogError::NoSuchVersion)) => {}
            Err(error @ Error::Catalog(CatalogError::LeaseLost | CatalogError::NoSuchBucket)) => {
                return Err(error);
            }
            Err(error) => {
                tracing::warn!(bucket = bucket.name, key, %error, "an object could not be moved to its tier");
                pass.next_due = pass.next_due.min(engine.now() + RETRY);
                // Nodes that refuse one object would refuse the rest of the page too.
                if matches!(failure.insert(error), Error::Unavailable(_) | Error::Full) {
                    break;
                }
            }
        }
    }
    let Pass { removed, moved, .. } = *pass;
    if pass.progress.is_none() && removed + moved > 0 {
        let summary = format!(
            "The rules of bucket {} expired {removed} versions or uploads and moved {moved}",
            bucket.name
        );
        engine.decided("lifecycle", summary, ());
    }
    catalog.remember(&format!("lifecycle/{}", bucket.id), pass.clone()).await?;
    Ok(failure)
}

async fn transition(
    engine: &Engine,
    catalog: &Catalog,
    bucket: BucketId,
    object: Object,
    tier: String,
) -> Result<()> {
    if !engine.has_tier(&tier) {
        return match AWS_CLASSES.contains(&tier.as_str()) {
            true => Ok(catalog.relabel(bucket, object, tier).await?),
            false => Err(Error::NoSuchTier(tier)),
        };
    }
    if catalog.transition(bucket, object.clone(), tier.clone(), None).await? {
        return Ok(());
    }
    // A copy shares its blocks and must stay where it is. Under a customer's key, copies share nothing.
    let key = match &object.attributes.encryption {
        Some(Encryption::Managed(wrapped)) => Some(engine.master_key().unwrap(wrapped)?),
        _ => None,
    };
    let found =
        catalog.object(bucket, object.key.clone(), Some(object.version), Selection::All, true).await?;
    let content = found.content.filter(|_| found.object.content == object.content);
    let bytes = engine
        .read_as(Class::BACKGROUND, content.ok_or(CatalogError::PreconditionFailed)?, key.clone())
        .await?;
    let options =
        WriteOptions { size: Some(object.size), tier: Some(tier.clone()), key, ..WriteOptions::default() };
    let staged = engine.write_for(Origin::Background, bytes.err_into(), options).await?;
    staged.commit(|content| catalog.transition(bucket, object, tier, Some(content))).await.map(drop)
}
