//! The gateway's disk is lost together with a node. A restore that is sure of itself must have every acknowledged write.

use std::collections::BTreeSet;
use std::time::Duration;

use anabranch_engine::{LogCondition, restore};
use rand::RngExt;
use rand_pcg::Pcg64Mcg;
use tokio::time::sleep;

use super::gateway::objects;
use super::rule::highest_epoch;
use super::{Gateway, KEYS, NODES, Run};
use crate::rig::Rig;
use crate::rig::node::Link;

impl Run {
    /// Returns the restored gateway, which is yet to be started. Else the old one runs again.
    pub async fn lose_the_gateway(&self, at: &Gateway, rng: &mut Pcg64Mcg) -> Option<Rig> {
        let (engine, nodes) = (at.rig.engine(), &at.rig.nodes[..NODES]);
        // One node is nearest, so that it has each record before the others do.
        let nearest = rng.random_range(0..NODES);
        for (index, node) in nodes.iter().enumerate() {
            node.set(|link| link.latency = Duration::from_millis(if index == nearest { 1 } else { 30 }));
        }
        for _ in 0..3 {
            let _ = self.write(at, &rng.random_range(0..KEYS).to_string(), 10, Duration::ZERO).await;
        }
        let status = engine.status().await.ok();
        let is_promised = status.as_ref().is_some_and(|status| {
            status.commit_log.as_ref().is_some_and(|log| log.state == LogCondition::On)
                && !status.deletes_held
        });
        engine.halt().await.unwrap();
        // What is on its way is lost with the machine.
        nodes.iter().for_each(|node| node.set(|link| *link = Link { down: true, ..Link::default() }));
        sleep(Duration::from_millis(50)).await;
        let lost = if rng.random_bool(0.7) { nearest } else { rng.random_range(0..NODES) };
        nodes.iter().enumerate().for_each(|(index, node)| node.set(|link| link.down = index == lost));
        let highest = highest_epoch(at).await;
        let is_current = status.is_some_and(|status| status.epoch >= highest);

        let rig = at.rig.beside();
        let Some(restored) = restore(rig.restore_request()).await.ok().filter(|it| it.doubt.is_none()) else {
            let _ = at.rig.try_boot().await;
            self.tell("losses not restored");
            return None;
        };
        // A node that was rolled back unnoticed is a second loss.
        if is_promised && is_current && (!self.has_rolled_back.get() || lost == self.rotten) {
            assert!(!restored.differs_from_lost, "the replay has made other rows than the catalog had");
            let catalog = rig.open_catalog().await.unwrap();
            let found = objects(&catalog, rig.bucket).await.unwrap();
            catalog.close().await.unwrap();
            let keys: BTreeSet<_> =
                (0..KEYS).map(|key| key.to_string()).chain(found.keys().cloned()).collect();
            let mut history = at.history.borrow_mut();
            history.follow_rebuilds(at.rebuilds());
            for key in keys {
                let now = history.now();
                history.check(&key, found.get(&key).copied(), now);
            }
            self.tell("losses restored whole");
        }
        Some(rig)
    }
}
