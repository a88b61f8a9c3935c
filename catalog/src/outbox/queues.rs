//! Reading the outbox's queues, taking entries off them, and keeping them within their limits.

use std::collections::{BTreeMap, BTreeSet};

use serde::de::{DeserializeOwned, IgnoredAny};

use crate::catalog::Effect;
use crate::drivers::sql::{Row, Tx, values};
use crate::rows::meta;
use crate::rows::namespace::buckets;
use crate::rows::outbox::entries::{self, failures_of};
use crate::rows::outbox::{targets, walks};
use crate::rows::totals::Total;
use crate::{
    Bucket, Catalog, Entry, QueueId, Remedy, Replication, Result, Target, TargetKind, Timestamp, Usage, Walk,
    WalkKind,
};

const TRIMMED_AT_ONCE: u64 = 1_000;
/// For a bucket whose site is not defined.
pub const DEFAULT_BACKLOG_LIMIT: u64 = 1_000_000;
/// With a queue's id, the value that says why it is stuck.
const TROUBLE: &str = "queue-trouble/";

/// Where a queue's entries go.
#[derive(Debug, Clone, PartialEq)]
pub struct Queue {
    pub id: QueueId,
    /// `None` for a bucket whose site is not defined.
    pub target: Option<Target>,
    /// `None` for a webhook.
    pub source: Option<Source>,
}

/// A bucket that is replicated.
#[derive(Debug, Clone, PartialEq)]
pub struct Source {
    pub name: String,
    pub owner: String,
    pub rules: Replication,
}

/// How a queue stands.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Standing {
    pub waiting: u64,
    /// When the first of them was queued.
    pub since: Option<Timestamp>,
    pub delivered: Usage,
    pub dropped: u64,
    pub failed: u64,
    pub trouble: Option<String>,
    pub walks: Vec<Walk>,
}

impl Catalog {
    /// Those with entries, failures or a walk under way. `None` if there is neither a target nor anything for one.
    pub async fn busy_queues(&self) -> Result<Option<Vec<Queue>>> {
        self.read(|tx| {
            let (targets, waiting, walks) = (targets::all(tx)?, waiting(tx)?, walks::all(tx)?);
            let walking = walks.iter().filter(|walk| walk.ended.is_none()).map(|walk| walk.bucket);
            let mut queues = Vec::new();
            for id in waiting.keys().map(|id| id.abs()).chain(walking).collect::<BTreeSet<_>>() {
                queues.extend(queue(tx, &targets, id)?);
            }
            Ok(Some(queues).filter(|queues| !queues.is_empty() || !targets.is_empty()))
        })
        .await
    }

    pub async fn queue(&self, id: QueueId) -> Result<Option<Queue>> {
        self.read(move |tx| {
            let targets = targets::all(tx)?;
            queue(tx, &targets, id)
        })
        .await
    }

    /// Of each of these queues.
    pub async fn standings(&self, ids: Vec<QueueId>) -> Result<Vec<Standing>> {
        if ids.is_empty() {
            return Ok(Vec::new());
        }
        self.read(move |tx| {
            let (waiting, walks) = (waiting(tx)?, walks::all(tx)?);
            let (delivered, dropped) = (Total::Delivered.all(tx)?, Total::Dropped.all(tx)?);
            let each = ids.iter().map(|id| {
                let count = |id| waiting.get(&id).copied().unwrap_or(0);
                let (walks, failed): (Vec<_>, _) = (
                    walks.iter().filter(|walk| walk.bucket == *id).cloned().collect(),
                    count(failures_of(*id)),
                );
                let has_work = count(*id) + failed > 0 || walks.iter().any(|walk| walk.ended.is_none());
                let first =
                    if count(*id) > 0 { entries::page::<IgnoredAny>(tx, *id, 0, 1)?.pop() } else { None };
                Ok(Standing {
                    waiting: count(*id),
                    since: first.map(|entry| entry.queued),
                    delivered: delivered.get(id).copied().unwrap_or_default(),
                    dropped: dropped.get(id).map_or(0, |dropped| dropped.items),
                    failed,
                    trouble: if has_work { meta::get(tx, &format!("{TROUBLE}{id}"))? } else { None },
                    walks,
                })
            });
            each.collect()
        })
        .await
    }

    /// Only the head of a queue is sure to have no gap: an entry with a lower id may be committed later.
    pub async fn entries<T>(&self, queue: QueueId, after: i64, limit: usize) -> Result<Vec<Entry<T>>>
    where
        T: DeserializeOwned + Send + 'static,
    {
        self.read(move |tx| entries::page(tx, queue, after, limit)).await
    }

    /// With `are_events`, they count as delivered.
    pub async fn finish_entries(&self, queue: QueueId, ids: Vec<i64>, are_events: bool) -> Result<()> {
        self.write_items(Effect::Upkeep, ids.len(), move |tx| {
            let removed = entries::remove(tx, queue, &ids)?;
            Total::Delivered.add(tx, queue, 0, if are_events { removed as i64 } else { 0 });
            Ok(())
        })
        .await
    }

    /// Says, to every gateway, why a queue is stuck or that it is not.
    pub async fn set_trouble(&self, queue: QueueId, trouble: Option<String>) -> Result<()> {
        let name = format!("{TROUBLE}{queue}");
        match trouble {
            Some(trouble) => self.remember(&name, trouble).await,
            None => self.forget(&name).await,
        }
    }

    pub async fn trouble(&self, queue: QueueId) -> Result<Option<String>> {
        self.value(&format!("{TROUBLE}{queue}")).await
    }

    /// Drops some of the oldest entries of each queue that is over its limit, or that nothing has any more. A webhook's
    /// are counted. A bucket loses nothing, since it is walked again. Returns how many went of each
    /// queue, with its name if it is a webhook's.
    pub async fn trim_outbox(&self) -> Result<Vec<(Option<String>, u64)>> {
        if self.read(excesses).await?.is_empty() {
            return Ok(Vec::new());
        }
        self.write(Effect::Upkeep, |tx| {
            let mut trimmed = Vec::new();
            for (queue, excess, owner) in excesses(tx)? {
                let first = "SELECT id FROM outbox WHERE queue = ?1 ORDER BY id LIMIT ?2";
                let ids = tx.all(first, values![queue, excess.min(TRIMMED_AT_ONCE)], Row::take)?;
                let removed = entries::remove(tx, queue, &ids)?;
                let webhook = match owner {
                    Some(Queue { source: Some(_), .. }) => {
                        walks::begin(tx, queue, WalkKind::Backfill, Remedy::Add).map(|()| None)?
                    }
                    Some(Queue { target, .. }) => {
                        Total::Dropped.add(tx, queue, 0, removed as i64);
                        target.map(|target| target.name)
                    }
                    None => meta::remove(tx, &format!("{TROUBLE}{queue}")).map(|()| None)?,
                };
                trimmed.push((webhook, removed));
            }
            Ok(trimmed)
        })
        .await
    }
}

fn queue(tx: &mut Tx<'_>, targets: &[Target], id: QueueId) -> Result<Option<Queue>> {
    if let Some(webhook) = targets.iter().find(|target| target.id == id) {
        return Ok(Some(Queue { id, target: Some(webhook.clone()), source: None }));
    }
    let one = "SELECT id, name, owner, created, settings FROM buckets WHERE id = ?1";
    Ok(tx.first(one, values![id], buckets::read)?.and_then(|Bucket { name, owner, settings, .. }| {
        let site = targets.iter().find(|it| it.kind == TargetKind::Site && it.is_named_in(&settings));
        Some(Queue {
            id,
            target: site.cloned(),
            source: Some(Source { name, owner, rules: settings.replication.clone()? }),
        })
    }))
}

fn waiting(tx: &mut Tx<'_>) -> Result<BTreeMap<QueueId, u64>> {
    let all = Total::Waiting.all(tx)?.into_iter();
    Ok(all.map(|(queue, usage)| (queue, usage.items)).filter(|(_, count)| *count > 0).collect())
}

fn excesses(tx: &mut Tx<'_>) -> Result<Vec<(QueueId, u64, Option<Queue>)>> {
    let (waiting, mut excesses) = (waiting(tx)?, Vec::new());
    let targets = if waiting.is_empty() { Vec::new() } else { targets::all(tx)? };
    for (queue, count) in waiting {
        let owner = self::queue(tx, &targets, queue.abs())?;
        let limit = match &owner {
            None => 0,
            // A version is among the failures at most once.
            Some(_) if queue < 0 => u64::MAX,
            Some(Queue { target, .. }) => {
                target.as_ref().map_or(DEFAULT_BACKLOG_LIMIT, |target| target.backlog_limit)
            }
        };
        excesses.extend((count > limit).then(|| (queue, count - limit, owner)));
    }
    Ok(excesses)
}
