//! Rebuilds lost blocks from stripes that the catalog does not know.
//!
//! A catalog that is older than a stripe counts on replicas that were dropped. It quarantines the stripe's parity, whose
//! descriptor still says what can be rebuilt from it.

use std::sync::Arc;

use anabranch_catalog::{Block, BlockId, Catalog, Layout, Replica, ReplicaState, SizeReason};
use anabranch_nodes::block::Shape;
use anabranch_nodes::stripe::{Descriptor, is_parity_id};
use anabranch_nodes::{ReplicaName, StoreError};
use anabranch_placement::rebalance::Destinations;
use futures::TryStreamExt;

use super::columns::Columns;
use super::runs::Runs;
use crate::jobs::copy::Gathered;
use crate::pool::class::Class;
use crate::pool::member::Member;
use crate::{Engine, Error, Result};

const PAGE: usize = 1000;

impl Engine {
    /// Looks at the next blocks in a node's quarantine, and returns the cursor for more.
    pub(crate) async fn salvage(
        &self,
        catalog: &Catalog,
        member: &Arc<Member>,
        after: BlockId,
    ) -> Result<Option<BlockId>> {
        let held = catalog.quarantined_on(member.id, after, PAGE).await?;
        for &parity in held.iter().filter(|block| is_parity_id(**block)) {
            let replicas = catalog.quarantined_replicas(parity).await?;
            let Some(replica) = replicas.iter().find(|replica| replica.node == member.id) else { continue };
            if let Ok(Some(descriptor)) = member.call(describe(member, parity, replica)).await {
                self.salvage_stripe(catalog, descriptor).await?;
            }
        }
        Ok(held.get(PAGE - 1).copied())
    }

    /// Whether the quarantine holds any parity.
    pub(crate) async fn has_quarantined_parity(&self) -> Result<bool> {
        for node in self.0.pool.view().members.keys() {
            let mut after = Some(BlockId::nil());
            while let Some(cursor) = after {
                let held = self.0.catalog.quarantined_on(*node, cursor, PAGE).await?;
                if held.iter().copied().any(is_parity_id) {
                    return Ok(true);
                }
                after = held.get(PAGE - 1).copied();
            }
        }
        Ok(false)
    }

    async fn salvage_stripe(&self, catalog: &Catalog, descriptor: Descriptor) -> Result<()> {
        let ids: Vec<_> =
            descriptor.data.iter().map(|(id, _)| *id).chain(descriptor.parity.clone()).collect();
        let (view, known) = (self.0.pool.view(), catalog.blocks(ids.clone()).await?);
        let is_there = |replica: &Replica| {
            replica.state == ReplicaState::Present
                && view.members.get(&replica.node).is_some_and(|it| it.is_up())
        };
        let lost: Vec<_> = known.iter().filter(|block| !block.replicas.iter().any(is_there)).collect();
        if lost.is_empty() {
            return Ok(());
        }
        let mut blocks = Vec::new();
        for (place, id) in ids.into_iter().enumerate() {
            let mut replicas = catalog.quarantined_replicas(id).await?;
            replicas.extend(known.iter().filter(|block| block.id == id).flat_map(|block| &block.replicas));
            let (Shape { length, encrypted }, tier) = (descriptor.shape(place), String::new());
            let (bound, layout) = (SizeReason::EndOfData, Layout::Remnant);
            blocks.push(Block { id, length, encrypted, tier, formula: 0, bound, layout, replicas });
        }
        let runs = Runs::new(self.clone(), Class::DEFAULT, descriptor.length()).forgetful();
        let columns = Columns::new(runs.into(), descriptor, blocks);
        for block in lost {
            match self.salvage_block(catalog, &columns, block).await {
                Err(error @ Error::Catalog(_)) => return Err(error),
                Err(error) => tracing::debug!(%error, block = %block.id, "a block was not salvaged"),
                Ok(()) => {}
            }
        }
        Ok(())
    }

    /// Makes one replica, from which repair makes the others.
    async fn salvage_block(&self, catalog: &Catalog, columns: &Columns, block: &Block) -> Result<()> {
        let (Some(_working), Some(place)) = (self.0.board.work_on(block.id), columns.place_of(block.id))
        else {
            return Ok(());
        };
        let (view, memory) = (self.0.pool.view(), self.0.memory.reserve(block.length).await?);
        let gathered = Gathered::new(columns.rebuild(place).await?, memory);
        let to = Destinations::new(&self.node_loads(&view, &block.tier)).choose(block.length, 0.0, &[]);
        let to = to.and_then(|node| view.members.get(&node)).ok_or(Error::Full)?;
        self.replicate(catalog, block, &gathered, to, false, Class::DEFAULT).await?;
        self.0.counts.repaired_bytes.add(block.length);
        Ok(())
    }
}

async fn describe(
    member: &Arc<Member>,
    block: BlockId,
    replica: &Replica,
) -> Result<Option<Descriptor>, StoreError> {
    let name = ReplicaName { block, generation: replica.generation };
    let header = Shape { length: 1, encrypted: false }.stored_range(0..0).start;
    let header: Vec<_> = member.fetch(name, 0..header, Class::DEFAULT).try_collect().await?;
    let shape = Shape::from_header(block, &header.concat())?;
    let first = member.frames(name, shape, 0..1, Class::DEFAULT).try_next().await?.unwrap_or_default();
    Ok(Descriptor::decode(&first.concat()).filter(|descriptor| descriptor.parity.contains(&block)))
}
