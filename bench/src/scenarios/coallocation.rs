//! One large read over links whose speeds change while it runs.

use std::time::Duration;

use anyhow::Result;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;
use tokio::time::{Instant, interval};

use crate::baselines::sharing::Sharing;
use crate::baselines::{Direct, Stored};
use crate::client::{Load, Object, Request};
use crate::plot::{Line, Plots};
use crate::report::{figure, head, row};
use crate::rig::{Anabranch, Rig, Shape};

/// Every link draws a new rate from this range, this often.
const RATES: std::ops::Range<f64> = 5e6..60e6;
const CHANGE: Duration = Duration::from_millis(400);
const TICK: Duration = Duration::from_millis(20);

#[derive(clap::Args)]
pub struct Options {
    /// Histories of link speeds; each strategy meets the same ones
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..))]
    runs: u64,
    /// Leave out the baselines
    #[arg(long)]
    ours_only: bool,
    #[command(flatten)]
    plots: Plots,
}

/// One read.
#[derive(Default)]
struct Watched {
    seconds: f64,
    offered: f64,
    /// Seconds in which the link that was fastest at the time carried nothing.
    fastest_idle: f64,
    /// Seconds, and the megabytes that had left the nodes.
    progress: Vec<(f64, f64)>,
}

pub async fn run(options: Options) -> Result<()> {
    let columns = ["Nodes", "Strategy", "Seconds", "Bandwidth used, %", "Fastest link idle, s"];
    head(&format!("One read over changing links; means of {} runs", options.runs), &columns);
    for (case, nodes, latency_ms, mebibytes) in
        [("3", 3, 0, 128), ("3, 40 ms away", 3, 40, 128), ("6", 6, 0, 256)]
    {
        let (latency, object) = (Duration::from_millis(latency_ms), [Object::new("large", mebibytes << 20)]);
        let at_rest = vec![Shape { rate: RATES.end, latency }; nodes];
        let cluster = Anabranch::behind(at_rest).start().await?;
        let rig = &cluster.rig;
        Load::each(&rig.endpoint, 1, &object, Request::Put).await?;
        rig.await_stored(3 * object[0].size).await?;
        let (direct, blocks) = (Direct::new(&cluster).await?, Stored::of(&cluster, &object).await?);
        let mut lines: Vec<Line> = Vec::new();
        let baselines = Sharing::ALL.into_iter().filter(|_| !options.ours_only);
        for strategy in [None].into_iter().chain(baselines.map(Some)) {
            let mut runs = Vec::new();
            for seed in 0..options.runs {
                let read = async |rates: Vec<f64>| match strategy {
                    Some(baseline) => baseline.read(&direct, &blocks, &rates).await,
                    None => rig.endpoint.connection().get(&object[0]).await.map(drop),
                };
                runs.push(watch(rig, seed, latency, read).await?);
            }
            let mean = |of: fn(&Watched) -> f64| runs.iter().map(of).sum::<f64>() / runs.len() as f64;
            let used = 100.0 * object[0].size as f64 / mean(|run| run.offered);
            let name = strategy.map_or("Anabranch", Sharing::name).to_owned();
            let figures = [mean(|run| run.seconds), used, mean(|run| run.fastest_idle)];
            row(&[&[case.into(), name.clone()][..], &figures.map(figure)].concat());
            lines.push((name, runs.swap_remove(0).progress));
        }
        if latency_ms > 0 {
            options.plots.draw(
                "coallocation",
                "Megabytes read from three changing links, 40 ms away",
                &lines,
            )?;
        }
    }
    Ok(())
}

/// Changes the links by `seed` for as long as `read` runs. It is told their first rates.
async fn watch(
    rig: &Rig,
    seed: u64,
    latency: Duration,
    read: impl AsyncFnOnce(Vec<f64>) -> Result<()>,
) -> Result<Watched> {
    let mut rng = Pcg64::seed_from_u64(seed);
    let mut change = || {
        let rates: Vec<f64> = rig.nodes.iter().map(|_| rng.random_range(RATES)).collect();
        rig.reshape(rates.iter().map(|&rate| Shape { rate, latency }));
        rates
    };
    let (mut rates, mut changes, mut watched) = (change(), 1, Watched::default());
    let mut read = std::pin::pin!(read(rates.clone()));
    let (started, mut ticks, first) = (Instant::now(), interval(TICK), rig.read());
    let mut before = first.clone();
    loop {
        let outcome = tokio::select! {
            outcome = &mut read => Some(outcome),
            _ = ticks.tick() => None,
        };
        let (elapsed, carried) = (started.elapsed(), rig.read());
        let passed = elapsed.as_secs_f64() - std::mem::replace(&mut watched.seconds, elapsed.as_secs_f64());
        let fastest = (0..rates.len()).max_by(|&a, &b| rates[a].total_cmp(&rates[b])).unwrap_or(0);
        watched.offered += passed * rates.iter().sum::<f64>();
        watched.fastest_idle += if carried[fastest] == before[fastest] { passed } else { 0.0 };
        let bytes = carried.iter().sum::<u64>() - first.iter().sum::<u64>();
        watched.progress.push((watched.seconds, bytes as f64 / 1e6));
        before = carried;
        if let Some(outcome) = outcome {
            return outcome.map(|()| watched);
        }
        if elapsed >= CHANGE * changes {
            (rates, changes) = (change(), changes + 1);
        }
    }
}
