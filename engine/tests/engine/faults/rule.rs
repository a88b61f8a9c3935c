//! The rule: what any catalog records keeps a sound copy or can be rebuilt, unless a client has deleted it. And no node
//! takes a change from a gateway that has been superseded there.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anabranch_catalog::{BlockId, Cluster, Selection};
use anabranch_nodes::stripe::{Descriptor, is_parity_id};
use anabranch_nodes::{BlockStore, Listed};
use futures::TryStreamExt;
use tokio::time::sleep;

use super::gateway::objects;
use super::{Gateway, NODES, Run};
use crate::rig::blocks_of;
use crate::rig::node::Node;

impl Run {
    /// Looks more often than a block can be collected.
    pub async fn watch_releases(&self) {
        while self.is_on() {
            self.note_releases().await;
            sleep(Duration::from_millis(500)).await;
        }
    }

    /// A delete counts unless the gateway knows its catalog to be old, or a node has been taken over from it.
    pub async fn note_releases(&self) {
        for gateway in self.all() {
            let (engine, mut had) = (gateway.rig.engine(), gateway.had.borrow().clone());
            if gateway.rebuilds() > 0 {
                self.all().iter().for_each(|other| had.extend(other.had.borrow().iter()));
            }
            let asked = tokio::try_join!(
                objects(engine.catalog(), gateway.rig.bucket),
                Cluster::load(engine.catalog())
            );
            let Ok((objects, cluster)) = asked else { continue };
            if gateway.is_confident().await && highest_epoch(&gateway).await <= cluster.epoch {
                self.released.borrow_mut().extend(had.difference(&objects.into_values().collect()));
            }
        }
    }

    /// The blocks that the catalog of a gateway has a right to, each with its key.
    pub async fn owed(&self, gateway: &Gateway) -> Vec<(BlockId, String)> {
        let (catalog, bucket, mut owed) =
            (gateway.rig.open_catalog().await.unwrap(), gateway.rig.bucket, Vec::new());
        for (key, value) in objects(&catalog, bucket).await.unwrap() {
            if !self.released.borrow().contains(&value) {
                let found = catalog.object(bucket, key.clone(), None, Selection::All, true).await.unwrap();
                owed.extend(blocks_of(&found.content.unwrap()).into_iter().map(|block| (block, key.clone())));
            }
        }
        catalog.close().await.unwrap();
        owed
    }

    /// No gateway may be running.
    pub async fn check_the_rule(&self) {
        let mut sound = BTreeSet::new();
        for node in &self.current().rig.nodes[..NODES] {
            sound.extend(sound_blocks(node).await);
            assert_eq!(node.trespasses.load(Ordering::Relaxed), 0, "a superseded gateway has changed a node");
        }
        for node in &self.current().rig.nodes[..NODES] {
            for stripe in stripes_on(node).await {
                let data = stripe.data.iter().map(|(block, _)| *block);
                let shards = data.clone().chain(stripe.parity).filter(|block| sound.contains(block)).count();
                sound.extend(data.filter(|_| shards >= stripe.data.len()));
            }
        }
        for (number, gateway) in self.all().iter().enumerate() {
            for (block, key) in self.owed(gateway).await {
                assert!(sound.contains(&block), "block {block} of {key} in catalog {number} was destroyed");
                self.count("blocks found whole");
            }
        }
    }
}

pub async fn sound_blocks(node: &Node) -> BTreeSet<BlockId> {
    let (store, mut sound) = (node.store(), BTreeSet::new());
    // A disk that has been wiped cannot be listed.
    for listed in store.list(None, usize::MAX).await.unwrap_or_default() {
        sound.extend(store.verify(listed.replica).await.is_ok().then_some(listed.replica.block));
    }
    sound
}

/// As the sound parity on it describes them.
async fn stripes_on(node: &Node) -> Vec<Descriptor> {
    let (store, mut stripes) = (node.store(), Vec::new());
    for Listed { replica, size, .. } in store.list(None, usize::MAX).await.unwrap_or_default() {
        if is_parity_id(replica.block) && store.verify(replica).await.is_ok() {
            let content: Vec<_> = store.get(replica, 40..size).await.unwrap().try_collect().await.unwrap();
            stripes.push(Descriptor::decode(&content.concat()).unwrap());
        }
    }
    stripes
}

pub async fn highest_epoch(gateway: &Gateway) -> u64 {
    let mut highest = 0;
    for node in &gateway.rig.nodes[..NODES] {
        highest = node.identity().await.map_or(0, |found| found.epoch).max(highest);
    }
    highest
}
