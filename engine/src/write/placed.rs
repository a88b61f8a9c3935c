//! A block that a quorum holds, and what becomes of its slower copies.

use anabranch_catalog::{Block, NodeId, ReplicaState};
use tokio::sync::oneshot;

pub(super) struct Placed {
    pub block: Block,
    pub stragglers: Stragglers,
}

/// The copies of a block that had not landed when its quorum had.
pub(super) enum Stragglers {
    None,
    /// Gives those that landed, once the last has ended.
    UnderWay(oneshot::Receiver<Vec<NodeId>>),
    /// Some will never land, and are for repair to make.
    GivenUp,
}

impl Placed {
    /// Takes in the stragglers' outcome, if they have ended.
    pub fn catch_up(&mut self) {
        if let Stragglers::UnderWay(outcome) = &mut self.stragglers
            && let Ok(landed) = outcome.try_recv()
        {
            self.ended(&landed);
        }
    }

    /// Waits until no copy is on its way.
    pub async fn finish(&mut self) {
        if let Stragglers::UnderWay(outcome) = &mut self.stragglers {
            let landed = outcome.await.unwrap_or_default();
            self.ended(&landed);
        }
    }

    fn ended(&mut self, landed: &[NodeId]) {
        self.stragglers = Stragglers::None;
        for replica in &mut self.block.replicas {
            if landed.contains(&replica.node) {
                replica.state = ReplicaState::Present;
            } else if replica.state == ReplicaState::Intended {
                self.stragglers = Stragglers::GivenUp;
            }
        }
    }
}
