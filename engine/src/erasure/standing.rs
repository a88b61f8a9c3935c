//! Where a stripe's shards are, against where they should be.

use std::collections::BTreeSet;

use anabranch_catalog::{Block, BlockId, Catalog, NodeId, NodeState, Replica, ReplicaState, Stripe};
use anabranch_placement::stripe::{Piece, Pool, Site};
use futures::future::try_join_all;

use crate::jobs::copy::Verdict;
use crate::pool::member::Member;
use crate::pool::transfer::shape_of;
use crate::pool::view::View;
use crate::{Engine, Result};

/// The nodes that count for a tier and are `usable`. Only those that `take` replicas have room.
pub(crate) fn pool(
    view: &View,
    tier: &str,
    usable: impl Fn(&Member) -> bool,
    take: impl Fn(&Member) -> bool,
) -> Pool {
    let members = view.members.values().filter(|member| member.counts_for(tier) && usable(member));
    let sites = members.map(|member| {
        let space = member.space();
        // The other half of the reserve stays for the snapshots, without which no room comes back.
        let [room, loan] = [space.for_clients(), space.free.saturating_sub(space.reserve / 2)];
        let [room, loan] = if take(member) { [room, loan] } else { [0; 2] };
        Site { node: member.id, zone: member.zone(), rate: member.capacity(), room, loan }
    });
    let zones = view.zones(tier).len();
    Pool::new(sites.collect(), view.cluster.replicas_in(tier).unwrap_or(1)).of_zones(zones)
}

pub(crate) fn piece(block: &Block) -> Piece {
    let mut present: Vec<_> = block.replicas.iter().filter(|it| it.state == ReplicaState::Present).collect();
    present.sort_by_key(|replica| replica.spare);
    Piece {
        size: shape_of(block).stored_length(),
        holders: present.iter().map(|replica| replica.node).collect(),
    }
}

pub(crate) fn present_on(block: &Block, node: NodeId) -> Option<Replica> {
    let there = block.replicas.iter().filter(|it| it.node == node && it.state == ReplicaState::Present);
    there.min_by_key(|replica| replica.spare).copied()
}

/// Whether it has the parity that the replica count asks for, and all its living members are of its tier.
pub(crate) fn fits(stripe: &Stripe, view: &View) -> bool {
    view.cluster.replicas_in(&stripe.tier) == Some(stripe.parity + 1)
        && stripe.living().all(|block| block.tier == stripe.tier)
}

/// For each shard, the replica that can be its home as things are.
pub(crate) fn homes(stripe: &Stripe, view: &View) -> Vec<Option<Replica>> {
    let pieces: Vec<_> = stripe.shards.iter().map(|shard| piece(&shard.block)).collect();
    let seats = pool(view, &stripe.tier, |_| true, |_| false).reseat(&pieces, &BTreeSet::new());
    stripe.shards.iter().zip(seats).map(|(shard, seat)| present_on(&shard.block, seat?)).collect()
}

/// The replicas that are of no use beside these homes. Spares are, and so are those on a node that may return.
pub(crate) fn needless(stripe: &Stripe, view: &View, homes: &[Replica]) -> Vec<(BlockId, Replica)> {
    let is_of_use = |replica: &Replica| {
        view.members.get(&replica.node).is_some_and(|member| {
            let node = member.record();
            let stays = node.state == NodeState::Active && node.tier == stripe.tier;
            replica.state == ReplicaState::Present && stays && (replica.spare || node.lost)
        })
    };
    let mut needless = beside(stripe, homes);
    needless.retain(|(_, replica)| !is_of_use(replica));
    needless
}

/// All replicas but the homes.
pub(crate) fn beside(stripe: &Stripe, homes: &[Replica]) -> Vec<(BlockId, Replica)> {
    let each = stripe.shards.iter().zip(homes).flat_map(|(shard, home)| {
        let others = shard.block.replicas.iter().filter(|replica| !replica.is(home));
        others.map(|replica| (shard.block.id, *replica))
    });
    each.collect()
}

/// The shards that repair should look at.
pub(crate) fn unsettled(stripe: &Stripe, view: &View) -> Vec<BlockId> {
    let homes = homes(stripe, view);
    let lacking = stripe.shards.iter().zip(&homes).filter(|(_, home)| home.is_none_or(|home| home.spare));
    let mut unsettled: Vec<_> = lacking.map(|(shard, _)| shard.block.id).collect();
    if let Some(homes) = homes.into_iter().collect::<Option<Vec<_>>>() {
        unsettled.extend(needless(stripe, view, &homes).into_iter().map(|(block, _)| block));
    }
    unsettled.extend(stripe.shards.last().filter(|_| !fits(stripe, view)).map(|shard| shard.block.id));
    unsettled
}

impl Engine {
    /// The homes of all shards, if each has just been verified.
    pub(crate) async fn verified_homes(
        &self,
        catalog: &Catalog,
        stripe: &Stripe,
    ) -> Result<Option<Vec<Replica>>> {
        let view = self.0.pool.view();
        let is_up = |home: &Replica| view.members.get(&home.node).is_some_and(|member| member.is_up());
        let homes = homes(stripe, &view).into_iter().map(|home| home.filter(is_up));
        let Some(homes) = homes.collect::<Option<Vec<_>>>() else { return Ok(None) };
        let copies = stripe.shards.iter().map(|shard| shard.block.id).zip(homes.clone());
        Ok(self.are_sound(catalog, copies.collect()).await?.then_some(homes))
    }

    pub(crate) async fn are_sound(&self, catalog: &Catalog, copies: Vec<(BlockId, Replica)>) -> Result<bool> {
        let verdicts =
            try_join_all(copies.into_iter().map(|(block, it)| self.examine(catalog, block, it))).await?;
        Ok(verdicts.iter().all(|verdict| *verdict == Verdict::Sound))
    }
}
