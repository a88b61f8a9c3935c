//! Objects that stay long enough to be coded, and a watch on their parity.

use std::collections::BTreeSet;
use std::time::Duration;

use anabranch_catalog::{ReplicaState, Stripes};
use anabranch_nodes::ReplicaName;
use rand::RngExt;
use rand_pcg::Pcg64Mcg;
use tokio::time::sleep;

use super::{NODES, Run, SECOND};
use crate::rig::disk::Disk;
use crate::rig::spec;

const ARCHIVED: u64 = 9;

pub fn archived() -> impl Iterator<Item = String> {
    (0..ARCHIVED).map(|number| format!("archived {number}"))
}

impl Run {
    /// So that the storm begins with blocks that only stripes keep safe.
    pub async fn fill_archive(&self, mut rng: Pcg64Mcg) {
        let at = self.current();
        for key in archived() {
            self.write(&at, &key, rng.random_range(60_000..80_000), Duration::ZERO).await.unwrap();
        }
        let is_coded = async || {
            let stripes = at.rig.engine().catalog().stripes(Stripes::All, 0, usize::MAX).await.unwrap();
            stripes.iter().any(|stripe| stripe.is_thinned).then_some(()).ok_or(format!("{stripes:?}"))
        };
        at.rig.eventually(is_coded).await;
    }

    pub async fn archivist(&self, mut rng: Pcg64Mcg) {
        while self.is_on() {
            let (at, key) = (self.current(), archived().nth(rng.random_range(0..ARCHIVED) as usize).unwrap());
            let _ = match rng.random_range(0..8) {
                0 => self.change(&at, &key, None, at.rig.delete(&key)).await,
                1 => self.write(&at, &key, rng.random_range(60_000..80_000), Duration::ZERO).await,
                _ => self.read(&at, &key, None, Duration::ZERO).await,
            };
            sleep(SECOND).await;
        }
    }

    /// Replicas are dropped on the strength of a stripe, so its parity must outlast a power cut from the start.
    pub async fn watch_parity(&self) {
        let (first, mut seen) = (self.current(), None::<BTreeSet<_>>);
        while self.is_on() {
            let (at, is_start) = (self.current(), seen.is_none());
            let (engine, seen) = (at.rig.engine(), seen.get_or_insert_default());
            let catalog = engine.catalog();
            let stripes = catalog.stripes(Stripes::All, 0, usize::MAX).await.unwrap_or_default();
            for stripe in stripes.into_iter().filter(|stripe| seen.insert(stripe.id) && !is_start) {
                self.count("stripes made in the storm");
                let nodes = catalog.nodes().await.unwrap_or_default();
                for shard in &stripe.shards[stripe.data().len()..] {
                    let Some(home) = shard.block.replicas.iter().find(|it| it.state == ReplicaState::Present)
                    else {
                        continue;
                    };
                    let is_at = |index: &usize| {
                        nodes.iter().any(|it| it.id == home.node && it.location == spec(*index).location)
                    };
                    let Some(index) = (0..NODES).filter(|index| *index != self.rotten).find(is_at) else {
                        continue;
                    };
                    let mut synced = Disk::default();
                    synced.copy_from(&first.rig.nodes[index].disk.lock());
                    let name = ReplicaName { block: shard.block.id, generation: home.generation }.to_string();
                    // It may have been moved since, or deleted by another catalog.
                    let is_current = async || {
                        self.all().len() == 1 && catalog.stripe(stripe.id).await == Ok(Some(stripe.clone()))
                    };
                    assert!(
                        synced.replicas().contains(&name) || !is_current().await,
                        "parity counts that is not durable"
                    );
                }
            }
            sleep(SECOND / 2).await;
        }
    }
}
