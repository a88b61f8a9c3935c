//! Resumable passes over each node's replicas, at managed intervals. Each node goes at its own pace.

use std::collections::BTreeMap;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use anabranch_catalog::{BlockId, Catalog, NodeId, Timestamp};
use anabranch_nodes::StoreError;
use anabranch_placement::{Interval, IntervalPolicy};
use async_trait::async_trait;
use futures::future::try_join_all;
use serde::{Deserialize, Serialize};
use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout};

use super::job::{About, Job, Scope, Step};
use crate::pool::member::Member;
use crate::state::progress::ProgressUnit;
use crate::{Engine, Result};

const POLL: Duration = Duration::from_secs(2);
const LONGEST_REST: Duration = Duration::from_secs(30);

/// A block and a generation.
pub(crate) type Cursor = (BlockId, u64);

/// One kind of pass.
#[async_trait]
pub(crate) trait Walk: Send + 'static {
    const NAME: &'static str;
    const DESCRIPTION: &'static str;
    /// What its time depends on: the bytes that a node holds, or the replicas.
    const UNIT: ProgressUnit;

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
    /// How much it went over, in the walk's unit.
    pub covered: u64,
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
    /// Of the pass that is under way, or else of the last. `None` if a release that kept none has worked on it.
    pub tally: Option<Tally>,
    interval: Interval,
    errors: u32,
    took: Duration,
    /// Asked for while under way, so it runs once more.
    again: bool,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Tally {
    pub began: Timestamp,
    pub covered: u64,
}

pub(crate) struct Passes<W> {
    /// The task of each node that is being gone over. While it lives, nothing else writes that node's [`Pass`].
    walks: BTreeMap<NodeId, JoinHandle<Option<()>>>,
    kind: PhantomData<W>,
}

impl<W> Default for Passes<W> {
    fn default() -> Self {
        Self { walks: BTreeMap::new(), kind: PhantomData }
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
        // Before the passes are read, so that all which an ended walk has saved is seen.
        self.walks.retain(|_, walk| !walk.is_finished());
        let view = engine.0.pool.view();
        let requests = catalog.values::<()>(&format!("request/{}/", W::NAME)).await?;
        let passes = Pass::all::<W>(catalog).await?;
        // A request for a node that is being gone over waits for the end of that.
        let waiting = view.up().filter(|member| !self.walks.contains_key(&member.id));
        let each = waiting.map(|member| {
            let node = member.id.to_string();
            let requested = requests.iter().any(|(asked, ())| *asked == node);
            due::<W>(engine, catalog, member, passes.get(&node).cloned(), requested)
        });
        for (member, pass) in try_join_all(each).await?.into_iter().flatten() {
            let (node, walk) = (member.id, walk::<W>(engine.clone(), catalog.clone(), member, pass));
            let walk = engine.0.stopping.clone().run_until_cancelled_owned(walk);
            self.walks.insert(node, engine.0.followups.spawn(walk));
        }
        let names: Vec<_> = self.walks.keys().map(|node| view.name_of(*node)).collect();
        let doing = (!names.is_empty()).then(|| format!("Going over {}", names.join(", ")));
        Ok(Step { wait: POLL, doing })
    }
}

/// Takes up a request, and returns the node's pass if it should go on now.
async fn due<W: Walk>(
    engine: &Engine,
    catalog: &Catalog,
    member: &Arc<Member>,
    known: Option<Pass>,
    requested: bool,
) -> Result<Option<(Arc<Member>, Pass)>> {
    let (name, now, is_new) = (format!("{}/{}", W::NAME, member.id), engine.now(), known.is_none());
    let mut pass = known.unwrap_or_else(|| {
        let interval = Interval::new(W::policy(member.is_metered()));
        Pass {
            after: None,
            due: now + interval.current(),
            finished: None,
            tally: None,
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
    Ok((requested || engine.0.board.setbacks.allow(W::NAME, member)).then(|| (member.clone(), pass)))
}

/// Goes over one node, a page and a rest at a time, until its pass ends or fails, or may not go on.
async fn walk<W: Walk>(engine: Engine, catalog: Catalog, member: Arc<Member>, mut pass: Pass) {
    let board = &engine.0.board;
    while !engine.is_paused(W::NAME)
        && board.lead.lock().is_some()
        && catalog.halted().is_none()
        && engine.0.pool.view().up().any(|up| up.id == member.id)
    {
        let (started, woken) = (Instant::now(), board.wake.notified());
        match advance::<W>(&engine, &catalog, &member, &mut pass).await {
            Ok(true) => {}
            Ok(false) => return,
            Err(error) => {
                if board.setbacks.reason(W::NAME, &member).is_none() {
                    let (job, node) = (W::NAME, member.name());
                    tracing::warn!(job, node, %error, "a background job failed, and will try again");
                }
                board.setbacks.note::<()>(W::NAME, &member, Err(error));
                return;
            }
        }
        // Even an idle disk is left half its time.
        let rest = started.elapsed() * if engine.is_busy() { 9 } else { 1 };
        let _ = timeout(rest.min(LONGEST_REST), woken).await;
    }
}

/// Does one page, and returns whether the next may follow.
async fn advance<W: Walk>(
    engine: &Engine,
    catalog: &Catalog,
    member: &Arc<Member>,
    pass: &mut Pass,
) -> Result<bool> {
    if pass.after.is_none() {
        pass.tally = Some(Tally { began: engine.now(), covered: 0 });
    }
    let paged = W::page(engine, catalog, member, pass.after.unwrap_or_default()).await?;
    let Some(paged) = engine.0.board.setbacks.note(W::NAME, member, paged) else { return Ok(false) };
    (pass.after, pass.errors) = (paged.next, pass.errors.saturating_add(paged.errors));
    if let Some(tally) = &mut pass.tally {
        tally.covered = tally.covered.saturating_add(paged.covered);
    }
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
    catalog.remember(&format!("{}/{}", W::NAME, member.id), pass.clone()).await?;
    Ok(pass.after.is_some())
}
