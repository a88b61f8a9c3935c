//! The cluster's own record in the catalog.

use std::collections::{BTreeMap, BTreeSet};

use anabranch_catalog::{Catalog, Error as CatalogError, Node, NodeState, Result as CatalogResult};
use serde::{Deserialize, Serialize};

const NAME: &str = "cluster";
const DEFAULT_REPLICAS: usize = 3;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Cluster {
    pub id: String,
    /// A key wrapped by the master key, by which a wrong master key is told.
    pub key_check: String,
    /// Whether the operator has supplied or exported the master key.
    pub key_held: bool,
    /// By tier.
    pub replicas: BTreeMap<String, ReplicaCount>,
    /// Jobs and controllers.
    pub paused: BTreeSet<String>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct ReplicaCount {
    pub count: usize,
    /// Set by the operator, so it does not rise with the number of nodes.
    pub chosen: bool,
}

impl Cluster {
    pub async fn load(catalog: &Catalog) -> CatalogResult<Self> {
        catalog.value(NAME).await?.ok_or_else(|| CatalogError::Corrupt("the cluster has no record".into()))
    }

    pub async fn update(
        catalog: &Catalog,
        change: impl Fn(&mut Self) -> CatalogResult<()> + Send + 'static,
    ) -> CatalogResult<Self> {
        let update = move |stored: Option<Self>| {
            let mut cluster = stored.unwrap_or_default();
            change(&mut cluster).map(|()| cluster)
        };
        catalog.update_value(NAME, update).await
    }

    pub fn replicas_in(&self, tier: &str) -> Option<usize> {
        self.replicas.get(tier).map(|replicas| replicas.count)
    }

    /// Raises each count that the operator has not chosen to the default for these nodes.
    pub fn follow(&mut self, nodes: &[Node]) {
        for node in nodes.iter().filter(|node| stays(node)) {
            let replicas = self.replicas.entry(node.tier.clone()).or_default();
            if !replicas.chosen {
                replicas.count = replicas.count.max(staying(nodes, &node.tier).count().min(DEFAULT_REPLICAS));
            }
        }
    }
}

/// The nodes of a tier that are not on their way out, whether or not they are up.
pub(crate) fn staying<'a>(nodes: &'a [Node], tier: &'a str) -> impl Iterator<Item = &'a Node> {
    nodes.iter().filter(move |node| node.tier == tier && stays(node))
}

fn stays(node: &Node) -> bool {
    matches!(node.state, NodeState::Joining | NodeState::Active)
}
