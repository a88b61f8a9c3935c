//! Nodes of unequal sizes: a small, fast one should serve what is hot, and none should cap the pool.

use std::time::Duration;

use anabranch_engine::{BlockReport, ObjectReport};
use anabranch_placement::usable_bytes;
use anyhow::Result;
use serde_json::json;

use super::erasure::{HURRIED, delete_half, stored_per_byte};
use crate::client::{Load, Object, Request};
use crate::report::{figure, head, row};
use crate::rig::{Anabranch, Cluster, Shape};

const CAPACITIES: [u64; 6] = [20_000_000, 40_000_000, 60_000_000, 100_000_000, 160_000_000, 260_000_000];
/// The smaller a node, the faster, so that dealing by speed alone would fill the small ones first.
const LINKS: [f64; 6] = [400.0, 300.0, 200.0, 150.0, 100.0, 80.0];
/// A node of middling size and speed.
const JOINER: (u64, f64) = (80_000_000, 175.0);

pub async fn ssd() -> Result<()> {
    let cluster = Anabranch {
        config: "replicas = 2\nrebalance_period = \"1s\"".into(),
        capacities: vec![24_000_000],
        ..Anabranch::behind([200.0, 15.0, 15.0, 15.0].map(Shape::megabytes))
    };
    let cluster = cluster.start().await?;
    let (rig, hot) = (&cluster.rig, Object::set("hot", 60, 256 << 10));
    // Cold data comes first, and takes the fast node's room.
    Load::each(&rig.endpoint, 8, &Object::set("cold", 300, 256 << 10), Request::Put).await?;
    Load::each(&rig.endpoint, 8, &hot, Request::Put).await?;
    let columns = ["Seconds", "Served by the fast node, %", "MB/s", "Copied so far, MB"];
    head("A hot set of 16 MB; a node of 24 MB at 200 MB/s beside three large ones at 15 MB/s", &columns);
    for step in 0..8 {
        let before = rig.read();
        let reads =
            Load::reading(&rig.endpoint, 8, Duration::from_secs(2), &hot).finish().await.flawless()?;
        let carried: Vec<u64> = rig.read().iter().zip(before).map(|(now, then)| now - then).collect();
        let share = 100.0 * carried[0] as f64 / carried.iter().sum::<u64>() as f64;
        let figures =
            [share, reads.megabytes_a_second(), cluster.admin.rebalanced_bytes().await? as f64 / 1e6];
        row(&[&[format!("{} to {}", 2 * step, 2 * step + 2)][..], &figures.map(figure)].concat());
    }
    Ok(())
}

pub async fn fill() -> Result<()> {
    let (capacities, links) = (CAPACITIES, LINKS.map(Shape::megabytes));
    head(
        "Six nodes of 20 to 260 MB, written to until refused",
        &["Replicas", "Objects", "Stored, MB", "Possible, MB", "%"],
    );
    for (replicas, objects, size) in [(2, "512 KiB", 512 << 10), (3, "4 MiB", 4 << 20)] {
        let config = format!("replicas = {replicas}\nerasure = \"off\"");
        let cluster =
            Anabranch { config, capacities: capacities.to_vec(), ..Anabranch::behind(links) }.start().await?;
        let mut written = Vec::new();
        write_until_refused(&cluster, size, &mut written).await;
        let whole = safe_bytes(&cluster, &written, replicas).await?;
        let (whole, possible) = (whole as f64, usable_bytes(&capacities, replicas) as f64);
        let figures = [whole / 1e6, possible / 1e6, 100.0 * whole / possible];
        row(&[&[replicas.to_string(), objects.into()][..], &figures.map(figure)].concat());
    }
    fill_coded().await
}

async fn fill_coded() -> Result<()> {
    let links = LINKS.into_iter().chain([JOINER.1]).map(Shape::megabytes);
    let cluster = Anabranch {
        config: HURRIED.into(),
        capacities: CAPACITIES.into(),
        outside: 1,
        ..Anabranch::behind(links)
    };
    let (cluster, mut capacities, mut written) = (cluster.start().await?, CAPACITIES.to_vec(), Vec::new());
    let columns = ["Pool", "Stored, MB", "Possible, MB", "%", "Stored per byte"];
    head("The same with three replicas and coding, written to again whenever coding has made room", &columns);
    for name in ["Six nodes", "And one of 80 MB"] {
        if !written.is_empty() {
            capacities.push(JOINER.0);
            cluster
                .admin
                .post("/nodes", json!({ "location": cluster.urls[6], "capacity_bytes": JOINER.0 }))
                .await?;
        }
        loop {
            let before = written.len();
            write_until_refused(&cluster, 256 << 10, &mut written).await;
            if written.len() == before {
                break;
            }
            cluster.admin.await_coding().await?;
        }
        // No stripe can use more of the two largest nodes than of the third.
        capacities.sort_unstable();
        let possible = capacities[..capacities.len() - 2].iter().sum::<u64>() as f64;
        let whole = safe_bytes(&cluster, &written, 3).await? as f64;
        let figures = [
            whole / 1e6,
            possible / 1e6,
            100.0 * whole / possible,
            stored_per_byte(&cluster, &written).await?,
        ];
        row(&[&[name.into()][..], &figures.map(figure)].concat());
    }
    delete_half(&cluster, &mut written).await?;
    let (left, ratio) = ((written.len() * (256 << 10)) as f64, stored_per_byte(&cluster, &written).await?);
    row(&["Half deleted at random".into(), figure(left / 1e6), String::new(), String::new(), figure(ratio)]);
    Load::each(&cluster.rig.endpoint, 4, &written, Request::Get).await.map(drop)
}

async fn write_until_refused(cluster: &Cluster, size: u64, written: &mut Vec<Object>) {
    let mut connection = cluster.rig.endpoint.connection();
    while let object = Object::new(format!("fill/{}", written.len()), size)
        && connection.put(&object).await.is_ok()
    {
        written.push(object);
    }
}

/// A write needs only a quorum, so the last blocks may be short of copies. Those do not count.
async fn safe_bytes(cluster: &Cluster, objects: &[Object], replicas: usize) -> Result<u64> {
    let is_safe = |block: &&BlockReport| {
        block.stripe.is_some() || block.replicas.iter().filter(|it| it.state == "present").count() >= replicas
    };
    let mut bytes = 0;
    for object in objects {
        let report: ObjectReport =
            cluster.admin.get(&format!("/object?bucket=bench&key={}", object.key)).await?;
        bytes += report.blocks.iter().filter(is_safe).map(|block| block.length).sum::<u64>();
    }
    Ok(bytes)
}
