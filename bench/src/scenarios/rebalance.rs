//! Zipf reads on unequal nodes, through a shift in popularity, a halved link and a new, empty node.

use std::sync::Arc;
use std::time::Duration;

use anabranch_placement::rebalance::{NodeBalance, balance_ratio};
use anyhow::Result;
use futures::future::try_join_all;
use parking_lot::Mutex;
use rand::SeedableRng;
use rand::distr::Distribution;
use rand::distr::weighted::WeightedIndex;
use rand_pcg::Pcg64;
use serde_json::json;
use tokio::time::{Instant, sleep, sleep_until};

use crate::baselines::{Direct, Stored, threshold};
use crate::client::{Load, Object, Request};
use crate::plot::{Line, Plots};
use crate::report::{figure, head, row};
use crate::rig::{Anabranch, Cluster, Shape};

/// Megabytes a second. The last node joins late.
const RATES: [f64; 7] = [8.0, 10.0, 12.0, 16.0, 20.0, 28.0, 16.0];
const OBJECTS: usize = 600;
const OBJECT_BYTES: u64 = 128 << 10;
const ZIPF: f64 = 0.9;
const CLIENTS: usize = 64;
const PERIOD: Duration = Duration::from_secs(1);
const PHASES: [&str; 4] = ["Start", "Popularity shifts", "A link halves", "A node joins"];
const PHASE_SECONDS: usize = 12;
/// The balance is judged over so many seconds.
const WINDOW: usize = 3;
/// Requests for each replica in one period.
const THRESHOLDS: [u32; 4] = [2, 4, 8, 16];

#[derive(clap::Args)]
pub struct Options {
    /// Leave out the baselines
    #[arg(long)]
    ours_only: bool,
    #[command(flatten)]
    plots: Plots,
}

/// What the clients and the baseline share.
struct World {
    rng: Pcg64,
    shift: usize,
    /// Of the nodes in the pool.
    rates: Vec<f64>,
    /// The baseline's blocks, with their requests in this period.
    blocks: Vec<(Stored, u32)>,
    copied: u64,
}

pub async fn run(Options { ours_only, plots }: Options) -> Result<()> {
    let columns = [&["Strategy"][..], &PHASES, &["Copied, MB"]].concat();
    head("Worst balance ratio in percent, at the end of each phase of 12 s", &columns);
    let (cluster, world) = start(None).await?;
    let mut lines = vec![phases(&cluster, &world, None).await?];
    let settled = cluster.admin.rebalanced_bytes().await?;
    reads(&cluster, &world, None, 5 * PERIOD)?.finish().await.flawless()?;
    let balanced = cluster.admin.rebalanced_bytes().await?;
    sleep(5 * PERIOD).await;
    let idle = cluster.admin.rebalanced_bytes().await?;
    drop(cluster);
    for threshold in THRESHOLDS.map(Some).into_iter().filter(|_| !ours_only) {
        let (cluster, world) = start(threshold).await?;
        lines.push(phases(&cluster, &world, threshold).await?);
    }
    println!(
        "\nIn 5 more seconds Anabranch copied {} bytes, and then in 5 idle ones {}.",
        balanced - settled,
        idle - balanced
    );
    plots.draw("rebalance", "Worst balance ratio in percent; changes at 12, 24 and 36 s", &lines)
}

/// With a `threshold`, the gateway only places the objects, and is then left out.
async fn start(threshold: Option<u32>) -> Result<(Cluster, Arc<Mutex<World>>)> {
    let config = format!("replicas = 1\nrebalance_period = \"{}s\"", PERIOD.as_secs());
    let cluster =
        Anabranch { config, outside: 1, ..Anabranch::behind(RATES.map(Shape::megabytes)) }.start().await?;
    Load::each(&cluster.rig.endpoint, 8, &objects(), Request::Put).await?;
    let blocks = if threshold.is_some() { Stored::of(&cluster, &objects()).await? } else { Vec::new() };
    let blocks = blocks.into_iter().map(|block| (block, 0)).collect();
    let world =
        World { rng: Pcg64::seed_from_u64(1), shift: 0, rates: RATES[..6].to_vec(), blocks, copied: 0 };
    Ok((cluster, Arc::new(Mutex::new(world))))
}

/// Prints a strategy's row, and gives its balance ratio in percent at each second.
async fn phases(cluster: &Cluster, world: &Arc<Mutex<World>>, threshold: Option<u32>) -> Result<Line> {
    let (direct, started) = (Direct::new(cluster).await?, Instant::now());
    let seconds = PHASES.len() * PHASE_SECONDS;
    let load = reads(cluster, world, threshold.map(|_| direct.clone()), Duration::from_secs(seconds as u64))?;
    let watch = async {
        let (mut carried, mut ratios) = (vec![cluster.rig.read()], Vec::new());
        for second in 1..=seconds {
            sleep_until(started + Duration::from_secs(second as u64)).await;
            carried.push(cluster.rig.read());
            ratios.push((
                second as f64,
                ratio(&carried[second.saturating_sub(WINDOW)], &carried[second], &world.lock().rates),
            ));
            if second % PHASE_SECONDS == 0 {
                change(cluster, world, second / PHASE_SECONDS).await?;
            }
        }
        anyhow::Ok(ratios)
    };
    let ratios = match threshold {
        None => watch.await?,
        Some(threshold) => tokio::select! {
            ratios = watch => ratios?,
            failed = replicate(cluster, &direct, world, threshold) => return Err(failed),
        },
    };
    load.finish().await.flawless()?;
    let copied = cluster.admin.rebalanced_bytes().await? + world.lock().copied;
    let name: String = threshold.map_or("Anabranch".into(), |threshold| format!("Threshold of {threshold}"));
    let ends = ratios.iter().skip(PHASE_SECONDS - 1).step_by(PHASE_SECONDS).map(|point| point.1);
    row(&[vec![name.clone()], ends.chain([copied as f64 / 1e6]).map(figure).collect()].concat());
    Ok((name, ratios))
}

async fn change(cluster: &Cluster, world: &Mutex<World>, phase: usize) -> Result<()> {
    match phase {
        1 => world.lock().shift = OBJECTS / 2,
        2 => world.lock().rates[5] /= 2.0,
        3 => {
            cluster.admin.post("/nodes", json!({ "name": "node6", "location": cluster.urls[6] })).await?;
            world.lock().rates.push(RATES[6]);
        }
        _ => {}
    }
    cluster.rig.reshape(world.lock().rates.iter().copied().map(Shape::megabytes));
    Ok(())
}

/// Through the gateway, or `direct` from the holder that would answer first by the links' true rates.
fn reads(
    cluster: &Cluster,
    world: &Arc<Mutex<World>>,
    direct: Option<Arc<Direct>>,
    duration: Duration,
) -> Result<Load> {
    let zipf = WeightedIndex::new((1..=OBJECTS).map(|rank| (rank as f64).powf(-ZIPF)))?;
    let (world, objects) = (world.clone(), objects());
    Ok(Load::start(&cluster.rig.endpoint, CLIENTS, duration, move |_| {
        let mut world = world.lock();
        let index = (zipf.sample(&mut world.rng) + world.shift) % OBJECTS;
        let Some(direct) = direct.clone() else { return Some(Request::Get(objects[index].clone())) };
        world.blocks[index].1 += 1;
        let (block, rates) = (world.blocks[index].0.clone(), world.rates.clone());
        Some(Request::Direct(Box::pin(async move { direct.race(&block, 1, |node| rates[node]).await })))
    }))
}

/// Runs the baseline until it fails.
async fn replicate(
    cluster: &Cluster,
    direct: &Direct,
    world: &Mutex<World>,
    threshold: u32,
) -> anyhow::Error {
    loop {
        let before = cluster.rig.read();
        world.lock().blocks.iter_mut().for_each(|block| block.1 = 0);
        sleep(PERIOD).await;
        let loads = cluster
            .rig
            .read()
            .iter()
            .zip(before)
            .map(|(now, then)| ((now - then) / OBJECT_BYTES) as f64)
            .collect();
        let copies = {
            let world = world.lock();
            let blocks = world.blocks.iter().map(|(block, requests)| (*requests, &block.holders[..]));
            threshold::copies(blocks, threshold, loads, &world.rates)
        };
        let copy = async |(index, node): (usize, usize)| {
            let block = world.lock().blocks[index].0.clone();
            direct.copy(&block, node).await?;
            let mut world = world.lock();
            world.blocks[index].0.holders.push(node);
            world.copied += block.length;
            anyhow::Ok(())
        };
        if let Err(error) = try_join_all(copies.into_iter().map(copy)).await {
            return error;
        }
    }
}

/// From what the links carried, against shares by their true rates.
fn ratio(before: &[u64], after: &[u64], rates: &[f64]) -> f64 {
    let load = |node: usize| (after[node] - before[node]) as f64;
    let utilisation = (0..rates.len()).map(load).sum::<f64>() / rates.iter().sum::<f64>();
    let balance =
        |node: usize| NodeBalance { node: node as i64, load: load(node), target: utilisation * rates[node] };
    100.0 * balance_ratio(&(0..rates.len()).map(balance).collect::<Vec<_>>())
}

fn objects() -> Vec<Object> {
    Object::set("zipf", OBJECTS, OBJECT_BYTES)
}
