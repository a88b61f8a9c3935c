//! Resumable passes over each node's replicas, at managed intervals.

use std::collections::BTreeMap;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use anabranch_catalog::{BlockId, Catalog, Timestamp};
use anabranch_nodes::StoreError;
use anabranch_placement::{Interval, IntervalPolicy};
use async_trait::async_trait;
use futures::future::try_join_all;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::job::{About, Job, Scope, Step};
use crate::pool::member::Member;
use crate::{Engine, Result};

const POLL: Duration = Duration::from_secs(2);

/// A block and a generation.
pub(crate) type Cursor = (BlockId, u64);

/// One kind of pass.
#[async_trait]
pub(crate) trait Walk: Send + 'static {
    const NAME: &'static str;
    const DESCRIPTION: &'static str;

    fn policy(metered: bool) -> IntervalPolicy;

    /// Goes over some replicas after the cursor. The inner error is the node's.
    async fn page(
        engine: &Engine,
        catalog: &Catalog,
        member: &Arc<Member>,
        after: Cursor,
    ) -> Result<Result<Paged, StoreError>>;
}

pub(crate) struct Paged {
    /// `None` at the end.
    pub next: Option<Cursor>,
    pub errors: u32,
    /// The time of one typical operation.
    pub took: Duration,
}

/// Where one kind of pass stands on one node.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Pass {
    /// Set while it is under way.
    pub after: Option<Cursor>,
    pub due: Timestamp,
    pub finished: Option<Timestamp>,
    interval: Interval,
    errors: u32,
    took: Duration,
    /// Asked for while under way, so it runs once more.
    again: bool,
}

pub(crate) struct Passes<W>(PhantomData<W>);

impl<W> Default for Passes<W> {
    fn default() -> Self {
        Self(PhantomData)
    }
}

impl Pass {
    pub async fn all<W: Walk>(catalog: &Catalog) -> Result<BTreeMap<String, Self>> {
        Ok(catalog.values(&format!("{}/", W::NAME)).await?.into_iter().collect())
    }
}

#[async_trait]
impl<W: Walk> Job for Passes<W> {
    fn about(&self) -> About {
        About { name: W::NAME, description: W::DESCRIPTION, scope: Scope::OneGateway }
    }

    async fn step(&mut self, engine: &Engine, catalog: &Catalog) -> Result<Step> {
        let (started, view) = (Instant::now(), engine.0.pool.view());
        let requests = catalog.values::<()>(&format!("request/{}/", W::NAME)).await?;
        let passes = Pass::all::<W>(catalog).await?;
        let each = view.up().map(|member| {
            let node = member.id.to_string();
            advance::<W>(
                engine,
                catalog,
                member,
                passes.get(&node).cloned(),
                requests.iter().any(|(asked, ())| *asked == node),
            )
        });
        let names: Vec<_> = try_join_all(each).await?.into_iter().flatten().collect();
        if names.is_empty() {
            return Ok(Step::idle(POLL));
        }
        // Even an idle disk is left half its time.
        let step = Step::paced(engine, started.elapsed() * 3, format!("Going over {}", names.join(", ")));
        Ok(Step { wait: step.wait.max(started.elapsed()).min(Duration::from_secs(30)), ..step })
    }
}

/// Does one page on a node if its pass is due, and then returns its name.
async fn advance<W: Walk>(
    engine: &Engine,
    catalog: &Catalog,
    member: &Arc<Member>,
    known: Option<Pass>,
    requested: bool,
) -> Result<Option<String>> {
    let (name, now, is_new) = (format!("{}/{}", W::NAME, member.id), engine.now(), known.is_none());
    let mut pass = known.unwrap_or_else(|| {
        let interval = Interval::new(W::policy(member.is_metered()));
        Pass {
            after: None,
            due: now + interval.current(),
            finished: None,
            interval,
            errors: 0,
            took: Duration::ZERO,
            again: false,
        }
    });
    if requested {
        (pass.again, pass.due) = (pass.after.is_some(), now);
    }
    if requested || is_new {
        catalog.remember(&name, pass.clone()).await?;
        catalog.forget(&format!("request/{name}")).await?;
    }
    // A time beyond any interval was set by a clock that was wrong.
    if pass.due > now && pass.due.since(now) <= 2 * W::policy(member.is_metered()).longest {
        return Ok(None);
    }
    let setbacks = &engine.0.board.setbacks;
    if !requested && !setbacks.allow(W::NAME, member) {
        return Ok(None);
    }
    let paged = W::page(engine, catalog, member, pass.after.unwrap_or_default()).await?;
    let Some(paged) = setbacks.note(W::NAME, member, paged) else { return Ok(None) };
    (pass.after, pass.errors) = (paged.next, pass.errors.saturating_add(paged.errors));
    pass.took = (pass.took + paged.took) / 2;
    if pass.after.is_none() {
        let decision = pass.interval.record(std::mem::take(&mut pass.errors), pass.took);
        pass.due =
            engine.now() + if std::mem::take(&mut pass.again) { Duration::ZERO } else { decision.wait };
        pass.finished = Some(engine.now());
        let every = humantime::format_duration(Duration::from_secs(decision.interval.as_secs() / 60 * 60));
        let summary = format!(
            "The {} of node {} found {} faults, and now runs every {every}",
            W::NAME,
            member.name(),
            decision.errors
        );
        engine.decided(W::NAME, summary, decision);
    }
    catalog.remember(&name, pass).await?;
    Ok(Some(member.name()))
}
