//! Stocks a cluster with millions of tiny objects, each with a block of its own and real replicas.

use std::fs::{self, File};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anabranch_nodes::block::{BlockBuilder, Shape, TAG};
use anabranch_nodes::{BlockId, BlockStore, DiskStore, LocalFilesystem, ReplicaName};
use anyhow::{Result, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use rustix::fs::{Advice, fadvise};
use serde_json::json;

use crate::client::Object;
use crate::rig::{Cluster, Database};

pub const NODES: u64 = 4;
/// Each takes 4 KiB of the disk, so a third would add 20 GB to the larger size.
pub const REPLICAS: u64 = 2;
const BYTES: u64 = 64;
/// Objects in one transaction, during which a gateway on SQLite cannot write.
const BATCH: u64 = 20_000;
const AT_ONCE: usize = 2_000;
const BLOCKS_A_MILLISECOND: u64 = 100;
/// They would take the stocking for a fault.
const PAUSED: [&str; 4] = ["census", "check", "repair", "snapshot"];

/// The first fifth of the objects are behind delete markers.
pub fn markers(objects: u64) -> u64 {
    objects / 5
}

pub fn object(number: u64) -> Object {
    Object::new("stock", BYTES).copied_to(format!("loaded/{number:09}"))
}

pub async fn stock(cluster: &mut Cluster, catalog: &Database, objects: u64) -> Result<()> {
    let is_sqlite = matches!(catalog, Database::Sqlite(_));
    let jobs = PAUSED.iter().filter(|job| is_sqlite || **job != "snapshot");
    cluster.rig.endpoint.connection().enable_versioning().await?;
    for job in jobs.clone() {
        cluster.admin.post(&format!("/jobs/{job}/pause"), json!({})).await?;
    }
    let born = (SystemTime::now().duration_since(UNIX_EPOCH)? - Duration::from_mins(10)).as_millis() as u64;
    cluster.rig.nodes.iter().try_for_each(|node| node.process.kill())?;
    // A killed node holds its directory's lock until it has ended.
    tokio::time::sleep(Duration::from_secs(2)).await;
    let dirs: Vec<_> = cluster.rig.nodes.iter().map(|node| node.dir.clone()).collect();
    let replicas = tokio::spawn(async move {
        for (dir, index) in dirs.iter().zip(0..) {
            let store = DiskStore::new(Arc::new(LocalFilesystem::new(dir)));
            write_replicas(&store, (0..objects).filter(|number| (number + index) % NODES < REPLICAS), born)
                .await?;
            tokio::task::block_in_place(|| uncache(&dir.join("packs")))?;
        }
        anyhow::Ok(())
    });
    write_rows(catalog, objects, born).await?;
    replicas.await??;
    catalog.settle().await?;
    for index in 0..NODES as usize {
        cluster.restart_node(index).await?;
    }
    cluster.admin.await_status(|status| status.nodes_up == NODES as usize).await?;
    if is_sqlite {
        // The rows have gone past the catalog's checksum and its log.
        for path in ["/jobs/audit/run", "/deletes/resume", "/jobs/snapshot/run"] {
            cluster.admin.post(path, json!({})).await?;
        }
    }
    for job in jobs {
        cluster.admin.post(&format!("/jobs/{job}/resume"), json!({})).await?;
    }
    let status = cluster.admin.await_status(|status| status.repairs_queued == 0).await?;
    ensure!(!status.deletes_held && status.objects > objects, "{}", status.summary);
    catalog.settle().await
}

async fn write_replicas(store: &DiskStore, numbers: impl Iterator<Item = u64>, born: u64) -> Result<()> {
    let content: Vec<u8> = object(0).content(0..BYTES).flatten().collect();
    let put = |number: u64| {
        let block = BlockId::from_parts(born + number / BLOCKS_A_MILLISECOND, number.into());
        let mut builder = BlockBuilder::new(Shape { length: BYTES, encrypted: false });
        builder.push(&content);
        store.put(ReplicaName { block, generation: 0 }, builder.finish(block, &|_, _| [0; TAG]))
    };
    Ok(stream::iter(numbers).map(put).buffer_unordered(AT_ONCE).try_collect().await?)
}

/// Objects of a usual size would not fit in memory at either size. These would at the smaller, and at the larger their
/// padding would push the catalog out.
fn uncache(packs: &Path) -> Result<()> {
    for pack in fs::read_dir(packs)? {
        let pack = File::open(pack?.path())?;
        pack.sync_data()?;
        fadvise(&pack, 0, None, Advice::DontNeed)?;
    }
    Ok(())
}

/// Their negative content ids cannot meet those of the catalog's own sequence.
async fn write_rows(catalog: &Database, objects: u64, born: u64) -> Result<()> {
    let bucket = catalog.number("SELECT id FROM buckets").await?;
    let (key, block) =
        (catalog.key("loaded/"), catalog.block_id(&format!("{born} + n / {BLOCKS_A_MILLISECOND}")));
    let (markers, content, etag) = (markers(objects), "n - 1000000000", "0".repeat(32));
    let version = |place, superseded: &str, marker, size, content| {
        format!(
            "INSERT INTO versions SELECT {bucket}, {key}, {place}, 0, {superseded}, {marker}, {size}, '{etag}', {born}, \
             (SELECT owner FROM buckets), 'STANDARD', {content}, 0, '{{}}' FROM numbers"
        )
    };
    let mut statements = vec![
        version(-1, &format!("CASE WHEN n < {markers} THEN {born} ELSE 0 END"), 0, BYTES, content),
        version(-2, "0", 1, 0, "0") + &format!(" WHERE n < {markers}"),
        format!("INSERT INTO extents SELECT {content}, {BYTES}, {BYTES}, {block}, 0 FROM numbers"),
        format!(
            "INSERT INTO blocks SELECT {block}, 0, {BYTES}, 0, 'STANDARD', 0, 4, 1, 0, 0, {content} \
             FROM numbers"
        ),
    ];
    let mut totals = vec![(0, bucket, objects)];
    for index in 0..NODES {
        let node = catalog.number(&format!("SELECT id FROM nodes WHERE name = 'node{index}'")).await?;
        statements.push(format!(
            "INSERT INTO replicas SELECT {block}, {node}, 0, 1, 0 FROM numbers WHERE (n + {index}) \
             % {NODES} < {REPLICAS}"
        ));
        totals.push((
            1,
            node,
            (0..objects).filter(|number| (number + index) % NODES < REPLICAS).count() as u64,
        ));
    }
    for first in (0..objects).step_by(BATCH as usize) {
        catalog.run_for(first..objects.min(first + BATCH), &statements).await?;
    }
    for (kind, id, items) in totals {
        catalog
            .run(&format!("INSERT INTO totals VALUES ({kind}, {id}, -1, {}, {items})", items * BYTES))
            .await?;
    }
    Ok(())
}
