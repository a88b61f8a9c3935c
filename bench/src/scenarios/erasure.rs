//! Coded data should take half the room, and be read nearly as fast.

use std::time::Duration;

use anyhow::Result;
use rand::SeedableRng;
use rand::seq::SliceRandom;
use rand_pcg::Pcg64;
use tokio::time::sleep;

use crate::client::{Load, Object, Request, Samples};
use crate::report::{figure, head, row};
use crate::rig::{Anabranch, Cluster, Shape};

/// Nothing waits for a day.
pub const HURRIED: &str = "code_after = \"1s\"\nsnapshot_interval = \"1s\"\ngrace_period = \"2s\"\n";
const EQUAL: [f64; 6] = [30.0; 6];
const UNEQUAL: [f64; 6] = [5.0, 10.0, 15.0, 20.0, 40.0, 60.0];

#[derive(clap::Args)]
pub struct Options {
    #[arg(long, value_delimiter = ',', default_value = "room,large,frozen,hot")]
    work: Vec<Work>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Work {
    Room,
    Large,
    Frozen,
    Hot,
}

pub async fn run(options: Options) -> Result<()> {
    for work in options.work {
        match work {
            Work::Room => room().await?,
            Work::Large => large().await?,
            Work::Frozen => frozen().await?,
            Work::Hot => hot().await?,
        }
    }
    Ok(())
}

/// Deletes half of them at random, and leaves the others.
pub async fn delete_half(cluster: &Cluster, objects: &mut Vec<Object>) -> Result<()> {
    objects.shuffle(&mut Pcg64::seed_from_u64(1));
    let doomed = objects.split_off(objects.len() / 2);
    Load::each(&cluster.rig.endpoint, 4, &doomed, Request::Delete).await.map(drop)
}

/// Waits for coding, and gives the bytes on the nodes for each byte of these objects.
pub async fn stored_per_byte(cluster: &Cluster, objects: &[Object]) -> Result<f64> {
    Ok(cluster.admin.await_coding().await? as f64
        / objects.iter().map(|object| object.size).sum::<u64>() as f64)
}

/// Six nodes that hold these objects.
async fn pool(is_coded: bool, links: [f64; 6], more: &str, objects: &[Object]) -> Result<Cluster> {
    let config = format!("{HURRIED}{more}erasure = \"{}\"\n", if is_coded { "auto" } else { "off" });
    let cluster = Anabranch { config, ..Anabranch::behind(links.map(Shape::megabytes)) }.start().await?;
    Load::each(&cluster.rig.endpoint, 4, objects, Request::Put).await?;
    cluster.admin.await_coding().await?;
    Ok(cluster)
}

async fn room() -> Result<()> {
    let columns =
        ["Objects", "Stored per byte", "Pairs of nodes lost", "Failed reads", "After half are deleted"];
    head("Six equal nodes", &columns);
    for (name, count, size) in [("5 MB", 20, 5_000_000), ("200 kB", 400, 200_000)] {
        let mut objects = Object::set("cool", count, size);
        let cluster = pool(true, [f64::INFINITY; 6], "", &objects).await?;
        let (whole, rig) = (stored_per_byte(&cluster, &objects).await?, &cluster.rig);
        let (mut pairs, mut failures) = (0, 0);
        for pair in (0..6).flat_map(|first| (0..first).map(move |second| [first, second])) {
            pair.iter().try_for_each(|node| rig.nodes[*node].process.freeze())?;
            let objects = objects.clone();
            let each = move |index| objects.get(index).cloned().map(Request::Get);
            failures +=
                Load::start(&rig.endpoint, 8, Duration::from_secs(600), each).finish().await.failures();
            pair.iter().try_for_each(|node| rig.nodes[*node].process.thaw())?;
            pairs += 1;
        }
        delete_half(&cluster, &mut objects).await?;
        let halved = stored_per_byte(&cluster, &objects).await?;
        row(&[name.into(), figure(whole), pairs.to_string(), failures.to_string(), figure(halved)]);
    }
    Ok(())
}

async fn large() -> Result<()> {
    let (objects, mut rates) = (Object::set("large", 1, 128 << 20), Vec::new());
    for is_coded in [false, true] {
        let mut cluster = pool(is_coded, EQUAL, "", &objects).await?;
        for gone in [0, 2] {
            cluster.rig.nodes.truncate(6 - gone);
            read(&cluster, 1, 2, &objects).await?;
            rates.push(read(&cluster, 1, 4, &objects).await?.megabytes_a_second());
        }
    }
    head(
        "GET of 128 MiB on six links of 30 MB/s, in MB/s",
        &["Nodes gone", "Replicated", "Coded", "%", "% of healthy"],
    );
    for (gone, at) in [(0, 0), (2, 1)] {
        let (replicated, coded) = (rates[at], rates[2 + at]);
        let figures = [replicated, coded, 100.0 * coded / replicated, 100.0 * coded / rates[0]];
        row(&[&[gone.to_string()][..], &figures.map(figure)].concat());
    }
    Ok(())
}

async fn frozen() -> Result<()> {
    head(
        "Four clients read objects of 200 kB while the busiest node is frozen",
        &["Layout", "Kept, %", "Slowest, ms"],
    );
    for (name, is_coded) in [("Replicated", false), ("Coded", true)] {
        let objects = Object::set("small", 120, 200_000);
        let cluster = pool(is_coded, [f64::INFINITY; 6], "", &objects).await?;
        let (before, healthy) = (cluster.rig.read(), read(&cluster, 4, 2, &objects).await?);
        let carried = cluster.rig.read().into_iter().zip(before).map(|(now, then)| now - then);
        let victim = &cluster.rig.nodes[carried.zip(0..).max().map_or(0, |(_, node)| node)].process;
        victim.freeze()?;
        let load = Load::reading(&cluster.rig.endpoint, 4, Duration::from_secs(4), &objects);
        sleep(Duration::from_secs(4)).await;
        victim.thaw()?;
        let limping = load.finish().await.flawless()?;
        let kept = 100.0 * limping.megabytes_a_second() / healthy.megabytes_a_second();
        row(&[name.into(), figure(kept), figure(limping.slowest_ms())]);
    }
    Ok(())
}

async fn hot() -> Result<()> {
    let objects = Object::set("hot", 96, 512 << 10);
    let cluster = pool(true, UNEQUAL, "rebalance_period = \"1s\"\n", &objects).await?;
    let columns = ["Seconds", "MB/s", "% of the links' sum", "Copied so far, MB"];
    head("32 clients begin to read 50 MB of coded objects, on links of 5 to 60 MB/s", &columns);
    for step in 0..6 {
        let rate = read(&cluster, 32, 3, &objects).await?.megabytes_a_second_within(0.0..3.0);
        let copied = cluster.admin.rebalanced_bytes().await? as f64 / 1e6;
        let figures = [rate, 100.0 * rate / UNEQUAL.iter().sum::<f64>(), copied];
        row(&[&[format!("{} to {}", 3 * step, 3 * step + 3)][..], &figures.map(figure)].concat());
    }
    Ok(())
}

async fn read(cluster: &Cluster, connections: usize, seconds: u64, objects: &[Object]) -> Result<Samples> {
    Load::reading(&cluster.rig.endpoint, connections, Duration::from_secs(seconds), objects)
        .finish()
        .await
        .flawless()
}
