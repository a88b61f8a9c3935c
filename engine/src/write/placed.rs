//! A block that a quorum holds, and what becomes of its slower copies.

use anabranch_catalog::{Block, NodeId, Replica, ReplicaState};
use tokio::sync::oneshot;

pub(crate) struct Placed {
    /// A copy that has not landed is `Intended`. Once none is on its way, such a one is for repair to make.
    pub block: Block,
    /// Gives the nodes that the slower copies landed on, once the last has ended.
    pub stragglers: Option<oneshot::Receiver<Vec<NodeId>>>,
}

impl Placed {
    pub fn is_complete(&self) -> bool {
        self.block.replicas.iter().all(|replica| replica.state == ReplicaState::Present)
    }

    /// Takes in the stragglers' outcome, if they have ended.
    pub fn catch_up(&mut self) {
        if let Some(Ok(landed)) = self.stragglers.as_mut().map(oneshot::Receiver::try_recv) {
            self.ended(&landed);
        }
    }

    /// Waits until no copy is on its way, and gives those that landed meanwhile.
    pub async fn finish(&mut self) -> Vec<Replica> {
        let Some(outcome) = &mut self.stragglers else { return Vec::new() };
        let landed = outcome.await.unwrap_or_default();
        self.ended(&landed)
    }

    fn ended(&mut self, landed: &[NodeId]) -> Vec<Replica> {
        self.stragglers = None;
        let mut present = Vec::new();
        for replica in self.block.replicas.iter_mut().filter(|replica| landed.contains(&replica.node)) {
            replica.state = ReplicaState::Present;
            present.push(*replica);
        }
        present
    }
}
