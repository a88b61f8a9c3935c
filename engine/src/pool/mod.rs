//! The nodes as this gateway sees them: the catalog's records, joined with live measurements.

mod contact;
mod devices;
mod epoch;
mod gate;
mod member;
mod outlook;
mod progress;
mod transfer;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anabranch_catalog::{Cluster, Node, NodeId, NodeState};
use anabranch_config::NodeSpec;
use anabranch_nodes::{Identity, StoreError};
use anabranch_placement::Weights;
use parking_lot::{Mutex, RwLock};

pub(crate) use epoch::{SUPERSEDED, SUPERSEDED_REMEDY, Seen};
pub(crate) use member::{Member, Presence, Space};
pub(crate) use outlook::Outlook;
pub(crate) use progress::Standing;
pub(crate) use transfer::within;

use crate::{Engine, Key, Result};

pub(crate) struct Pool {
    view: RwLock<Arc<View>>,
    pub weights: Mutex<Weights>,
    /// Held while the view is rebuilt, so that an older reading cannot replace a newer.
    refreshing: tokio::sync::Mutex<()>,
    /// Held while a node is given its identity, in case two records name one node.
    joining: tokio::sync::Mutex<()>,
}

/// The pool at one moment. Removed nodes are left out.
pub(crate) struct View {
    pub cluster: Cluster,
    pub members: BTreeMap<NodeId, Arc<Member>>,
}

impl Pool {
    pub fn new(cluster: Cluster) -> Self {
        Self {
            view: RwLock::new(Arc::new(View { cluster, members: BTreeMap::new() })),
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

impl Engine {
    /// Whether objects can be stored in a tier.
    pub fn has_tier(&self, tier: &str) -> bool {
        self.0.pool.view().members.values().any(|member| member.stays_in(tier))
    }

    /// Reads the cluster and its nodes from the catalog again.
    pub(crate) async fn refresh(&self) -> Result<Arc<View>> {
        let _alone = self.0.pool.refreshing.lock().await;
        let (cluster, records) = tokio::try_join!(Cluster::load(&self.0.catalog), self.0.catalog.nodes())?;
        let known = self.0.pool.view();
        let (mut members, mut zones) = (BTreeMap::new(), BTreeMap::new());
        for record in records.into_iter().filter(|record| record.state != NodeState::Removed) {
            // A zone is numbered after its first node.
            let zone = *zones.entry(record.failure_domain()).or_insert(record.id as u32);
            let member =
                known.members.get(&record.id).cloned().unwrap_or_else(|| Arc::new(Member::new(record.id)));
            member.set_record(record, zone);
            members.insert(member.id, member);
        }
        if cluster.superseded.is_some() && !cluster.take_over {
            self.give_way();
        }
        let view = Arc::new(View { cluster, members });
        *self.0.pool.view.write() = view.clone();
        Ok(view)
    }

    /// Changes what the catalog holds of the cluster, and the view with it.
    pub(crate) async fn change_cluster(
        &self,
        change: impl Fn(&mut Cluster) + Send + 'static,
    ) -> Result<Cluster> {
        let update = Cluster::update(&self.0.catalog, move |cluster| {
            change(cluster);
            Ok(())
        });
        let cluster = update.await?;
        self.refresh().await?;
        Ok(cluster)
    }
}

pub(crate) fn spec_of(master: &Key, record: &Node) -> Result<NodeSpec> {
    let Node { name, location, zone, tier, capacity, wrapped_options, .. } = record.clone();
    let options = match wrapped_options {
        Some(wrapped) => serde_json::from_slice(&master.open(&wrapped)?)?,
        None => BTreeMap::new(),
    };
    Ok(NodeSpec { name, location, zone, tier, capacity, options })
}

pub(crate) fn away(error: impl std::fmt::Display) -> StoreError {
    StoreError::Unavailable(error.to_string())
}
