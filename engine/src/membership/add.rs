//! Adding a node to a running pool: an empty one, or one that has been in it before.

use std::time::Duration;

use anabranch_catalog::{Error as CatalogError, Node, NodeId, NodeState};
use anabranch_config::{NodeKind, NodeSpec};
use anabranch_nodes::{Identity, StoreError};
use serde_json::json;

use super::record_of;
use crate::pool::member::Presence;
use crate::pool::transfer::within;
use crate::{Engine, Error, Result};

pub(crate) const PATIENCE: Duration = Duration::from_secs(5);

impl Engine {
    /// Adds a node that is reachable and can be written to. What it holds from an earlier time in the pool is kept.
    pub async fn add_node(&self, mut spec: NodeSpec) -> Result<()> {
        if spec.name == NodeSpec::long_name(&spec.location) {
            let known = self.0.catalog.nodes().await?;
            spec.name =
                NodeSpec::short_name(&spec.location, |name| known.iter().any(|node| node.name == name));
        }
        let refused =
            |reason: String| Err(Error::Refused(format!("node {} cannot be added: {reason}", spec.name)));
        let view = self.refresh().await?;
        let mut known = view.members.values().map(|member| member.record());
        if let Some(other) = known.find(|node| node.name == spec.name || node.location == spec.location) {
            return refused(format!("node {} at {} is in the pool already", other.name, other.location));
        }
        self.refuse_shared_paths([spec.location.as_str()]).await?;
        let former = match self.identify(&spec).await {
            Ok(None) => None,
            Ok(Some(found)) if found.cluster != view.cluster.id => {
                return refused(
                    "it belongs to another cluster, whose catalog `anabranch restore` brings back; if its \
                     data is of no use, empty its directory first"
                        .into(),
                );
            }
            Ok(Some(found)) => match view.members.get(&found.node).map(|member| member.record()) {
                Some(node) => {
                    return refused(format!(
                        "it is node {0} of this pool at {1}, or a copy of that. If it has blocks that the \
                         node lacks, copy its blocks/ and packs/ into the node's with `cp -an` while the node is \
                         stopped, and run `anabranch admin node replace {0}`",
                        node.name, node.location
                    ));
                }
                None if found.epoch > view.cluster.epoch => {
                    return refused("a catalog that was restored later than this one has used it".into());
                }
                None => Some(found.node),
            },
            Err(error) => return refused(error.to_string()),
        };
        let new = record_of(&self.0.master, &spec)?;
        let add = self.0.catalog.change_nodes(move |nodes| {
            for other in nodes.iter_mut().filter(|node| node.name == new.name && Some(node.id) != former) {
                if other.state != NodeState::Removed {
                    return Err(CatalogError::Refused(format!(
                        "a node named {} is in the pool already",
                        new.name
                    )));
                }
                other.name = format!("{} (removed, {})", other.name, other.id);
            }
            match (former, nodes.iter_mut().find(|node| Some(node.id) == former)) {
                (_, Some(old)) => *old = returning(old.id, &new),
                (Some(id), None) => nodes.push(returning(id, &new)),
                (None, None) => nodes.push(new.clone()),
            }
            Ok(())
        });
        add.await?;
        let view = self.refresh().await?;
        if let Some(member) = view.members.values().find(|member| member.name() == spec.name) {
            self.contact(member).await;
            if let Some(reason) = self.take_back(member.id).await? {
                return refused(reason);
            }
        }
        self.introduce_nodes().await?;
        self.note_devices().await?;
        self.follow_pool().await?;
        self.score_nodes();
        self.decided(
            "operator",
            format!("Added node {}", spec.name),
            json!({ "location": spec.location, "tier": spec.tier }),
        );
        Ok(())
    }

    /// Forgets a new node if it could not join, and then says why it could not.
    pub(crate) async fn take_back(&self, node: NodeId) -> Result<Option<String>> {
        let Some(member) = self.0.pool.view().members.get(&node).cloned() else { return Ok(None) };
        self.0.catalog.forget_joining(node).await?;
        let is_gone = !self.refresh().await?.members.contains_key(&node);
        Ok(is_gone.then(|| match member.presence() {
            Presence::Away(reason) => format!("it cannot be written to: {reason}"),
            Presence::Foreign(reason) => reason,
            Presence::Unknown | Presence::Up => "it did not join".into(),
        }))
    }

    /// What a node says it is.
    pub(crate) async fn identify(&self, spec: &NodeSpec) -> Result<Option<Identity>, StoreError> {
        let ask = async { Ok(self.0.connector.connect(spec, None).await?.status().await?.identity) };
        within(PATIENCE, ask).await
    }

    /// A directory can be reached by one gateway only.
    pub(crate) async fn refuse_shared_paths(&self, locations: impl IntoIterator<Item = &str>) -> Result<()> {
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
            "the node at {path} is a directory, which a second gateway cannot reach; serve it with \
             `anabranch node` and give its URL"
        )))
    }
}

/// The record of a node of this cluster that the catalog has let go, or never knew. It may hold last copies.
pub(crate) fn returning(id: NodeId, new: &Node) -> Node {
    Node { id, state: NodeState::Active, adopting: true, ..new.clone() }
}
