//! Checking, copying and dropping single replicas, for every job that does so. None of it needs a key.

use std::sync::Arc;

use anabranch_catalog::{Block, BlockId, Catalog, Replica, ReplicaState};
use anabranch_nodes::block::{Shape, reassemble};
use anabranch_nodes::{ReplicaName, StoreError};
use anabranch_placement::sla::Direction;
use bytes::Bytes;
use futures::TryStreamExt;
use futures::future::try_join_all;
use serde_json::json;

use crate::erasure::columns::Columns;
use crate::erasure::runs::Runs;
use crate::pool::class::Class;
use crate::pool::member::Member;
use crate::pool::transfer::{SILENCE_LIMIT, shape_of, within};
use crate::state::memory::Reservation;
use crate::{Engine, Error, Result};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verdict {
    Sound,
    /// And now recorded as such, and queued for repair.
    Damaged,
    /// The node could not say, or the catalog has let the replica go.
    Unknown,
}

/// A block's stored bytes, verified.
pub(crate) struct Gathered {
    stored: Bytes,
    _memory: Reservation,
}

impl Gathered {
    pub fn new(stored: Bytes, memory: Reservation) -> Self {
        Self { stored, _memory: memory }
    }
}

impl Engine {
    /// Has a node verify a replica that is recorded as present.
    pub(crate) async fn examine(
        &self,
        catalog: &Catalog,
        block: BlockId,
        replica: Replica,
    ) -> Result<Verdict> {
        let Some(member) =
            self.0.pool.view().members.get(&replica.node).filter(|member| member.is_up()).cloned()
        else {
            return Ok(Verdict::Unknown);
        };
        match member.verify(ReplicaName { block, generation: replica.generation }).await {
            Ok(()) => Ok(Verdict::Sound),
            Err(error @ (StoreError::Missing | StoreError::Damaged(_))) => {
                let is_recorded = self.condemn(catalog, &member, block, replica.generation, &error).await?;
                Ok(if is_recorded { Verdict::Damaged } else { Verdict::Unknown })
            }
            Err(_) => Ok(Verdict::Unknown),
        }
    }

    /// Records a replica as damaged, if it is still recorded at all, and says whether it is.
    pub(crate) async fn condemn(
        &self,
        catalog: &Catalog,
        member: &Member,
        block: BlockId,
        generation: u64,
        why: &StoreError,
    ) -> Result<bool> {
        let damaged = Replica { node: member.id, generation, state: ReplicaState::Damaged, spare: false };
        let is_recorded = catalog.settle_replicas(block, vec![damaged]).await?;
        if is_recorded {
            let node = member.name();
            self.0.counts.damaged_replicas.add(1);
            tracing::warn!(node, %block, "{why}; it will be rebuilt");
            self.decided(
                "repair",
                format!("Rebuilding block {block} for node {node}: {why}"),
                json!({ "node": node, "block": block }),
            );
        }
        Ok(is_recorded)
    }

    /// Reads a whole block, or else rebuilds it from its stripe.
    pub(crate) async fn gather(&self, block: &Block, class: Class) -> Result<Gathered> {
        let failure = match self.gather_replicas(block, class).await {
            Err(failure @ (Error::Damaged(_) | Error::Unavailable(_))) => failure,
            gathered => return gathered,
        };
        let Some(stripe) = self.stripe_of(&self.0.catalog, block).await? else { return Err(failure) };
        let columns = Columns::of(Runs::new(self.clone(), class, block.length).forgetful().into(), &stripe);
        let (Some(place), memory) = (columns.place_of(block.id), self.0.memory.reserve(block.length).await?)
        else {
            return Err(failure);
        };
        match columns.rebuild(place).await {
            Err(Error::Damaged(_)) => Err(failure),
            rebuilt => Ok(Gathered::new(rebuilt?, memory)),
        }
    }

    /// Where one replica fails the next takes over, so that two that are damaged in different frames still make a
    /// sound one.
    async fn gather_replicas(&self, block: &Block, class: Class) -> Result<Gathered> {
        let (view, shape) = (self.0.pool.view(), shape_of(block));
        let mut memory = self.0.memory.reserve(2 * shape.stored_length()).await?;
        let held =
            block.replicas.iter().filter_map(|replica| Some((replica, view.members.get(&replica.node)?)));
        let (mut sources, away): (Vec<_>, Vec<_>) = held.partition(|(_, member)| member.is_up());
        sources.sort_by_cached_key(|(replica, member)| {
            (
                replica.state != ReplicaState::Present,
                member.is_metered(),
                member.source(class, Direction::Read).cost(block.length),
            )
        });
        let mut unreachable = away.first().map(|(_, member)| format!("node {} is away", member.name()));
        let (mut frames, mut fruitless) = (Vec::new(), 0);
        for (replica, member) in sources.iter().cycle() {
            let before = frames.len();
            match read_on(
                member,
                ReplicaName { block: block.id, generation: replica.generation },
                shape,
                class,
                &mut frames,
            )
            .await
            {
                Ok(()) => {
                    let stored = reassemble(block.id, shape, &frames);
                    memory.shrink_to(shape.stored_length());
                    return Ok(Gathered { stored, _memory: memory });
                }
                Err(StoreError::Missing | StoreError::Damaged(_))
                    if replica.state != ReplicaState::Present => {}
                Err(StoreError::Missing | StoreError::Damaged(_)) => {
                    self.0.board.suspect(block.id, **replica)
                }
                Err(error) => unreachable = Some(error.to_string()),
            }
            fruitless = if frames.len() > before { 1 } else { fruitless + 1 };
            if fruitless == sources.len() {
                break;
            }
        }
        Err(match unreachable {
            Some(reason) => Error::Unavailable(format!("block {} cannot be read: {reason}", block.id)),
            None => Error::Damaged(format!("no replica of block {} verifies", block.id)),
        })
    }

    /// Makes one more replica: recorded as intended, then stored, then recorded as present. It fails with
    /// [`Error::NotFound`] if the catalog no longer wants it.
    pub(crate) async fn replicate(
        &self,
        catalog: &Catalog,
        block: &Block,
        gathered: &Gathered,
        to: &Arc<Member>,
        spare: bool,
        class: Class,
    ) -> Result<Replica> {
        let gone = || Error::NotFound(format!("block {} or node {} has gone meanwhile", block.id, to.name()));
        let intended = catalog.intend_replica(block.id, to.id, spare).await?.ok_or_else(gone)?;
        let name = ReplicaName { block: block.id, generation: intended.generation };
        if let Err(error) = to.put(name, gathered.stored.clone(), class).await {
            catalog.drop_replica(block.id, intended, Vec::new()).await?;
            return Err(Error::Unavailable(format!(
                "node {} did not take block {}: {error}",
                to.name(),
                block.id
            )));
        }
        let present = Replica { state: ReplicaState::Present, ..intended };
        let is_recorded = catalog.settle_replicas(block.id, vec![present]).await?;
        is_recorded.then_some(present).ok_or_else(gone)
    }

    /// Drops replicas, once enough `keepers` have verified. Those in `fresh` were verified as they were made.
    /// Returns whether all are gone.
    pub(crate) async fn retire(
        &self,
        catalog: &Catalog,
        block: &Block,
        going: &[Replica],
        keepers: &[Replica],
        fresh: &[Replica],
    ) -> Result<bool> {
        let verdicts = keepers.iter().map(async |keeper| {
            let is_sound = fresh.iter().any(|made| made.is(keeper))
                || self.examine(catalog, block.id, *keeper).await? == Verdict::Sound;
            Ok::<_, Error>(is_sound.then_some(*keeper))
        });
        let verified: Vec<_> = try_join_all(verdicts).await?.into_iter().flatten().collect();
        let mut all_gone = true;
        for replica in going {
            all_gone &= catalog.drop_replica(block.id, *replica, verified.clone()).await?;
        }
        Ok(all_gone)
    }

    /// The replicas that a block needs.
    pub(crate) fn wanted(&self, block: &Block) -> usize {
        block.copies(self.replica_count(block))
    }

    /// That of the block's tier.
    pub(crate) fn replica_count(&self, block: &Block) -> usize {
        self.0.pool.view().cluster.replicas_in(&block.tier).unwrap_or(1).max(1)
    }
}

/// Adds a replica's frames to those read so far, up to its end or its first fault.
async fn read_on(
    member: &Arc<Member>,
    name: ReplicaName,
    shape: Shape,
    class: Class,
    frames: &mut Vec<Vec<Bytes>>,
) -> Result<(), StoreError> {
    while let first = frames.len() as u64
        && first < shape.frames()
    {
        let end = first.saturating_add(member.frames_at_once(class)).min(shape.frames());
        let mut run = member.frames(name, shape, first..end, class);
        while let Some(frame) = within(SILENCE_LIMIT, run.try_next()).await? {
            frames.push(frame);
        }
    }
    Ok(())
}
