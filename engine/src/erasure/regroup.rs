//! Makes a stripe of replicated blocks and of what is left of other stripes. It only adds: nothing is dropped here.

use std::collections::BTreeSet;
use std::sync::Arc;

use anabranch_catalog::{
    Block, BlockId, Catalog, Layout, NodeId, Regrouping, Replica, ReplicaState, SizeReason, Stripe,
};
use anabranch_nodes::ReplicaName;
use anabranch_nodes::stripe::{Descriptor, parity_id};
use anabranch_placement::stripe::{Group, Member as Place, Plan, Pool, Urge};
use futures::future::join_all;

use super::columns::Columns;
use super::runs::Runs;
use super::standing::{piece, pool, present_on};
use crate::jobs::replicas::fill_up;
use crate::pool::class::Class;
use crate::pool::member::Member;
use crate::pool::transfer::shape_of;
use crate::pool::view::View;
use crate::{Engine, Error, Result};

pub(crate) const ERASURE: &str = "erasure";

/// Blocks that are coded together or not at all.
#[derive(Clone)]
pub(crate) enum Source {
    Replicated(Block),
    Stripe(Stripe),
}

impl Source {
    /// Those that may go into a stripe of its tier.
    fn members(&self) -> Vec<&Block> {
        match self {
            Self::Replicated(block) => vec![block],
            Self::Stripe(stripe) => stripe.living().filter(|block| block.tier == stripe.tier).collect(),
        }
    }

    pub fn blocks(&self) -> Vec<&Block> {
        match self {
            Self::Replicated(block) => vec![block],
            Self::Stripe(stripe) => stripe.shards.iter().map(|shard| &shard.block).collect(),
        }
    }

    pub fn group(&self, pool: &Pool, urge: Urge) -> Group {
        let (blocks, copies) = (self.blocks(), pool.parity() + 1);
        Group {
            pieces: self.members().into_iter().map(piece).collect(),
            stored: blocks.iter().map(|it| shape_of(it).stored_length() * it.copies(copies) as u64).sum(),
            nodes: blocks.iter().flat_map(|block| &block.replicas).map(|replica| replica.node).collect(),
            urge,
        }
    }
}

impl Engine {
    /// The nodes on which a stripe can be made now.
    pub(crate) fn coding_pool(&self, view: &View, tier: &str) -> Pool {
        pool(view, tier, Member::is_up, |member| self.0.board.setbacks.allow(ERASURE, member))
            .at_turn(self.0.counts.stripes.get() as usize)
    }

    /// Carries out a plan that was made of these sources. The caller works on all their blocks.
    pub(crate) async fn regroup(&self, catalog: &Catalog, sources: &[Source], plan: &Plan) -> Result<()> {
        let (view, mut change) = (self.0.pool.view(), Regrouping::default());
        let member = |(group, piece): Place| sources[group].members()[piece].clone();
        let mut loosened: Vec<_> = plan.loosened.iter().copied().map(member).collect();
        for source in plan.groups.iter().map(|group| &sources[*group]) {
            if let Source::Stripe(stripe) = source {
                change.absorbed.push(stripe.id);
                loosened.extend(stripe.living().filter(|block| block.tier != stripe.tier).cloned());
            }
        }
        // Nothing is written that would only have to be deleted again.
        if let Some(reason) = catalog.safeguards().await?.hold() {
            return Err(Error::Unavailable(format!("nothing is coded while {reason}")));
        }
        for tier in loosened.iter().map(|block| &block.tier).collect::<BTreeSet<_>>() {
            let pieces: Vec<_> = loosened.iter().filter(|block| block.tier == *tier).map(piece).collect();
            if !self.coding_pool(&view, tier).can_replicate(&pieces.iter().collect::<Vec<_>>()) {
                return Err(Error::Full);
            }
        }
        let mut data = Vec::new();
        for &(place, node) in &plan.data {
            let mut block = member(place);
            change.data.push((block.id, self.house(catalog, &view, &mut block, node).await?));
            data.push(block);
        }
        for mut block in loosened {
            let wanted = self.replica_count(&block);
            change
                .loosened
                .push((block.id, fill_up(self, catalog, &mut block, wanted).await?.sorted.keepers));
        }
        // A block that has its replicas still is verified before it loses them.
        let kept = change.loosened.iter().flat_map(|(block, keepers)| keepers.iter().map(|it| (*block, *it)));
        let relied_on =
            change.data.iter().copied().chain(kept).filter(|_| !change.absorbed.is_empty()).collect();
        if !self.are_sound(catalog, relied_on).await? {
            return Err(Error::Unavailable("a block cannot be verified".into()));
        }
        let bytes = data.iter().map(|block| block.length).sum();
        let outcome = async {
            self.store_parity(&view, data, &plan.parity, &mut change.parity).await?;
            let has_changed = || Error::Unavailable("its blocks or nodes have changed meanwhile".into());
            catalog.regroup(change.clone()).await?.then_some(()).ok_or_else(has_changed)
        };
        match outcome.await {
            Ok(()) => {
                self.0.counts.coded_bytes.add(bytes);
                self.0.counts.stripes.add(1);
            }
            // After an error of the catalog the stripe may exist, and otherwise a check finds its parity.
            Err(error @ Error::Catalog(_)) => return Err(error),
            Err(error) => {
                // So it is collected soon.
                let _ = catalog.register_blocks(change.parity, self.now()).await;
                return Err(error);
            }
        }
        Ok(())
    }

    async fn house(
        &self,
        catalog: &Catalog,
        view: &View,
        block: &mut Block,
        node: NodeId,
    ) -> Result<Replica> {
        if let Some(home) = present_on(block, node) {
            return Ok(home);
        }
        let (to, gathered) = (member(view, node)?, self.gather(block, Class::BACKGROUND).await?);
        let made = self.replicate(catalog, block, &gathered, to, true, Class::BACKGROUND).await;
        self.0.board.setbacks.note_copy(ERASURE, to, made.as_ref());
        block.replicas.extend(made.as_ref().ok());
        made
    }

    /// Writes the parity, and has its nodes read it back. All that may have been written is added to `written`.
    async fn store_parity(
        &self,
        view: &View,
        data: Vec<Block>,
        nodes: &[NodeId],
        written: &mut Vec<Block>,
    ) -> Result<()> {
        let Some(tier) = data.first().map(|block| block.tier.clone()) else { return Ok(()) };
        let descriptor = Descriptor {
            data: data.iter().map(|block| (block.id, shape_of(block))).collect(),
            parity: nodes.iter().map(|_| parity_id(self.new_block_id())).collect(),
        };
        let (shape, ids): (_, Vec<BlockId>) = (descriptor.shape(data.len()), descriptor.parity.clone());
        let _memory = self.0.memory.reserve(nodes.len() as u64 * shape.stored_length()).await?;
        let runs = Arc::new(Runs::new(self.clone(), Class::BACKGROUND, shape.length).forgetful());
        let stored = Columns::new(runs, descriptor, data).make_parity().await?;
        let mut puts = Vec::new();
        for ((&node, id), stored) in nodes.iter().zip(ids).zip(stored) {
            let (to, name) = (member(view, node)?, ReplicaName { block: id, generation: 0 });
            written.push(Block {
                id,
                length: shape.length,
                encrypted: false,
                tier: tier.clone(),
                formula: 0,
                bound: SizeReason::EndOfData,
                layout: Layout::Remnant,
                replicas: vec![Replica { node, generation: 0, state: ReplicaState::Present, spare: false }],
            });
            puts.push(async move {
                let read_back = async {
                    to.put(name, stored, Class::BACKGROUND).await?;
                    to.verify(name).await
                };
                let outcome = read_back.await;
                self.0.board.setbacks.note(ERASURE, to, outcome.as_ref());
                outcome.map_err(|error| {
                    Error::Unavailable(format!("node {} did not take parity: {error}", to.name()))
                })
            });
        }
        join_all(puts).await.into_iter().collect()
    }
}

fn member(view: &View, node: NodeId) -> Result<&Arc<Member>> {
    view.members.get(&node).ok_or_else(|| Error::Unavailable("a node has been removed".into()))
}
