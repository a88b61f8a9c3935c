//! Adding, draining, replacing and removing nodes, and setting the replica count.

use std::time::Duration;

use anabranch_catalog::{
    Error as CatalogError, Node, NodeId, NodeState, ReplicaCount, Result as CatalogResult, staying,
};
use anabranch_config::{MOST_REPLICAS, NodeKind, NodeSpec, STANDARD_TIER};
use anabranch_nodes::{Identity, Note, StoreError};
use futures::future::join_all;
use serde_json::json;

use crate::decisions::amount;
use crate::jobs::{CENSUS, Check, Walk};
use crate::pool::within;
use crate::{Engine, Error, Key, Result};

const PATIENCE: Duration = Duration::from_secs(5);

impl Engine {
    /// Adds a node that is reachable and empty.
    pub async fn add_node(&self, spec: NodeSpec) -> Result<()> {
        let refused =
            |reason: String| Err(Error::Refused(format!("node {} cannot be added: {reason}", spec.name)));
        let known = self.0.catalog.nodes().await?;
        if let Some(other) = known.iter().find(|node| {
            node.state != NodeState::Removed && (node.name == spec.name || node.location == spec.location)
        }) {
            return refused(format!("node {} at {} is in the pool already", other.name, other.location));
        }
        self.refuse_shared_paths([spec.location.as_str()]).await?;
        let is_removed =
            |node| known.iter().any(|known| known.id == node && known.state == NodeState::Removed);
        let revived = match self.identify(&spec).await {
            Ok(None) => None,
            Ok(Some(found)) if found.cluster != self.0.pool.view().cluster.id => {
                return refused("it belongs to another cluster; empty its directory first".into());
            }
            Ok(Some(found)) if is_removed(found.node) => Some(found.node),
            Ok(Some(found)) => {
                return refused(format!(
                    "it is node {} of this pool",
                    self.0.pool.view().name_of(found.node)
                ));
            }
            Err(error) => return refused(error.to_string()),
        };
        let new = record_of(&self.0.master, &spec)?;
        self.change_pool(move |nodes| {
            for other in nodes.iter_mut().filter(|node| node.name == new.name && Some(node.id) != revived) {
                if other.state != NodeState::Removed {
                    return Err(CatalogError::Refused(format!(
                        "a node named {} is in the pool already",
                        new.name
                    )));
                }
                other.name = format!("{} (removed, {})", other.name, other.id);
            }
            match nodes.iter_mut().find(|node| Some(node.id) == revived) {
                Some(old) => *old = Node { id: old.id, ..new.clone() },
                None => nodes.push(new.clone()),
            }
            Ok(())
        })
        .await?;
        self.meet_nodes().await;
        self.decided(
            "operator",
            format!("Added node {}", spec.name),
            json!({ "location": spec.location, "tier": spec.tier }),
        );
        Ok(())
    }

    /// Starts moving every replica off a node.
    pub async fn drain_node(&self, name: &str) -> Result<()> {
        let (leaving, view) = (self.node_named(name).await?, self.refresh().await?);
        let (id, tier) = (leaving.id, leaving.tier.clone());
        let wanted = view.cluster.replicas_in(&tier).unwrap_or(1);
        let others = view.members.values().filter(|member| member.id != id && member.counts_for(&tier));
        let room: u64 = others.map(|member| member.space().for_clients()).sum();
        self.change_pool(move |nodes| {
            let left = staying(nodes, &tier).filter(|node| node.id != id && node.state == NodeState::Active && !node.lost).count();
            let in_use = tier == STANDARD_TIER || nodes.iter().any(|node| node.tier == tier && node.usage.items > 0);
            let Some(node) = nodes.iter_mut().find(|node| node.id == id && matches!(node.state, NodeState::Joining | NodeState::Active)) else {
                return Ok(());
            };
            let reason = if in_use && left < wanted {
                format!("{left} working nodes of the tier {tier} would be left for {wanted} replicas; add a node or lower the replica count first")
            } else if node.usage.bytes > room {
                format!("it holds {}, and the other nodes have room for {}; add a node first", amount(node.usage.bytes as f64), amount(room as f64))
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
        self.change_node(self.node_named(name).await?.id, |node| {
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

    /// Takes what is at a node's location as that node, after its disk was wiped or replaced; what is missing is
    /// rebuilt. With `erase`, even another cluster's node is taken, and its blocks are swept.
    pub async fn replace_node(&self, name: &str, erase: bool) -> Result<()> {
        let (id, view) = (self.node_named(name).await?.id, self.refresh().await?);
        let member = view.members.get(&id).ok_or_else(|| no_such_node(name))?;
        let refused = |reason: String| Error::Refused(format!("node {name} cannot be replaced: {reason}"));
        let (identity, failed) = (view.identity(id), |error: StoreError| refused(error.to_string()));
        let store = self.open_store(member, &identity).await.map_err(failed)?;
        match member.call(store.status()).await.map_err(failed)?.identity {
            Some(found) if found == identity => {}
            Some(found) if found.cluster == identity.cluster => {
                return Err(refused(format!(
                    "what is there is node {}; correct the locations",
                    view.name_of(found.node)
                )));
            }
            Some(_) if !erase => {
                return Err(refused("it belongs to another cluster, whose data would be erased".into()));
            }
            _ => {
                member
                    .call(store.write_note(Note::Identity, serde_json::to_vec(&identity)?.into()))
                    .await
                    .map_err(failed)?;
                member.call(store.write_note(Note::Progress, "{}".into())).await.map_err(failed)?;
            }
        }
        self.contact(member).await;
        self.decided("operator", format!("Replaced the disk of node {name}"), ());
        self.request(Check::NAME, Some(id)).await
    }

    pub async fn set_replicas(&self, tier: &str, count: usize) -> Result<()> {
        let nodes = staying(&self.0.catalog.nodes().await?, tier).count();
        if !(1..=nodes.min(MOST_REPLICAS.into())).contains(&count) {
            return Err(Error::Refused(format!(
                "{count} replicas cannot be kept: the tier {tier} has {nodes} nodes, and the count is from 1 to {MOST_REPLICAS}"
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
            format!("The tier {tier} keeps {count} replicas"),
            json!({ "before": before }),
        );
        self.request(CENSUS, None).await
    }

    /// Adds the nodes of the settings to the catalog, and follows those that have moved or been renamed.
    pub(crate) async fn configure_nodes(&self, specs: Vec<NodeSpec>) -> Result<()> {
        let (known, cluster) = (self.0.catalog.nodes().await?, self.0.pool.view().cluster.id.clone());
        let in_use =
            known.iter().filter(|node| node.state != NodeState::Removed).map(|node| node.location.as_str());
        self.refuse_shared_paths(in_use.chain(specs.iter().map(|spec| spec.location.as_str()))).await?;
        let recognised = specs.iter().map(async |spec| {
            let by_name = known.iter().find(|node| node.name == spec.name);
            let id = match by_name.or_else(|| known.iter().rfind(|node| node.location == spec.location)) {
                Some(node) => Some(node.id),
                None => match self.identify(spec).await {
                    Ok(found) => found.filter(|found| found.cluster == cluster).map(|found| found.node),
                    // A server may start later; a directory that cannot be opened is a mistake.
                    Err(error) if NodeKind::of(&spec.location) == NodeKind::Directory => {
                        return Err(Error::Refused(format!("node {}: {error}", spec.name)));
                    }
                    Err(_) => None,
                },
            };
            Ok((id, record_of(&self.0.master, spec)?))
        });
        let configured = join_all(recognised).await.into_iter().collect::<Result<Vec<_>>>()?;
        self.change_pool(move |nodes| configured.iter().try_for_each(|(id, new)| configure(nodes, *id, new)))
            .await?;
        match self.0.tuning.replicas {
            Some(count) => self.set_replicas(STANDARD_TIER, count.into()).await,
            None => Ok(()),
        }
    }

    /// What a node says it is.
    pub(crate) async fn identify(&self, spec: &NodeSpec) -> Result<Option<Identity>, StoreError> {
        let ask = async { Ok(self.0.connector.connect(spec, None).await?.status().await?.identity) };
        within(PATIENCE, ask).await
    }

    /// A directory can be reached by one gateway only.
    async fn refuse_shared_paths(&self, locations: impl IntoIterator<Item = &str>) -> Result<()> {
        let Some(path) = locations
            .into_iter()
            .find(|location| NodeKind::of(location) == NodeKind::Directory)
            .filter(|_| self.0.catalog.is_shared())
        else {
            return Ok(());
        };
        self.announce().await?;
        // A gateway that was killed looks alive for a few seconds more.
        for _ in 0..10 {
            if self.other_gateways().await?.is_empty() {
                return Ok(());
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        Err(Error::Refused(format!(
            "the node at {path} is a directory, which a second gateway cannot reach; serve it with `anabranch node` and give its URL"
        )))
    }

    async fn node_named(&self, name: &str) -> Result<Node> {
        let nodes = self.0.catalog.nodes().await?;
        nodes
            .into_iter()
            .find(|node| node.name == name && node.state != NodeState::Removed)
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
        let nodes = self.0.catalog.change_nodes(change).await?;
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

/// Applies one node of the settings. It never revives one that has been drained.
fn configure(nodes: &mut Vec<Node>, id: Option<NodeId>, new: &Node) -> CatalogResult<()> {
    // Another gateway may have added it since.
    let Some(known) = nodes.iter_mut().find(|node| id.map_or(node.name == new.name, |id| node.id == id))
    else {
        nodes.push(new.clone());
        return Ok(());
    };
    if known.tier != new.tier && known.usage.items > 0 {
        return Err(CatalogError::Refused(format!(
            "node {} holds data of the tier {}; drain it before its tier changes",
            new.name, known.tier
        )));
    }
    if known.state != NodeState::Removed {
        let Node { id, state, lost, adopting, progress, usage, .. } = *known;
        *known = Node { id, state, lost, adopting, progress, usage, ..new.clone() };
    }
    Ok(())
}

fn no_such_node(name: &str) -> Error {
    Error::NotFound(format!("there is no node named {name}"))
}
