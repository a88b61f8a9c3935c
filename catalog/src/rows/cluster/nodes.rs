//! The rows of nodes.

use crate::drivers::sql::{Tx, coded, values};
use crate::rows::totals::Total;
use crate::{NodeId, Result, Timestamp, Usage};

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
    /// The progress that the node is known to have stored, so one that shows less was rolled back.
    pub noted: i64,
    /// When that was last seen.
    pub rolled_back: Option<Timestamp>,
    /// Names its file system while another node is on it too.
    pub shared_device: Option<String>,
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

impl Node {
    /// Equal for nodes that fail together: those of one zone or, where none is stated, of one file system.
    pub fn failure_domain(&self) -> String {
        failure_domain(self.id, self.zone.as_deref(), self.shared_device.as_deref())
    }
}

pub(crate) fn failure_domain(id: NodeId, zone: Option<&str>, device: Option<&str>) -> String {
    match (zone, device) {
        (Some(zone), _) => format!("zone {zone}"),
        (None, Some(device)) => format!("device {device}"),
        (None, None) => format!("node {id}"),
    }
}

pub(crate) fn all(tx: &mut Tx<'_>) -> Result<Vec<Node>> {
    let usage = Total::Node.all(tx)?;
    tx.all(
        "SELECT id, name, location, zone, tier, capacity, wrapped_options, state, lost, adopting, progress,
         noted, rolled_back, shared_device FROM nodes ORDER BY id",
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
                noted: row.take()?,
                rolled_back: Some(row.take()?).filter(|at| *at != Timestamp(0)),
                shared_device: row.take()?,
                usage: usage.get(&id).copied().unwrap_or_default(),
            })
        },
    )
}

pub(crate) fn store(tx: &mut Tx<'_>, node: &Node) -> Result<()> {
    let Node { id, name, location, zone, tier, capacity, wrapped_options: options, state, .. } = node;
    let Node { lost, adopting, progress, shared_device: device, .. } = node;
    tx.execute(
        "INSERT INTO nodes (id, name, location, zone, tier, capacity, wrapped_options, state, lost, adopting,
         progress, shared_device) VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12)
         ON CONFLICT (id) DO UPDATE SET name = ?2, location = ?3, zone = ?4, tier = ?5, capacity = ?6,
         wrapped_options = ?7, state = ?8, lost = ?9, adopting = ?10, shared_device = ?12",
        values![id, name, location, zone, tier, capacity, options, state, lost, adopting, progress, device],
    )?;
    if *state == NodeState::Removed {
        tx.execute("DELETE FROM removals WHERE node = ?1", values![id])?;
        tx.execute("DELETE FROM quarantine WHERE node = ?1", values![id])?;
    }
    Ok(())
}
