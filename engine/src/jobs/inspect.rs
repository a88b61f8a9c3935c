//! Follows up on replicas that failed a read.

use std::collections::BTreeMap;
use std::time::Duration;

use anabranch_catalog::{BlockId, Catalog, NodeId, Replica, ReplicaState};
use async_trait::async_trait;
use tokio::time::Instant;

use super::check::Check;
use super::copy::Verdict;
use super::job::{About, Job, Scope, Step};
use super::pass::Walk;
use super::scrub::Scrub;
use crate::{Engine, Result};

/// A node is scrubbed once two of its replicas are found damaged within this long.
const REMEMBERED: Duration = Duration::from_hours(7 * 24);
/// After a first one, so many of those written next and so many of its oldest are verified, within so many bytes each.
const SAMPLE: usize = 32;
const SAMPLE_BYTES: u64 = 128 << 20;

#[derive(Default)]
pub(crate) struct Inspect {
    last_damage: BTreeMap<NodeId, (BlockId, Instant)>,
}

#[async_trait]
impl Job for Inspect {
    fn about(&self) -> About {
        About {
            name: "inspect",
            description: "Queues the repair of replicas that failed a read",
            scope: Scope::EveryGateway,
        }
    }

    async fn step(&mut self, engine: &Engine, catalog: &Catalog) -> Result<Step> {
        let suspects = std::mem::take(&mut *engine.0.board.suspects.lock());
        let mut ailing = BTreeMap::<NodeId, (BlockId, bool)>::new();
        for (block, replica) in suspects {
            // The fault may have been on the wire, or the replica may have been moved on purpose.
            if engine.examine(catalog, block, replica).await? == Verdict::Damaged {
                let before = self.last_damage.insert(replica.node, (block, Instant::now()));
                let is_second = before.is_some_and(|(other, at)| other != block && at.elapsed() < REMEMBERED);
                ailing.entry(replica.node).or_insert((block, false)).1 |= is_second;
            }
        }
        // Damage seldom comes alone. A metered node is listed, but not read through for it.
        let view = engine.0.pool.view();
        for (node, (block, is_second)) in ailing {
            engine.request(Check::NAME, Some(node)).await?;
            if view.members.get(&node).is_some_and(|member| !member.is_metered())
                && (is_second || sample_has_damage(engine, catalog, node, block).await?)
            {
                engine.request(Scrub::NAME, Some(node)).await?;
            }
        }
        Ok(Step::idle(Duration::from_millis(500)))
    }
}

/// What was written right after a block lies beside it on the disk, and what is oldest has had most time to rot.
async fn sample_has_damage(engine: &Engine, catalog: &Catalog, node: NodeId, near: BlockId) -> Result<bool> {
    for after in [(near, u64::MAX), Default::default()] {
        let mut bytes = 0;
        for held in catalog.holdings(node, after, SAMPLE).await? {
            if held.state != ReplicaState::Present || bytes >= SAMPLE_BYTES {
                continue;
            }
            bytes += held.length;
            let replica = Replica { node, generation: held.generation, state: held.state, spare: false };
            if engine.examine(catalog, held.block, replica).await? == Verdict::Damaged {
                return Ok(true);
            }
        }
    }
    Ok(false)
}
