//! What the repair queue does not show yet, since the census has still to find it.

use anabranch_catalog::Catalog;

use crate::Result;
use crate::jobs::census::unfinished;
use crate::pool::view::View;

pub(crate) struct Uncounted {
    /// Nodes that may each have taken a copy from blocks which are not queued.
    pub nodes: usize,
    /// Whether any block may be short of copies without being queued.
    pub is_any: bool,
}

impl Uncounted {
    /// It must be read after the `view` and before the queue, which is the way that the census passes its work on.
    pub async fn read(catalog: &Catalog, view: &View) -> Result<Self> {
        let scopes = unfinished(catalog).await?;
        // One that is away is allowed for as such.
        let records = view.members.values().filter(|member| !member.is_missed()).map(|it| it.record());
        let holders: Vec<_> = records.filter(|node| node.usage.items > 0).collect();
        // A block may have been on an earlier lost node too, and be queued with one copy more than it has now.
        let is_loss_new = holders.iter().any(|node| node.lost && scopes.contains(&Some(node.id)));
        let nodes = holders.iter().filter(|node| if node.lost { is_loss_new } else { node.adopting }).count();
        Ok(Self { nodes, is_any: nodes > 0 || (scopes.contains(&None) && !holders.is_empty()) })
    }
}
