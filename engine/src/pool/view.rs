//! The members of the pool at one moment.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anabranch_catalog::{Cluster, NodeId};
use anabranch_nodes::Identity;
use anabranch_placement::Weights;
use parking_lot::{Mutex, RwLock};

use super::member::Member;

pub(crate) struct Pool {
    pub(crate) view: RwLock<Arc<View>>,
    pub weights: Mutex<Weights>,
    /// Held while the view is rebuilt, so that an older reading cannot replace a newer.
    pub(crate) refreshing: tokio::sync::Mutex<()>,
    /// Held while a node is given its identity, in case two records name one node.
    pub(crate) joining: tokio::sync::Mutex<()>,
}

/// The pool at one moment. Removed nodes are left out.
pub(crate) struct View {
    pub cluster: Cluster,
    /// Whether the nodes have seen a newer copy of the catalog.
    pub is_old_copy: bool,
    pub members: BTreeMap<NodeId, Arc<Member>>,
}

impl Pool {
    pub fn new(cluster: Cluster) -> Self {
        Self {
            view: RwLock::new(Arc::new(View { cluster, is_old_copy: false, members: BTreeMap::new() })),
            weights: Mutex::default(),
            refreshing: tokio::sync::Mutex::default(),
            joining: tokio::sync::Mutex::default(),
        }
    }

    pub fn view(&self) -> Arc<View> {
        self.view.read().clone()
    }
}

impl View {
    /// The members of a tier that new replicas may go to, whether or not they are up.
    pub fn writable(&self, tier: &str) -> Vec<Arc<Member>> {
        self.members.values().filter(|member| member.takes_replicas_of(tier)).cloned().collect()
    }

    pub fn up(&self) -> impl Iterator<Item = &Arc<Member>> {
        self.members.values().filter(|member| member.is_up())
    }

    pub fn name_of(&self, node: NodeId) -> String {
        self.members.get(&node).map_or_else(|| format!("removed node {node}"), |member| member.name())
    }

    pub fn identity(&self, node: NodeId) -> Identity {
        Identity::new(self.cluster.id.clone(), node, self.cluster.epoch)
    }

    /// The zones whose nodes count for a tier, whether or not they are up.
    pub fn zones(&self, tier: &str) -> BTreeSet<u32> {
        self.members.values().filter(|member| member.counts_for(tier)).map(|member| member.zone()).collect()
    }
}
