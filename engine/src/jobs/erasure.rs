//! Codes blocks that have cooled, codes stripes with deleted members anew, and then drops what that has made needless.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anabranch_catalog::{Block, BlockId, Catalog, NodeId, ReplicaState, Stripe, StripeId, Stripes};
use anabranch_placement::stripe::{Urge, plan, size_class};
use async_trait::async_trait;
use futures::future::try_join_all;
use tokio::time::Instant;

use super::job::{About, Job, Scope, Step};
use crate::erasure::regroup::{ERASURE, Source};
use crate::erasure::standing::unsettled;
use crate::{Engine, Error, Result};

const BLOCKS: usize = 256;
const STRIPES: usize = 64;
/// A step begins no further stripe after this long.
const STEP_TIME: Duration = Duration::from_secs(1);
/// After a round that has found nothing to do, the job rests this many times as long as it took, and at least the time below.
const REST_FACTOR: u32 = 20;
const LEAST_REST: Duration = Duration::from_secs(1);
/// Salvage reads from the nodes, so it is tried less often.
const SALVAGE_REST: Duration = Duration::from_secs(20);

#[derive(Default)]
pub(crate) struct Erasure {
    thinning: Round<StripeId>,
    /// Over the stripes that are to end, and then over the replicated blocks.
    coding: Round<(StripeId, BlockId)>,
    salvage: Round<(NodeId, BlockId)>,
    /// Where the search for narrow stripes of each width goes on.
    narrow: BTreeMap<usize, StripeId>,
    /// Whether the last round made no stripe, so that no better partners are to be expected.
    settles: bool,
}

/// One pass over something, a page at a time.
#[derive(Default)]
struct Round<C> {
    after: C,
    has_worked: bool,
    took: Duration,
    rests_until: Option<Instant>,
}

#[async_trait]
impl Job for Erasure {
    fn about(&self) -> About {
        About {
            name: ERASURE,
            description: "Replaces the replicas of cool blocks with parity",
            scope: Scope::OneGateway,
        }
    }

    async fn step(&mut self, engine: &Engine, catalog: &Catalog) -> Result<Step> {
        let (started, mut has_worked) = (Instant::now(), false);
        if self.salvage.is_due() {
            self.salvage(engine, catalog).await?;
        }
        let may_change = catalog.safeguards().await?.hold().is_none();
        if may_change {
            has_worked |= self.thinning.is_due() && self.thin(engine, catalog).await?;
            has_worked |= self.coding.is_due() && self.code(engine, catalog).await?;
        }
        let goes_on =
            self.salvage.is_due() || (may_change && (self.thinning.is_due() || self.coding.is_due()));
        Ok(match has_worked {
            true => Step::paced(engine, started.elapsed(), "Coding blocks".into()),
            false => Step::idle(if goes_on { started.elapsed() } else { LEAST_REST }),
        })
    }
}

impl Erasure {
    async fn thin(&mut self, engine: &Engine, catalog: &Catalog) -> Result<bool> {
        let (started, mut has_worked) = (Instant::now(), false);
        let stripes = catalog.stripes(Stripes::Thinnable, self.thinning.after, STRIPES).await?;
        let mut next = None;
        for stripe in stripes.iter().take_while(|_| started.elapsed() < STEP_TIME) {
            // With coding off, its blocks would only need those replicas again.
            if engine.0.pool.view().cluster.erasure {
                has_worked |= unless_catalog(engine.thin_stripe(catalog, stripe.id).await)? == Some(true);
            }
            next = Some(stripe.id);
        }
        if has_worked {
            // At once, while the shards count as verified.
            try_join_all(engine.0.pool.view().up().map(|member| engine.delete_due(catalog, member))).await?;
        }
        self.thinning.advance(next, has_worked, started, LEAST_REST);
        Ok(has_worked)
    }

    async fn code(&mut self, engine: &Engine, catalog: &Catalog) -> Result<bool> {
        let (started, view, now) = (Instant::now(), engine.0.pool.view(), engine.now());
        let (is_on, (stripes_after, blocks_after)) = (view.cluster.erasure, self.coding.after);
        let kind = if is_on { Stripes::Holed } else { Stripes::All };
        let mut ending = catalog.stripes(kind, stripes_after, STRIPES).await?;
        let more_stripes = ending.get(STRIPES - 1).map(|stripe| stripe.id);
        ending.retain(|stripe| {
            !is_on || view.is_tight(&stripe.tier) || stripe.due.is_some_and(|due| due <= now)
        });
        // A node that is away would make the stripes narrower than they can be.
        let mut tiers: Vec<_> = view.cluster.replicas.keys().collect();
        tiers.retain(|tier| view.members.values().all(|member| member.is_up() || !member.counts_for(tier)));
        let wide = tiers.iter().filter(|tier| is_on && engine.coding_pool(&view, tier).width() > 1);
        let (mut cool, more_blocks) = match wide.map(|tier| view.cooling(tier)).min() {
            Some(cooling) => {
                let before = BlockId::from_parts((now - cooling).0.max(0).unsigned_abs(), 0);
                catalog.uncoded(blocks_after, before, BLOCKS).await?
            }
            None => Default::default(),
        };
        if !cool.is_empty() {
            let heat = engine.pooled_heat().await?;
            let cooling: BTreeMap<_, _> = tiers.iter().map(|tier| (*tier, view.cooling(tier))).collect();
            cool.retain(|block| {
                let read = heat.blocks.heat(&block.id, now.since_epoch()).unwrap_or_default().last_read;
                let used = read.max(Duration::from_millis(block.id.timestamp_ms()));
                cooling.get(&block.tier).is_some_and(|cooling| used + *cooling <= now.since_epoch())
                    && block.replicas.iter().all(|replica| replica.state == ReplicaState::Present)
            });
        }
        let (mut has_worked, settles) = (false, self.settles && !catalog.awaits_snapshots().await?);
        for tier in tiers {
            let ending: Vec<_> = ending.iter().filter(|stripe| stripe.tier == *tier).cloned().collect();
            let cool: Vec<_> = cool.iter().filter(|block| block.tier == *tier).cloned().collect();
            has_worked |= self.code_tier(engine, catalog, tier, (ending, cool), settles, started).await?;
        }
        // What has been coded drops out of the pages, so they are read again while they give work.
        let next = match (has_worked, more_stripes, more_blocks) {
            (true, ..) => Some(self.coding.after),
            (_, Some(stripe), _) => Some((stripe, blocks_after)),
            (_, _, Some(block)) => Some((StripeId::MAX, block)),
            _ => None,
        };
        if next.is_none() {
            self.settles = !self.coding.has_worked;
        }
        self.coding.advance(next, has_worked, started, LEAST_REST);
        Ok(has_worked)
    }

    async fn code_tier(
        &mut self,
        engine: &Engine,
        catalog: &Catalog,
        tier: &str,
        (ending, cool): (Vec<Stripe>, Vec<Block>),
        settles: bool,
        started: Instant,
    ) -> Result<bool> {
        let view = engine.0.pool.view();
        let width = if view.cluster.erasure { engine.coding_pool(&view, tier).width() } else { 0 };
        let urge = if view.cluster.erasure { Urge::Due } else { Urge::Forced };
        let mut narrow = match settles || !ending.is_empty() {
            true => self.narrow_stripes(catalog, width).await?,
            false => Vec::new(),
        };
        narrow.retain(|stripe| stripe.tier == tier && ending.iter().all(|other| other.id != stripe.id));
        let other_urge = if settles { Urge::Willing } else { Urge::Patient };
        let mut sources: Vec<_> = ending.into_iter().map(|stripe| (Source::Stripe(stripe), urge)).collect();
        let others = cool.into_iter().map(Source::Replicated).chain(narrow.into_iter().map(Source::Stripe));
        sources.extend(others.map(|source| (source, other_urge)));
        // Repair sees to the others first.
        sources.retain(|(source, _)| match source {
            Source::Stripe(stripe) => unsettled(stripe, &view).is_empty(),
            Source::Replicated(_) => true,
        });
        let (mut pool, mut has_worked) = (engine.coding_pool(&view, tier), false);
        sources.sort_by_cached_key(|(source, urge)| {
            (*urge == other_urge, size_class(&source.group(&pool, *urge)))
        });
        let mut groups: Vec<_> = sources.iter().map(|(source, urge)| source.group(&pool, *urge)).collect();
        let mut sources: Vec<_> = sources.into_iter().map(|(source, _)| source).collect();
        let mut seed = 0;
        while seed < groups.len() && !(has_worked && started.elapsed() >= STEP_TIME) {
            tokio::task::consume_budget().await;
            let Some(plan) = plan(&pool, width, &groups, seed) else {
                seed += 1;
                continue;
            };
            let blocks = plan.groups.iter().flat_map(|group| sources[*group].blocks());
            if let Some(_working) = engine.0.board.work_on_all(blocks.map(|block| block.id)) {
                has_worked |= unless_catalog(engine.regroup(catalog, &sources, &plan).await)?.is_some();
            }
            for &group in plan.groups.iter().collect::<BTreeSet<_>>().into_iter().rev() {
                _ = (groups.remove(group), sources.remove(group));
                seed -= usize::from(group < seed);
            }
            pool = engine.coding_pool(&view, tier);
        }
        Ok(has_worked)
    }

    /// Some stripes that could take more members, other ones each time.
    async fn narrow_stripes(&mut self, catalog: &Catalog, width: usize) -> Result<Vec<Stripe>> {
        let (mut narrow, each) = (Vec::new(), STRIPES / width.max(1));
        for living in 1..width {
            let after = self.narrow.entry(living).or_default();
            let page = catalog.stripes(Stripes::OfWidth(living), *after, each).await?;
            *after = page.get(each - 1).map_or(0, |stripe| stripe.id);
            narrow.extend(page);
        }
        Ok(narrow)
    }

    async fn salvage(&mut self, engine: &Engine, catalog: &Catalog) -> Result<()> {
        let (started, view, (node, after)) = (Instant::now(), engine.0.pool.view(), self.salvage.after);
        let is_needed = catalog.has_blocks_without_copy().await?;
        let next = match view.up().find(|member| is_needed && member.id >= node) {
            Some(member) => {
                let after = if member.id == node { after } else { BlockId::nil() };
                let more = engine.salvage(catalog, member, after).await?;
                Some(more.map_or((member.id + 1, BlockId::nil()), |block| (member.id, block)))
            }
            None => None,
        };
        self.salvage.advance(next, false, started, if is_needed { SALVAGE_REST } else { LEAST_REST });
        Ok(())
    }
}

impl<C: Default> Round<C> {
    fn is_due(&self) -> bool {
        self.rests_until.is_none_or(|until| Instant::now() >= until)
    }

    /// After a page that was begun at `started`. Without a `next` the round is over.
    fn advance(&mut self, next: Option<C>, has_worked: bool, started: Instant, least_rest: Duration) {
        // A page that a stalled node has held up says nothing of what the next round costs.
        self.took += started.elapsed().min(STEP_TIME);
        self.has_worked |= has_worked;
        match next {
            Some(next) => self.after = next,
            None => {
                let rest = if self.has_worked { least_rest } else { least_rest.max(self.took * REST_FACTOR) };
                *self = Self { rests_until: Some(Instant::now() + rest), ..Self::default() };
            }
        }
    }
}

/// A stripe that a node spoils is left for the next round.
fn unless_catalog<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(error @ Error::Catalog(_)) => Err(error),
        outcome => Ok(outcome.inspect_err(|error| tracing::debug!(%error, "a stripe is put off")).ok()),
    }
}
