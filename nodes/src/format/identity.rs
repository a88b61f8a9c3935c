//! Who a node is, and which gateways may read it and change it.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::StoreError;

/// The newest layout of a node that this release knows. A node of a later one is refused untouched.
pub const NODE_FORMAT: u32 = 2;
/// The layout of a node that has no packs and whose epoch was never raised, which every release knows.
pub(crate) const FIRST_FORMAT: u32 = 1;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    /// Set by the store that writes it, whatever its caller gave.
    pub format: u32,
    pub cluster: String,
    pub node: i64,
    /// A caller of a lower epoch may change nothing. It never falls.
    #[serde(default)]
    pub epoch: u64,
}

impl Identity {
    pub fn new(cluster: String, node: i64, epoch: u64) -> Self {
        Self { format: FIRST_FORMAT, cluster, node, epoch }
    }

    /// Whether both name the same node, in whatever epoch.
    pub fn is(&self, other: &Self) -> bool {
        (&self.cluster, self.node) == (&other.cluster, other.node)
    }

    /// Reads the content of [`Note::Identity`](crate::Note::Identity), if there is one.
    pub fn parse(note: Option<&[u8]>) -> Result<Option<Self>, StoreError> {
        let parsed = note.map(serde_json::from_slice).transpose();
        parsed.map_err(|error| StoreError::WrongNode(format!("its identity file is damaged: {error}")))
    }
}

/// Whether a store that is `found`, and that knows the formats up to `known`, may be read by a caller who
/// means `expected`.
pub fn admit(found: Option<&Identity>, expected: Option<&Identity>, known: u32) -> Result<(), StoreError> {
    Err(StoreError::WrongNode(match (found, expected) {
        (None, _) => "it has no identity file: the disk is empty or not mounted".into(),
        (Some(found), _) if found.format > known => {
            format!("it has format {}, which needs a newer release", found.format)
        }
        (Some(found), Some(meant)) if !found.is(meant) => {
            format!(
                "it is node {} of cluster {}, not node {} of cluster {}",
                found.node, found.cluster, meant.node, meant.cluster
            )
        }
        _ => return Ok(()),
    }))
}

/// As [`admit`], for a caller who writes or deletes. This is the fence that keeps a superseded gateway out.
pub(crate) fn admit_change(found: Option<&Identity>, expected: Option<&Identity>) -> Result<(), StoreError> {
    admit(found, expected, NODE_FORMAT)?;
    let epoch = |identity: Option<&Identity>| identity.map_or(0, |identity| identity.epoch);
    if epoch(found) > epoch(expected) { Err(StoreError::Superseded) } else { Ok(()) }
}

/// What a store that is `found`, and that knows the formats up to `known`, writes when it is given a new identity.
pub(crate) fn succeed(found: Option<&Identity>, given: &[u8], known: u32) -> Result<Bytes, StoreError> {
    let new: Identity = serde_json::from_slice(given).map_err(malformed)?;
    if let Some(found) = found {
        admit(Some(found), None, known)?;
        if found.cluster == new.cluster && found.epoch > new.epoch {
            return Err(StoreError::Superseded);
        }
    }
    // A release that knows no epochs would ignore this one, so the format has it refuse the node.
    let format = if new.epoch > 0 { known } else { FIRST_FORMAT };
    Ok(serde_json::to_vec(&Identity { format, ..new }).map_err(malformed)?.into())
}

pub(crate) fn in_newest_format(identity: &[u8]) -> Result<Bytes, StoreError> {
    let identity: Identity = serde_json::from_slice(identity).map_err(malformed)?;
    Ok(serde_json::to_vec(&Identity { format: NODE_FORMAT, ..identity }).map_err(malformed)?.into())
}

fn malformed(error: serde_json::Error) -> StoreError {
    StoreError::Unavailable(format!("the new identity is malformed: {error}"))
}
