//! Brings the view of the pool up to date with the catalog.

use std::collections::BTreeMap;
use std::sync::Arc;

use anabranch_catalog::{Cluster, Node, NodeState};
use anabranch_config::NodeSpec;

use crate::pool::member::Member;
use crate::pool::view::View;
use crate::{Engine, Key, Result};

impl Engine {
    /// Whether objects can be stored in a tier.
    pub fn has_tier(&self, tier: &str) -> bool {
        self.0.pool.view().members.values().any(|member| member.stays_in(tier))
    }

    /// Reads the cluster and its nodes from the catalog again.
    pub(crate) async fn refresh(&self) -> Result<Arc<View>> {
        let _alone = self.0.pool.refreshing.lock().await;
        let catalog = &self.0.catalog;
        let (cluster, records, safeguards) =
            tokio::try_join!(Cluster::load(catalog), catalog.nodes(), catalog.safeguards())?;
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
        let view = Arc::new(View { cluster, is_old_copy: safeguards.is_old_copy, members });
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
