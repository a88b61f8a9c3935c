//! A new node takes no record until the older ones have been told that nodes have joined. Else a restore that asks only
//! those would miss its records, and not know it.

use std::sync::atomic::Ordering;
use std::time::Duration;

use anabranch_catalog::NodeState;
use anabranch_placement::log::introductions;
use futures::future::join_all;

use crate::pool::transfer::within;
use crate::{Engine, Result};

const PATIENCE: Duration = Duration::from_secs(3);

impl Engine {
    pub(crate) async fn introduce_nodes(&self) -> Result<()> {
        let view = self.0.pool.view();
        let (joins, strangers) = (view.cluster.joins, view.cluster.strangers.clone());
        if strangers.is_empty() {
            return Ok(());
        }
        let older = view.members.values().filter(|member| {
            !strangers.contains(&member.id)
                && member.can_hold_log()
                && member.record().state == NodeState::Active
        });
        let untold = older.clone().filter(|it| it.is_up() && it.told_joins.load(Ordering::Relaxed) < joins);
        join_all(untold.map(|member| within(PATIENCE, self.exchange_progress(member)))).await;
        let told = older.clone().filter(|member| member.told_joins.load(Ordering::Relaxed) >= joins).count();
        if told >= introductions(older.count(), view.cluster.min_copies) {
            self.change_cluster(move |cluster| cluster.strangers.retain(|node| !strangers.contains(node)))
                .await?;
        }
        Ok(())
    }
}
