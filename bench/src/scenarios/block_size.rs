//! Small blocks pay a node's latency too often; large ones leave nodes unused.

use std::time::Duration;

use anyhow::{Context, Result};
use futures::future::try_join_all;
use tokio::time::Instant;

use crate::baselines::{Direct, Stored};
use crate::client::{Load, Object, Request};
use crate::report::{figure, head, row};
use crate::rig::{Anabranch, Drive, Shape};

const NODES: usize = 3;
const OBJECT_BYTES: u64 = 32 << 20;
const FIXED: [u64; 5] = [256 << 10, 1 << 20, 4 << 20, 16 << 20, 32 << 20];

pub async fn run() -> Result<()> {
    let columns =
        ["Nodes", "Formula's size, MiB", "Formula", "256 KiB", "1 MiB", "4 MiB", "16 MiB", "32 MiB"];
    head(
        "Seconds to write and read 32 MiB, striped over three nodes that each serve one block at a time",
        &columns,
    );
    let behind = |latency_ms| {
        Anabranch::behind(
            [Shape { latency: Duration::from_millis(latency_ms), ..Shape::megabytes(100.0) }; NODES],
        )
    };
    let disks = Anabranch { drives: vec![Drive::SPINNING; NODES], ..Anabranch::default() };
    for (links, pool) in
        [("100 MB/s, near", behind(0)), ("100 MB/s, 60 ms away", behind(60)), ("Modelled disks", disks)]
    {
        let cluster = pool.start().await?;
        // The first upload teaches the gateway the links, and the second shows the size that it chooses.
        let uploads = Object::set("sized", 2, 64 << 20);
        Load::each(&cluster.rig.endpoint, 1, &uploads, Request::Put).await?;
        cluster.rig.await_stored(cluster.rig.nodes.len() as u64 * (128 << 20)).await?;
        cluster.cool_disks().await?;
        let formula =
            Stored::of(&cluster, &uploads[1..]).await?.first().context("the object has no blocks")?.length;
        let direct = Direct::new(&cluster).await?;
        // Opens the connections.
        try_join_all((0..NODES).map(|node| direct.write(1, vec![node]))).await?;
        let mut cells = vec![links.to_owned(), figure(formula as f64 / f64::from(1 << 20))];
        for size in [formula].into_iter().chain(FIXED) {
            let started = Instant::now();
            try_join_all((0..NODES).map(|node| stripe(&direct, node, size))).await?;
            cells.push(figure(started.elapsed().as_secs_f64()));
        }
        row(&cells);
    }
    Ok(())
}

/// Writes, and then reads, one node's blocks of the object.
async fn stripe(direct: &Direct, node: usize, size: u64) -> Result<()> {
    let mut blocks = Vec::new();
    for start in (0..OBJECT_BYTES).step_by(size as usize).skip(node).step_by(NODES) {
        blocks.push(direct.write(size.min(OBJECT_BYTES - start), vec![node]).await?);
    }
    for block in &blocks {
        direct.read(block, node).await?;
    }
    Ok(())
}
