//! The members of the pool.

use crate::catalog::Effect;
use crate::sql::{Row, Tx, coded, values};
use crate::totals::Total;
use crate::{Catalog, Error, Result, Usage, sweep};

pub type NodeId = i64;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Node {
    pub id: NodeId,
    pub name: String,
    pub location: String,
    pub zone: Option<String>,
    pub tier: String,
    pub capacity: Option<u64>,
    pub wrapped_options: Option<Vec<u8>>,
    pub state: NodeState,
    /// Away for so long that its replicas no longer count.
    pub lost: bool,
    /// Whether what it holds overrules the catalog, until it has been listed once.
    pub adopting: bool,
    /// Raised here first and on the node second, so a node that is ahead exposes an old catalog.
    pub progress: i64,
    pub usage: Usage,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum NodeState {
    /// Known, but yet to be given its identity.
    #[default]
    Joining = 0,
    Active = 1,
    Draining = 2,
    Drained = 3,
    Removed = 4,
}
coded!(NodeState: Joining, Active, Draining, Drained, Removed);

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
        self.write(Effect::Settings, move |tx| {
            let before = all(tx)?;
            let mut after = before.clone();
            change(&mut after)?;
            let mut last_id = after.iter().map(|node| node.id).max().unwrap_or(0);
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

    /// Raises a node's progress above both its own and what the node has `seen`, and returns it. If the
    /// node has seen more, this catalog is behind: deletes are held for `reason`, and the flag is set.
    pub async fn advance_progress(&self, node: NodeId, seen: i64, reason: String) -> Result<(i64, bool)> {
        self.write(Effect::Upkeep, move |tx| {
            let known =
                tx.first("SELECT progress FROM nodes WHERE id = ?1", values![node], Row::take::<i64>)?;
            let known = known.ok_or_else(|| Error::NotFound("there is no such node".into()))?;
            if seen > known {
                sweep::distrust(tx, Some(reason.clone()))?;
            }
            let progress = known.max(seen).saturating_add(1);
            tx.execute("UPDATE nodes SET progress = ?2 WHERE id = ?1", values![node, progress])?;
            Ok((progress, seen > known))
        })
        .await
    }

    /// Whether a node has yet to delete replicas.
    pub async fn has_removals(&self, node: NodeId) -> Result<bool> {
        self.read(move |tx| tx.exists("SELECT 1 FROM removals WHERE node = ?1 LIMIT 1", values![node])).await
    }
}

fn all(tx: &mut Tx<'_>) -> Result<Vec<Node>> {
    let usage = Total::Node.all(tx)?;
    tx.all(
        "SELECT id, name, location, zone, tier, capacity, wrapped_options, state, lost, adopting, progress
         FROM nodes ORDER BY id",
        &[],
        |row| {
            let id = row.take()?;
            Ok(Node {
                id,
                name: row.take()?,
                location: row.take()?,
                zone: row.take()?,
                tier: row.take()?,
                capacity: row.take()?,
                wrapped_options: row.take()?,
                state: row.take()?,
                lost: row.take()?,
                adopting: row.take()?,
                progress: row.take()?,
                usage: usage.get(&id).copied().unwrap_or_default(),
            })
        },
    )
}

fn store(tx: &mut Tx<'_>, node: &Node) -> Result<()> {
    let Node {
        id,
        name,
        location,
        zone,
        tier,
        capacity,
        wrapped_options,
        state,
        lost,
        adopting,
        progress,
        ..
    } = node;
    tx.execute(
        "INSERT INTO nodes VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11) ON CONFLICT (id) DO UPDATE SET
         name = ?2, location = ?3, zone = ?4, tier = ?5, capacity = ?6, wrapped_options = ?7, state = ?8, lost = ?9,
         adopting = ?10",
        values![id, name, location, zone, tier, capacity, wrapped_options, state, lost, adopting, progress],
    )?;
    if *state == NodeState::Removed {
        tx.execute("DELETE FROM removals WHERE node = ?1", values![id])?;
        tx.execute("DELETE FROM quarantine WHERE node = ?1", values![id])?;
    }
    Ok(())
}
