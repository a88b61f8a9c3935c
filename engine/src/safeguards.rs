//! The safeguards that only an operator may lift.

use anabranch_config::Secret;

use crate::jobs::{Check, Walk};
use crate::{Engine, Result};

impl Engine {
    /// Accepts a catalog that is behind the nodes. Blocks that it does not know stay in quarantine.
    pub async fn resume_deletes(&self) -> Result<()> {
        self.0.catalog.resume_deletes().await?;
        self.0.board.nodes_changed();
        self.decided("operator", "Deletes are resumed".into(), ());
        Ok(())
    }

    /// Gives up the quarantined blocks for good.
    pub async fn release_quarantine(&self) -> Result<()> {
        self.0.catalog.release_quarantine().await?;
        self.decided("operator", "Quarantined blocks are given up".into(), ());
        self.run_now(Check::NAME).await
    }

    /// The master key in hex. From now on snapshots are encrypted with it.
    pub async fn export_master_key(&self) -> Result<Secret> {
        self.change_cluster(|cluster| cluster.key_held = true).await?;
        self.decided("operator", "The master key was exported".into(), ());
        Ok(self.0.master.reveal())
    }
}
