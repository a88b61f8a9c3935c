//! Reads and writes whole blocks straight on the nodes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::SystemTime;

use anabranch_engine::ObjectReport;
use anabranch_nodes::block::{BlockBuilder, Shape, TAG};
use anabranch_nodes::{BlockId, BlockStore, Listed, ReplicaName, block::BlockCheck};
use anyhow::Result;
use futures::TryStreamExt;
use futures::future::{select_ok, try_join_all};

use crate::client::Object;
use crate::rig::Cluster;

/// Nodes are indexes into the cluster's.
pub struct Direct {
    stores: Vec<Arc<dyn BlockStore>>,
    in_flight: Vec<AtomicU32>,
}

#[derive(Clone)]
pub struct Stored {
    pub length: u64,
    pub holders: Vec<usize>,
    id: BlockId,
    /// By node. A copy that a baseline makes has generation 0.
    generations: BTreeMap<usize, u64>,
}

/// Counts a read for as long as it lives.
struct InFlight<'a>(&'a AtomicU32);

impl Stored {
    /// The blocks of objects that the gateway wrote, once it has no copy left to make or drop.
    pub async fn of(cluster: &Cluster, objects: &[Object]) -> Result<Vec<Self>> {
        cluster.admin.await_repairs().await?;
        let mut generations = BTreeMap::<BlockId, BTreeMap<usize, u64>>::new();
        for (node, store) in cluster.stores().await?.iter().enumerate() {
            // A node that has yet to join the pool cannot be listed.
            if store.status().await?.identity.is_none() {
                continue;
            }
            for Listed { replica, .. } in store.list(None, usize::MAX).await? {
                generations.entry(replica.block).or_default().insert(node, replica.generation);
            }
        }
        let mut blocks = Vec::new();
        for object in objects {
            let report: ObjectReport =
                cluster.admin.get(&format!("/object?bucket=bench&key={}", object.key)).await?;
            for block in report.blocks {
                let holders = block
                    .replicas
                    .iter()
                    .filter(|replica| replica.state == "present")
                    .map(|replica| replica.node.trim_start_matches("node").parse());
                let id = block.id.parse()?;
                blocks.push(Self {
                    length: block.size,
                    holders: holders.collect::<Result<_, _>>()?,
                    id,
                    generations: generations.get(&id).cloned().unwrap_or_default(),
                });
            }
        }
        Ok(blocks)
    }

    fn name(&self, node: usize) -> ReplicaName {
        ReplicaName { block: self.id, generation: self.generations.get(&node).copied().unwrap_or(0) }
    }
}

impl Direct {
    pub async fn new(cluster: &Cluster) -> Result<Arc<Self>> {
        let stores = cluster.stores().await?;
        Ok(Arc::new(Self { in_flight: stores.iter().map(|_| AtomicU32::new(0)).collect(), stores }))
    }

    pub fn nodes(&self) -> usize {
        self.stores.len()
    }

    /// Reads and verifies a block, and gives its length.
    pub async fn read(&self, block: &Stored, node: usize) -> Result<u64> {
        self.in_flight[node].fetch_add(1, Ordering::Relaxed);
        let _in_flight = InFlight(&self.in_flight[node]);
        let stored_length = Shape { length: block.length, encrypted: false }.stored_length();
        let mut check = BlockCheck::new(block.id);
        let mut stored = self.stores[node].get(block.name(node), 0..stored_length).await?;
        while let Some(bytes) = stored.try_next().await? {
            check.push(bytes)?;
        }
        check.finish()?;
        Ok(block.length)
    }

    /// Asks at once the `doc` holders with the fewest reads under way for their `rate`. The first answer wins.
    pub async fn race(&self, block: &Stored, doc: usize, rate: impl Fn(usize) -> f64) -> Result<u64> {
        let wait = |node: usize| f64::from(self.in_flight[node].load(Ordering::Relaxed) + 1) / rate(node);
        let mut holders: Vec<(f64, usize)> = block.holders.iter().map(|&node| (wait(node), node)).collect();
        holders.sort_by(|a, b| a.0.total_cmp(&b.0));
        Ok(select_ok(holders.iter().take(doc).map(|&(_, node)| Box::pin(self.read(block, node)))).await?.0)
    }

    /// Stores a new block of which the catalog knows nothing.
    pub async fn write(&self, length: u64, holders: Vec<usize>) -> Result<Stored> {
        let id = BlockId::from_datetime(SystemTime::now());
        let mut builder = BlockBuilder::new(Shape { length, encrypted: false });
        Object::new(id.to_string(), length).content(0..length).for_each(|chunk| builder.push(&chunk));
        let (bytes, block) = (
            builder.finish(id, &|_, _| [0; TAG]),
            Stored { length, holders, id, generations: BTreeMap::new() },
        );
        try_join_all(
            block.holders.iter().map(|&node| self.stores[node].put(block.name(node), bytes.clone())),
        )
        .await?;
        Ok(block)
    }

    /// Copies a block from its first holder to one more node.
    pub async fn copy(&self, block: &Stored, to: usize) -> Result<()> {
        let stored_length = Shape { length: block.length, encrypted: false }.stored_length();
        let stored =
            self.stores[block.holders[0]].get(block.name(block.holders[0]), 0..stored_length).await?;
        Ok(self.stores[to].put(block.name(to), stored.try_collect::<Vec<_>>().await?.concat().into()).await?)
    }
}

impl Drop for InFlight<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}
