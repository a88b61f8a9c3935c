//! The members of the pool.

use crate::catalog::Effect;
use crate::drivers::sql::values;
use crate::rows::cluster::nodes::{all, store};
use crate::{Catalog, Node, NodeId, Result, Timestamp};

/// Later nodes are numbered by the seconds since then, so that two copies of a catalog give no id to two nodes.
const IDS_FROM: Timestamp = Timestamp(1_767_225_600_000);

impl Catalog {
    /// All nodes, removed ones too, in the order in which they came.
    pub async fn nodes(&self) -> Result<Vec<Node>> {
        self.read(all).await
    }

    /// Changes the pool atomically. `change` sees every node, and may edit them or push new ones,
    /// whose ids are set here if they are 0. Returns the pool as it is afterwards.
    pub async fn change_nodes(
        &self,
        change: impl Fn(&mut Vec<Node>) -> Result<()> + Send + 'static,
    ) -> Result<Vec<Node>> {
        self.write(Effect::Pool, move |tx| {
            let before = all(tx)?;
            let mut after = before.clone();
            change(&mut after)?;
            let mut last_id = after.iter().map(|node| node.id).max().unwrap_or(0);
            if !before.is_empty() {
                last_id = last_id.max(tx.now.since(IDS_FROM).as_secs() as i64);
            }
            for (index, node) in after.iter_mut().enumerate() {
                match before.get(index) {
                    Some(known) if known == node => continue,
                    Some(_) => {}
                    None if node.id == 0 => node.id = last_id + 1,
                    None => {}
                }
                last_id = last_id.max(node.id);
                store(tx, node)?;
            }
            Ok(after)
        })
        .await
    }

    /// Leaves no trace of a node that was never given its identity.
    pub async fn forget_joining(&self, node: NodeId) -> Result<()> {
        let row = "DELETE FROM nodes WHERE id = ?1 AND state = 0";
        self.write(Effect::Pool, move |tx| tx.execute(row, values![node]).map(drop)).await
    }

    /// Whether a node has yet to delete replicas.
    pub async fn has_removals(&self, node: NodeId) -> Result<bool> {
        self.read(move |tx| tx.exists("SELECT 1 FROM removals WHERE node = ?1 LIMIT 1", values![node])).await
    }
}
