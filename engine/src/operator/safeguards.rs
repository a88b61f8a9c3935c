//! The safeguards that only an operator may lift.

use anabranch_catalog::NodeState;
use anabranch_config::{MOST_REPLICAS, Secret};
use serde_json::json;

use crate::jobs::check::Check;
use crate::jobs::pass::Walk;
use crate::{Engine, Error, Result};

impl Engine {
    /// Accepts a catalog that is damaged, or behind the nodes. It then takes the nodes over from any other, and the
    /// blocks that it does not know stay in quarantine.
    pub async fn resume_deletes(&self) -> Result<()> {
        let safeguards = self.0.catalog.safeguards().await?;
        if safeguards.damage.is_some() {
            self.0.catalog.accept_damage().await?;
        }
        if safeguards.deletes_held.is_some() {
            self.take_over().await?;
        }
        self.refresh().await?;
        self.meet_nodes().await;
        self.0.board.nodes_changed();
        self.decided("operator", "Deletes are resumed".into(), ());
        Ok(())
    }

    /// Gives up the quarantined blocks for good.
    pub async fn release_quarantine(&self) -> Result<()> {
        let refused = |reason| Err(Error::Refused(format!("the quarantine is not released while {reason}")));
        if let Some(reason) = self.0.catalog.safeguards().await?.hold() {
            return refused(format!("{reason}; see `anabranch admin status`"));
        }
        let view = self.refresh().await?;
        let unheard = view.members.values().filter(|member| !member.is_up()).map(|member| member.record());
        if let Some(node) = unheard.into_iter().find(|node| node.adopting && node.state == NodeState::Active)
        {
            return refused(format!(
                "node {} is away, since it may hold a newer catalog; bring it back, or drain it",
                node.name
            ));
        }
        let queued = self.0.catalog.backlog().await?.by_copies;
        let wanted = view.cluster.replicas.values().map(|replicas| replicas.count).max().unwrap_or(1);
        if queued.iter().take(wanted.min(2)).any(|blocks| *blocks > 0)
            && self.has_quarantined_parity().await?
        {
            return refused(
                "blocks are short of copies, since it has parity that may rebuild them; let the repair and erasure \
                 jobs run, and only then delete any object that `anabranch admin verify` still finds damaged"
                    .into(),
            );
        }
        self.0.catalog.release_quarantine().await?;
        self.decided("operator", "Quarantined blocks are given up".into(), ());
        self.run_now(Check::NAME).await
    }

    /// Lets the blocks of deleted objects be collected although the kept snapshots refer to them. Until the next
    /// snapshot, a restore then brings back objects that cannot be read.
    pub async fn release_snapshots(&self) -> Result<()> {
        self.0.catalog.unpin_snapshots().await?;
        self.decided("operator", "The snapshots no longer keep the blocks of deleted objects".into(), ());
        Ok(())
    }

    /// Sets the fewest copies with which a write is acknowledged while nodes are away. `None` is a majority.
    pub async fn set_min_copies(&self, count: Option<usize>) -> Result<()> {
        if count.is_some_and(|count| !(1..=MOST_REPLICAS.into()).contains(&count)) {
            return Err(Error::Refused(format!(
                "the fewest copies of a write are from 1 to {MOST_REPLICAS}"
            )));
        }
        let before = self.refresh().await?.cluster.min_copies;
        if before != count {
            self.change_cluster(move |cluster| cluster.min_copies = count).await?;
            self.introduce_nodes().await?;
            let least = count.map_or("a majority".into(), |count| count.to_string());
            self.decided(
                "operator",
                format!("A write needs {least} of its copies"),
                json!({ "before": before }),
            );
        }
        Ok(())
    }

    /// The master key in hex. From now on snapshots are encrypted with it.
    pub async fn export_master_key(&self) -> Result<Secret> {
        self.change_cluster(|cluster| cluster.key_held = true).await?;
        self.decided("operator", "The master key was exported".into(), ());
        Ok(self.0.master.reveal())
    }
}
