//! Nodes of unequal sizes: a small, fast one should serve what is hot, and none should cap the pool.

use std::time::Duration;

use anabranch_placement::usable_bytes;
use anyhow::Result;

use crate::baselines::Stored;
use crate::client::{Load, Object, Request};
use crate::report::{figure, head, row};
use crate::rig::{Anabranch, Shape};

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
    let capacities = [20, 40, 60, 100, 160, 260].map(|megabytes| megabytes * 1_000_000);
    // The smaller a node, the faster, so that dealing by speed alone would fill the small ones first.
    let links = [400.0, 300.0, 200.0, 150.0, 100.0, 80.0].map(Shape::megabytes);
    head(
        "Six nodes of 20 to 260 MB, written to until refused",
        &["Replicas", "Objects", "Stored, MB", "Possible, MB", "%"],
    );
    for (replicas, objects, size) in [(2, "512 KiB", 512 << 10), (3, "4 MiB", 4 << 20)] {
        let config = format!("replicas = {replicas}");
        let cluster =
            Anabranch { config, capacities: capacities.to_vec(), ..Anabranch::behind(links) }.start().await?;
        let (mut connection, mut written) = (cluster.rig.endpoint.connection(), Vec::new());
        loop {
            let object = Object::new(format!("fill/{}", written.len()), size);
            match connection.put(&object).await {
                Ok(()) => written.push(object),
                Err(_) => break,
            }
        }
        // A write needs only a quorum, so the last blocks may be short of copies. Those do not count.
        let blocks = Stored::of(&cluster, &written).await?;
        let whole: u64 =
            blocks.iter().filter(|block| block.holders.len() >= replicas).map(|block| block.length).sum();
        let (whole, possible) = (whole as f64, usable_bytes(&capacities, replicas) as f64);
        let figures = [whole / 1e6, possible / 1e6, 100.0 * whole / possible];
        row(&[&[replicas.to_string(), objects.into()][..], &figures.map(figure)].concat());
    }
    Ok(())
}
