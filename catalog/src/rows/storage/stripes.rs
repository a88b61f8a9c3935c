//! The rows of stripes.

use std::collections::{BTreeMap, BTreeSet};

use super::blocks::{self, Block};
use super::replicas::ReplicaState;
use crate::drivers::sql::{Row, Tx, values};
use crate::{BlockId, Error, NodeId, Result, StripeId, Timestamp};

/// Data blocks and their parity, of which as many may be lost as there are parity blocks.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Stripe {
    pub id: StripeId,
    pub tier: String,
    /// The data blocks, and then the parity.
    pub shards: Vec<Shard>,
    pub parity: usize,
    /// When it should be coded again, to be rid of deleted members.
    pub due: Option<Timestamp>,
    /// Whether its blocks have lost the replicas that they had before it was made.
    pub is_thinned: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Shard {
    pub block: Block,
    /// Whether an object, a transfer or a snapshot may need the block itself.
    pub is_live: bool,
}

impl Stripe {
    pub fn data(&self) -> &[Shard] {
        &self.shards[..self.shards.len().saturating_sub(self.parity)]
    }

    pub fn living(&self) -> impl Iterator<Item = &Block> {
        self.shards.iter().filter(|shard| shard.is_live).map(|shard| &shard.block)
    }

    /// The number of replicas that would be as safe as it is with only the nodes that work. Shards that share a node
    /// count once, since they fail together.
    pub fn worth(&self, works: impl Fn(NodeId) -> bool) -> usize {
        let holders = |shard: &Shard| {
            let present = shard.block.replicas.iter().filter(|it| it.state == ReplicaState::Present);
            present.map(|replica| replica.node).filter(|node| works(*node)).collect()
        };
        let (holders, mut seats): (Vec<Vec<_>>, _) =
            (self.shards.iter().map(holders).collect(), BTreeMap::new());
        if holders.iter().filter(|nodes| nodes.is_empty()).count() > self.parity {
            return 0;
        }
        let lacking =
            (0..holders.len()).filter(|shard| !seat(*shard, &holders, &mut seats, &mut BTreeSet::new()));
        1 + self.parity.saturating_sub(lacking.count())
    }
}

/// Finds a shard a holder to itself, if need be by finding others another.
fn seat(
    shard: usize,
    holders: &[Vec<NodeId>],
    seats: &mut BTreeMap<NodeId, usize>,
    tried: &mut BTreeSet<NodeId>,
) -> bool {
    let is_free = |node: &&NodeId| {
        tried.insert(**node)
            && seats.get(node).copied().is_none_or(|other| seat(other, holders, seats, tried))
    };
    let free = holders[shard].iter().find(is_free);
    free.map(|node| seats.insert(*node, shard)).is_some()
}

pub(crate) fn get(tx: &mut Tx<'_>, id: StripeId) -> Result<Option<Stripe>> {
    let read = |row: &mut Row| {
        Ok((row.take()?, row.take::<u64>()?, row.take::<Vec<u8>>()?, row.take()?, row.take()?))
    };
    let row =
        tx.first("SELECT tier, parity, blocks, due, thinned FROM stripes WHERE id = ?1", values![id], read)?;
    let Some((tier, parity, ids, due, is_thinned)) = row else { return Ok(None) };
    let mut shards = Vec::new();
    for block in ids.as_chunks().0.iter().map(|id| BlockId::from_bytes(*id)) {
        let is_live = tx.exists("SELECT 1 FROM blocks WHERE id = ?1 AND refs >= 0", values![block])?;
        let block = blocks::get(tx, block)?
            .ok_or_else(|| Error::Corrupt("a stripe lacks one of its blocks".into()))?;
        shards.push(Shard { block, is_live });
    }
    let due = Some(due).filter(|due| *due != Timestamp(0));
    Ok(Some(Stripe { id, tier, shards, parity: parity as usize, due, is_thinned }))
}
