//! Bringing the catalog in line with the nodes that the settings name, at a start.

use anabranch_catalog::{Error as CatalogError, Node, NodeId, NodeState, Result as CatalogResult};
use anabranch_config::{NodeKind, NodeSpec, STANDARD_TIER};
use anabranch_nodes::{Connect, Identity};
use futures::future::{join_all, try_join_all};

use super::add::{PATIENCE, returning};
use super::record_of;
use super::refresh::spec_of;
use crate::pool::notes::{Progress, read_identity};
use crate::pool::transfer::within;
use crate::{Engine, Error, Result};

/// Refuses to found a cluster over nodes that have one, since it is then the catalog that is missing.
pub async fn refuse_used_nodes(connector: &dyn Connect, specs: &[NodeSpec]) -> Result<()> {
    refuse_others_nodes(connector, specs.iter().collect(), "").await
}

impl Engine {
    /// Adds the nodes of the settings to the catalog, and follows those that have moved or been renamed. Returns
    /// those that are new.
    pub(crate) async fn configure_nodes(&self, specs: Vec<NodeSpec>) -> Result<Vec<Node>> {
        let (catalog, cluster) = (&self.0.catalog, self.0.pool.view().cluster.id.clone());
        let known = catalog.nodes().await?;
        let in_use =
            known.iter().filter(|node| node.state != NodeState::Removed).map(|node| node.location.as_str());
        self.refuse_shared_paths(in_use.chain(specs.iter().map(|spec| spec.location.as_str()))).await?;
        let record = |spec: &NodeSpec| {
            let by_name = known.iter().find(|node| node.name == spec.name);
            by_name.or_else(|| known.iter().rfind(|node| node.location == spec.location))
        };
        if catalog.bucket_usage().await?.values().all(|usage| usage.items == 0) {
            let unproven =
                specs.iter().filter(|spec| record(spec).is_none_or(|node| node.state == NodeState::Joining));
            refuse_others_nodes(&*self.0.connector, unproven.collect(), &cluster).await?;
        }
        let recognised = specs.iter().map(async |spec| {
            let id = match record(spec) {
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
        let configured = try_join_all(recognised).await?;
        for (index, (id, new)) in configured.iter().enumerate().filter(|(_, (id, _))| id.is_some()) {
            if let Some((_, twin)) = configured[..index].iter().find(|(other, _)| other == id) {
                return Err(Error::Refused(format!(
                    "{} and {} are the same node, so one is a copy of the other; name only the original",
                    twin.location, new.location
                )));
            }
            if let Some(before) =
                known.iter().find(|node| Some(node.id) == *id && node.location != new.location)
            {
                self.vet_move(before, &specs[index]).await?;
            }
        }
        let change = move |nodes: &mut Vec<Node>| {
            let named: Vec<_> = configured.iter().map(|(_, new)| new.name.clone()).collect();
            configured.iter().try_for_each(|(id, new)| configure(nodes, *id, new, &named))
        };
        let mut new = catalog.change_nodes(change).await?;
        self.refresh().await?;
        new.retain(|node| known.iter().all(|known| known.id != node.id));
        Ok(new)
    }

    /// Once the nodes have been met: refuses a `new` directory that could not join, and sets the replica counts.
    pub(crate) async fn settle_pool(&self, new: Vec<Node>) -> Result<()> {
        let mut refusals = Vec::new();
        for node in new.iter().filter(|node| NodeKind::of(&node.location) == NodeKind::Directory) {
            let reason = self.take_back(node.id).await?;
            refusals.extend(
                reason.map(|reason| format!("the node at {} cannot be used: {reason}", node.location)),
            );
        }
        if !refusals.is_empty() {
            return Err(Error::Refused(refusals.join("; ")));
        }
        self.note_devices().await?;
        self.follow_pool().await?;
        if let Some(count) = self.0.tuning.replicas {
            self.set_replicas(STANDARD_TIER, count.into()).await?;
        }
        self.set_erasure(self.0.tuning.erasure, self.0.tuning.code_after).await?;
        match self.0.tuning.min_copies {
            Some(count) => self.set_min_copies(Some(count.into())).await,
            None => Ok(()),
        }
    }

    /// Refuses an old copy of a node while the original is still where it was.
    async fn vet_move(&self, before: &Node, spec: &NodeSpec) -> Result<()> {
        if before.state == NodeState::Removed {
            return Ok(());
        }
        let (identity, original) = (self.0.pool.view().identity(before.id), spec_of(&self.0.master, before)?);
        let (there, here) =
            (self.progress_at(&original, &identity).await, self.progress_at(spec, &identity).await);
        if here.is_some_and(|here| here < before.noted && there > Some(here)) {
            return Err(Error::Refused(format!(
                "{} is an old copy of the node at {}; name the original, or copy it again",
                spec.location, before.location
            )));
        }
        let summary = format!("Node {} has moved from {} to {}", before.name, before.location, spec.location);
        if there.is_some() {
            tracing::warn!("{summary}; if that is a copy, the original is no longer used");
        }
        self.decided("operator", summary, ());
        Ok(())
    }

    /// `None` unless that node answers there.
    async fn progress_at(&self, spec: &NodeSpec, identity: &Identity) -> Option<i64> {
        let ask = async {
            let store = self.0.connector.connect(spec, None).await?;
            let is_it = read_identity(&*store).await?.is_some_and(|found| found.is(identity));
            Ok(if is_it { Some(Progress::read(&*store).await?.unwrap_or_default().progress) } else { None })
        };
        within(PATIENCE, ask).await.ok().flatten()
    }
}

async fn refuse_others_nodes(connector: &dyn Connect, specs: Vec<&NodeSpec>, cluster: &str) -> Result<()> {
    let identities = specs
        .iter()
        .map(|spec| within(PATIENCE, async { read_identity(&*connector.connect(spec, None).await?).await }));
    let identities = join_all(identities).await;
    let is_anothers =
        |found: &Result<Option<Identity>, _>| matches!(found, Ok(Some(found)) if found.cluster != cluster);
    match specs.iter().zip(&identities).find(|(_, found)| is_anothers(found)) {
        None => Ok(()),
        Some((spec, _)) => Err(Error::Refused(format!(
            "the node at {} holds the data of a cluster whose catalog is not here. Name that catalog with \
             --data or --catalog. If it is lost, run `anabranch restore` with the same nodes",
            spec.location
        ))),
    }
}

/// Applies one node of the settings. It never revives one that has been drained. `named` are the names of them all.
fn configure(nodes: &mut Vec<Node>, id: Option<NodeId>, new: &Node, named: &[String]) -> CatalogResult<()> {
    let is_unnamed = new.name == NodeSpec::long_name(&new.location);
    // Another gateway may have added it since.
    let is_it = |node: &Node| node.name == new.name || (is_unnamed && node.location == new.location);
    let Some(index) = nodes.iter().position(|node| id.map_or_else(|| is_it(node), |id| node.id == id)) else {
        let is_taken =
            |name: &str| named.iter().any(|own| own == name) || nodes.iter().any(|node| node.name == name);
        let name = if is_unnamed { NodeSpec::short_name(&new.location, is_taken) } else { new.name.clone() };
        let new = Node { name, ..new.clone() };
        nodes.push(id.map_or_else(|| new.clone(), |id| returning(id, &new)));
        return Ok(());
    };
    let known = &mut nodes[index];
    if known.tier != new.tier && known.usage.items > 0 {
        return Err(CatalogError::Refused(format!(
            "node {} holds data of the tier {}; drain it before its tier changes",
            new.name, known.tier
        )));
    }
    if known.state != NodeState::Removed {
        let Node { name, location, zone, tier, capacity, wrapped_options, .. } = new.clone();
        let name = if is_unnamed { known.name.clone() } else { name };
        *known = Node { name, location, zone, tier, capacity, wrapped_options, ..known.clone() };
    }
    Ok(())
}
