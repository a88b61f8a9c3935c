//! Adding, draining, replacing and removing nodes, and setting the replica count.

pub mod add;
pub mod configure;
pub mod contact;
pub mod devices;
pub mod epoch;
pub mod lag;
pub mod progress;
pub mod refresh;
pub mod replace;
pub mod scoring;

use anabranch_catalog::{
    Error as CatalogError, Node, NodeId, NodeState, ReplicaCount, Result as CatalogResult, staying,
};
use anabranch_config::{MOST_REPLICAS, NodeSpec, STANDARD_TIER, counted};
use serde_json::json;

use crate::jobs::census::CENSUS;
use crate::jobs::work::drain_start;
use crate::report::decisions::amount;
use crate::{Engine, Error, Key, Result};

const ABANDONED_AT_ONCE: usize = 1000;

impl Engine {
    /// Starts moving every replica off a node.
    pub async fn drain_node(&self, name: &str) -> Result<()> {
        let (leaving, view) = (self.node_named(name).await?, self.refresh().await?);
        let (id, tier) = (leaving.id, leaving.tier.clone());
        let wanted = view.cluster.replicas_in(&tier).unwrap_or(1);
        let others = view.members.values().filter(|member| member.id != id && member.counts_for(&tier));
        let room: u64 = others.map(|member| member.space().for_clients()).sum();
        if matches!(leaving.state, NodeState::Joining | NodeState::Active) {
            self.0.catalog.remember(&drain_start(id), leaving.usage.bytes).await?;
        }
        self.change_pool(move |nodes| {
            let left = staying(nodes, &tier)
                .filter(|node| node.id != id && node.state == NodeState::Active && !node.lost)
                .count();
            let in_use =
                tier == STANDARD_TIER || nodes.iter().any(|node| node.tier == tier && node.usage.items > 0);
            let Some(node) = nodes
                .iter_mut()
                .find(|node| node.id == id && matches!(node.state, NodeState::Joining | NodeState::Active))
            else {
                return Ok(());
            };
            let reason = if in_use && left < wanted {
                format!(
                    "{} of the tier {tier} would be left for {}; add a node or lower the replica count first",
                    counted(left, "working node", "working nodes"),
                    counted(wanted, "replica", "replicas")
                )
            } else if node.usage.bytes > room {
                format!(
                    "it holds {}, and the other nodes have room for {}; add a node first",
                    amount(node.usage.bytes as f64),
                    amount(room as f64)
                )
            } else {
                node.state = NodeState::Draining;
                return Ok(());
            };
            Err(CatalogError::Refused(format!("node {} cannot be drained: {reason}", node.name)))
        })
        .await?;
        self.decided(
            "operator",
            format!("Draining node {name}"),
            json!({ "bytes": leaving.usage.bytes, "room_elsewhere": room }),
        );
        self.request(CENSUS, Some(id)).await
    }

    /// Takes a draining or drained node back into use.
    pub async fn undrain_node(&self, name: &str) -> Result<()> {
        let id = self.node_named(name).await?.id;
        self.change_node(id, |node| {
            if matches!(node.state, NodeState::Draining | NodeState::Drained) {
                node.state = NodeState::Active;
            }
            Ok(())
        })
        .await?;
        self.decided("operator", format!("Took node {name} back into use"), ());
        Ok(())
    }

    /// Forgets a drained node.
    pub async fn remove_node(&self, name: &str) -> Result<()> {
        let node = self.node_named(name).await?;
        if node.state != NodeState::Active && node.usage.items == 0 {
            self.secure_log().await?;
        }
        self.change_node(node.id, |node| {
            if !matches!(node.state, NodeState::Draining | NodeState::Drained) || node.usage.items > 0 {
                return Err(CatalogError::Refused(format!(
                    "node {} is not drained; drain it, and wait until it is",
                    node.name
                )));
            }
            (node.state, node.wrapped_options) = (NodeState::Removed, None);
            Ok(())
        })
        .await?;
        self.decided("operator", format!("Removed node {name}"), ());
        Ok(())
    }

    /// Forgets a draining node on which only replicas are left that cannot be read. Its files stay as they are.
    pub async fn abandon_node(&self, name: &str) -> Result<()> {
        let (node, catalog) = (self.node_named(name).await?, &self.0.catalog);
        if node.state == NodeState::Draining {
            let is_up = self.0.pool.view().members.get(&node.id).is_some_and(|member| member.is_up());
            let movable = node.usage.items.saturating_sub(catalog.stranded(node.id, is_up).await?);
            if movable > 0 {
                return Err(Error::Refused(format!(
                    "{movable} replicas of node {name} can still be moved; wait until only unreadable ones \
                     are left"
                )));
            }
            while catalog.abandon_replicas(node.id, ABANDONED_AT_ONCE).await? > 0 {}
            let summary = format!("Gave up {} unreadable replicas of node {name}", node.usage.items);
            self.decided("operator", summary, ());
        }
        self.remove_node(name).await
    }

    pub async fn set_replicas(&self, tier: &str, count: usize) -> Result<()> {
        let nodes = staying(&self.0.catalog.nodes().await?, tier).count();
        if !(1..=nodes.min(MOST_REPLICAS.into())).contains(&count) {
            return Err(Error::Refused(format!(
                "{count} replicas cannot be kept: the tier {tier} has {}, and the count is from 1 to \
                 {MOST_REPLICAS}",
                counted(nodes, "node", "nodes")
            )));
        }
        let (name, chosen) = (tier.to_owned(), ReplicaCount { count, chosen: true });
        let before = self.0.pool.view().cluster.replicas_in(tier);
        self.change_cluster(move |cluster| _ = cluster.replicas.insert(name.clone(), chosen)).await?;
        if before == Some(count) {
            return Ok(());
        }
        self.decided(
            "operator",
            format!("The tier {tier} keeps {}", counted(count, "replica", "replicas")),
            json!({ "before": before }),
        );
        self.request(CENSUS, None).await
    }

    async fn node_named(&self, name: &str) -> Result<Node> {
        let mut nodes = self.0.catalog.nodes().await?;
        nodes.retain(|node| node.state != NodeState::Removed);
        // The first release gave the long name to every node that had none.
        let by_location = || nodes.iter().find(|node| NodeSpec::long_name(&node.location) == name);
        nodes
            .iter()
            .find(|node| node.name == name)
            .or_else(by_location)
            .cloned()
            .ok_or_else(|| no_such_node(name))
    }

    async fn change_node(
        &self,
        id: NodeId,
        change: impl Fn(&mut Node) -> CatalogResult<()> + Send + 'static,
    ) -> Result<()> {
        self.change_pool(move |nodes| nodes.iter_mut().filter(|node| node.id == id).try_for_each(&change))
            .await
    }

    /// Changes the nodes, and lets the replica counts follow.
    async fn change_pool(
        &self,
        change: impl Fn(&mut Vec<Node>) -> CatalogResult<()> + Send + 'static,
    ) -> Result<()> {
        self.0.catalog.change_nodes(change).await?;
        self.follow_pool().await
    }

    async fn follow_pool(&self) -> Result<()> {
        let nodes = self.0.catalog.nodes().await?;
        let before = self.0.pool.view().cluster.replicas.clone();
        let counts = self.change_cluster(move |cluster| cluster.follow(&nodes)).await?.replicas;
        self.0.board.nodes_changed();
        if before.iter().any(|(tier, count)| counts.get(tier) != Some(count)) {
            self.request(CENSUS, None).await?;
        }
        Ok(())
    }
}

pub(crate) fn record_of(master: &Key, spec: &NodeSpec) -> Result<Node> {
    let NodeSpec { name, location, zone, tier, capacity, options } = spec.clone();
    let wrapped_options =
        if options.is_empty() { None } else { Some(master.seal(&serde_json::to_vec(&options)?)) };
    Ok(Node { name, location, zone, tier, capacity, wrapped_options, ..Node::default() })
}

pub(crate) fn no_such_node(name: &str) -> Error {
    Error::NotFound(format!("there is no node named {name}"))
}
