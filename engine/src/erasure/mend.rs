//! Gives each shard of a stripe a home, and drops the replicas that the stripe makes needless.

use anabranch_catalog::{
    Block, BlockId, Catalog, NodeId, NodeState, Replica, ReplicaState, Shard, Stripe, StripeId,
};
use anabranch_placement::stripe::Urge;

use super::regroup::Source;
use super::standing::{beside, fits, homes, needless, piece, pool, present_on};
use crate::jobs::replicas::{REPAIR, fill_up};
use crate::pool::class::Class;
use crate::pool::member::Member;
use crate::state::board::Working;
use crate::{Engine, Error, Result};

impl Engine {
    /// Repairs a stripe. If it cannot be whole on the nodes that are left, its members are coded anew or get replicas.
    pub(crate) async fn mend_stripe(&self, catalog: &Catalog, id: StripeId) -> Result<()> {
        let (mut stripe, _working) = self.take_stripe(catalog, id).await?;
        let view = self.0.pool.view();
        let worth = stripe.worth(|node| view.members.get(&node).is_some_and(|member| !member.record().lost));
        let class = if worth <= 1 { Class::DEFAULT } else { Class::BACKGROUND };
        let outcome = match self.rehouse(catalog, &mut stripe, class).await {
            Ok(true) if fits(&stripe, &view) => self.tidy_stripe(catalog, &stripe).await,
            Ok(_) | Err(Error::Damaged(_)) => self.code_anew(catalog, &stripe, worth).await,
            Err(error) if worth == 0 => self.code_anew(catalog, &stripe, worth).await.map_err(|_| error),
            Err(error) => Err(error),
        };
        if worth == 0 && outcome.as_ref().is_err_and(|error| !matches!(error, Error::Catalog(_))) {
            self.make_do(catalog, stripe).await?;
        }
        outcome
    }

    /// For a stripe that has lost more shards than it has parity. It is kept, in case nodes return. But its members get
    /// replicas, and a node that is leaving is rid of what has been copied off it.
    ///
    /// One that still protects its members drops nothing until it is in order: a copy may be on the very node whose
    /// failure has left the stripe short.
    async fn make_do(&self, catalog: &Catalog, stripe: Stripe) -> Result<()> {
        let view = self.0.pool.view();
        let is_leaving = |replica: &Replica| {
            view.members.get(&replica.node).is_some_and(|it| it.record().state != NodeState::Active)
        };
        for Shard { mut block, is_live } in stripe.shards {
            if is_live && !piece(&block).holders.is_empty() {
                let wanted = self.replica_count(&block);
                if let Err(error @ Error::Catalog(_)) = fill_up(self, catalog, &mut block, wanted).await {
                    return Err(error);
                }
            }
            let (going, mut keepers): (Vec<_>, Vec<_>) = block.replicas.iter().copied().partition(is_leaving);
            keepers.retain(|keeper| keeper.state == ReplicaState::Present);
            if !going.is_empty() {
                self.retire(catalog, &block, &going, &keepers, &[]).await?;
            }
        }
        Ok(())
    }

    /// Drops the replicas that a new stripe's blocks had before. Returns whether it did.
    pub(crate) async fn thin_stripe(&self, catalog: &Catalog, id: StripeId) -> Result<bool> {
        let (stripe, _working) = self.take_stripe(catalog, id).await?;
        let Some(homes) = self.verified_homes(catalog, &stripe).await? else { return Ok(false) };
        let going = beside(&stripe, &homes);
        Ok(catalog.settle_stripe(id, homes, going, true).await?)
    }

    /// Drops a spare replica of a coded block, for a caller who works on that block. Returns whether it did.
    pub(crate) async fn drop_spare(&self, catalog: &Catalog, block: &Block, node: NodeId) -> Result<bool> {
        let Some(stripe) = self.stripe_of(catalog, block).await?.filter(|it| it.is_thinned) else {
            return Ok(false);
        };
        let Some(homes) = self.verified_homes(catalog, &stripe).await? else { return Ok(false) };
        let mut going = beside(&stripe, &homes);
        going.retain(|(other, replica)| *other == block.id && replica.node == node);
        Ok(!going.is_empty() && catalog.settle_stripe(stripe.id, homes, going, false).await?)
    }

    pub(crate) async fn stripe_of(&self, catalog: &Catalog, block: &Block) -> Result<Option<Stripe>> {
        let Some(id) = block.stripe() else { return Ok(None) };
        Ok(catalog.stripe(id).await?)
    }

    /// A stripe as it is now that no other job can change its replicas.
    pub(crate) async fn take_stripe(
        &self,
        catalog: &Catalog,
        id: StripeId,
    ) -> Result<(Stripe, Vec<Working<'_>>)> {
        let is_busy = || Error::Unavailable("another job is at work on the stripe".into());
        let stripe = catalog.stripe(id).await?.ok_or_else(is_busy)?;
        let working =
            self.0.board.work_on_all(stripe.shards.iter().map(|shard| shard.block.id)).ok_or_else(is_busy)?;
        Ok((catalog.stripe(id).await?.ok_or_else(is_busy)?, working))
    }

    /// Copies or rebuilds the shards that have no home. Returns whether the nodes have a place for each.
    async fn rehouse(&self, catalog: &Catalog, stripe: &mut Stripe, class: Class) -> Result<bool> {
        let (view, setbacks) = (self.0.pool.view(), &self.0.board.setbacks);
        let takes = |member: &Member| member.is_up() && setbacks.allow(REPAIR, member);
        let mut pieces: Vec<_> = stripe.shards.iter().map(|shard| piece(&shard.block)).collect();
        let is_lost = |node: &NodeId| view.members.get(node).is_none_or(|member| member.record().lost);
        pieces.iter_mut().for_each(|piece| piece.holders.retain(|node| !is_lost(node)));
        let replicas = stripe.shards.iter().flat_map(|shard| &shard.block.replicas);
        let lenders = replicas.filter(|it| it.state != ReplicaState::Present).map(|it| it.node).collect();
        let seats = pool(&view, &stripe.tier, |_| true, takes).reseat(&pieces, &lenders);
        let mut unread = Ok(());
        for (shard, to) in stripe.shards.iter_mut().zip(&seats) {
            let lacks_it = |to: &NodeId| present_on(&shard.block, *to).is_none();
            let Some(to) = to.filter(lacks_it).and_then(|to| view.members.get(&to)) else { continue };
            let gathered = match self.gather(&shard.block, class).await {
                Ok(gathered) => gathered,
                Err(error) => {
                    unread = Err(error);
                    continue;
                }
            };
            let made = self.replicate(catalog, &shard.block, &gathered, to, false, class).await;
            setbacks.note_copy(REPAIR, to, made.as_ref());
            shard.block.replicas.push(made?);
            self.0.counts.repaired_bytes.add(shard.block.length);
        }
        unread?;
        if seats.contains(&None) && view.members.values().any(|it| it.counts_for(&stripe.tier) && !takes(it))
        {
            return Err(Error::Unavailable("a node that could take a shard is away".into()));
        }
        Ok(!seats.contains(&None))
    }

    async fn tidy_stripe(&self, catalog: &Catalog, stripe: &Stripe) -> Result<()> {
        let (view, unsure) = (self.0.pool.view(), || Error::Unavailable("a shard cannot be verified".into()));
        let recorded: Vec<Replica> =
            homes(stripe, &view).into_iter().collect::<Option<_>>().ok_or_else(unsure)?;
        let going: Vec<(BlockId, Replica)> = needless(stripe, &view, &recorded);
        let verified = match going.is_empty() {
            true if recorded.iter().all(|home| !home.spare) => return Ok(()),
            true => recorded,
            false => self.verified_homes(catalog, stripe).await?.ok_or_else(unsure)?,
        };
        catalog.settle_stripe(stripe.id, verified, going, false).await?.then_some(()).ok_or_else(unsure)
    }

    async fn code_anew(&self, catalog: &Catalog, stripe: &Stripe, worth: usize) -> Result<()> {
        let view = self.0.pool.view();
        // One that is merely unfit can wait for a node that is away, and so need not be coded twice.
        if worth > stripe.parity && view.members.values().any(|it| it.counts_for(&stripe.tier) && !it.is_up())
        {
            return Err(Error::Unavailable("a node is away".into()));
        }
        let sources = [Source::Stripe(stripe.clone())];
        let pool = self.coding_pool(&view, &stripe.tier);
        let groups = [sources[0].group(&pool, Urge::Forced)];
        let plan = anabranch_placement::stripe::plan(&pool, pool.width(), &groups, 0).ok_or(Error::Full)?;
        self.regroup(catalog, &sources, &plan).await
    }
}
