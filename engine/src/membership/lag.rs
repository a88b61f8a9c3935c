//! What follows when a node shows the catalog to be behind.

use std::sync::atomic::Ordering;

use anabranch_nodes::StoreError;

use crate::Engine;
use crate::pool::transfer::away;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Lag {
    /// Another copy of this very catalog has gone further. The commit log is that one's.
    Older,
    /// The catalog before this one had gone further than the restore saw.
    RestoredWithout,
}

impl Engine {
    pub(crate) async fn hold_deletes(&self, lag: Lag, node: &str) -> Result<(), StoreError> {
        let reason = match lag {
            Lag::Older => format!("the catalog is older than node {node} remembers"),
            Lag::RestoredWithout => {
                format!("node {node} has newer state than this catalog was restored from")
            }
        };
        if self.0.catalog.hold_deletes(reason.clone(), lag == Lag::Older).await.map_err(away)? {
            tracing::error!("{reason}; nothing is deleted until an operator says so");
            self.decided("probe", format!("Deletes are held: {reason}"), ());
            let view = self.refresh().await.map_err(away)?;
            view.members.values().for_each(|member| member.is_ahead.store(true, Ordering::Relaxed));
            self.0.board.nodes_changed();
        }
        Ok(())
    }
}
