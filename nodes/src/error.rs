//! Why a node could not do what it was asked.

use crate::block::Damage;

/// Failures, by what the caller does next.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    /// The node answered, and does not hold the replica.
    #[error("the replica is missing")]
    Missing,
    /// The replica is there, but fails its checks or cannot be read from the medium.
    #[error("the replica is damaged: {0}")]
    Damaged(String),
    #[error("the node is full")]
    Full,
    /// Not the node that the caller means: empty, unmounted, another one, or of a newer format.
    #[error("{0}")]
    WrongNode(String),
    /// The node has a higher epoch than the caller, who may therefore change nothing.
    #[error("another gateway has taken over the node")]
    Superseded,
    /// Nothing is known about the replica; try elsewhere or later.
    #[error("{0}")]
    Unavailable(String),
}

impl From<Damage> for StoreError {
    fn from(damage: Damage) -> Self {
        Self::Damaged(damage.to_string())
    }
}
