//! The cost of a request, of idling and of a placement should not grow with the catalog or the pool.

mod stock;

use std::collections::BTreeSet;
use std::hint::black_box;
use std::time::{Duration, Instant};

use anabranch_engine::{JobReport, Status};
use anabranch_placement::{Candidate, Deal};
use anyhow::{Result, ensure};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;
use serde_json::json;
use tokio::time::sleep;

use self::stock::{NODES, REPLICAS, markers, object, stock};
use crate::baselines::Stored;
use crate::client::{Load, Object, Request};
use crate::report::{figure, head, median, quantile, row};
use crate::rig::{Anabranch, Cluster, Database};

const OBJECT_BYTES: u64 = 16 << 10;
const PAGE_KEYS: u64 = 1_000;
const IDLE: Duration = Duration::from_secs(10);
const SETTLING: Duration = Duration::from_mins(4);
/// Each kind of request takes so many turns of this length, so that a passing disturbance hits all alike.
const TURNS: u64 = 5;
const TURN: Duration = Duration::from_millis(400);
const MEASURES: [&str; 8] = [
    "PUT 16 KiB",
    "GET",
    "List 1,000 keys",
    "List behind the markers",
    "Status",
    "Scrape",
    "Longest transaction",
    "Gateway's CPU without clients, %",
];

#[derive(clap::Args)]
pub struct Options {
    /// The two sizes to compare
    #[arg(long, value_delimiter = ',', num_args = 1, default_value = "500000,5000000")]
    #[arg(value_parser = clap::value_parser!(u64).range(10 * PAGE_KEYS..))]
    objects: Vec<u64>,
    /// Use this PostgreSQL server on loopback instead of SQLite. It is left with a database `anabranch_scale`
    #[arg(long, env = "ANABRANCH_BENCH_POSTGRES", value_name = "URL", hide_env_values = true)]
    postgres: Option<String>,
}

pub async fn run(Options { objects, postgres }: Options) -> Result<()> {
    ensure!(objects.len() == 2, "--objects takes two sizes");
    if postgres.is_none() {
        placement_time();
        catalog_bytes().await?;
    }
    let (small, large) = (at_size(objects[0], &postgres).await?, at_size(objects[1], &postgres).await?);
    let [few, many] = [objects[0], objects[1]].map(|count| count.to_string());
    head(
        "Times are in ms, and medians on one connection",
        &["", &format!("At rest, {few}"), &many, "Ratio", &format!("Node lost, {few}"), &many, "Ratio"],
    );
    for (index, name) in MEASURES.iter().enumerate() {
        let pairs = [0, 1].map(|state| (small[state][index], large[state][index]));
        let cells = pairs.into_iter().flat_map(|(small, large)| [small, large, large / small].map(figure));
        row(&[name.to_string()].into_iter().chain(cells).collect::<Vec<_>>());
    }
    Ok(())
}

/// The measures at rest, and just after a node is lost while a check and a scrub are under way.
async fn at_size(objects: u64, postgres: &Option<String>) -> Result<[[f64; 8]; 2]> {
    let url = match postgres {
        Some(server) => Some(Database::beside(server, "anabranch_scale").await?),
        None => None,
    };
    let (links, config) =
        (vec![None; NODES as usize], format!("replace_after = \"5s\"\nreplicas = {REPLICAS}\n"));
    let mut cluster =
        Anabranch { links, config, catalog: url.clone(), ..Anabranch::default() }.start().await?;
    let catalog = match url {
        Some(url) => Database::postgres(&url).await?,
        None => Database::sqlite(&cluster.catalog_file())?,
    };
    // On a disk that the larger size nearly fills, that size alone would be coded at once.
    cluster.admin.post("/jobs/erasure/pause", json!({})).await?;
    stock(&mut cluster, &catalog, objects).await?;
    drop(catalog);
    come_to_rest(&cluster, objects).await?;
    let at_rest = measure(&cluster, objects, 0).await?;

    cluster.rig.nodes[0].process.kill()?;
    cluster.admin.await_status(|status| status.blocks_short_of_copies >= PAGE_KEYS).await?;
    for job in ["check", "scrub"] {
        cluster.admin.post(&format!("/jobs/{job}/run"), json!({})).await?;
    }
    let after_loss = measure(&cluster, objects, 1).await?;
    let status: Status = cluster.admin.get("/status").await?;
    ensure!(
        status.activity.repaired_bytes > 0 && status.activity.damaged_replicas == 0,
        "{}",
        status.summary
    );
    Ok([at_rest, after_loss])
}

/// The stocking sets off passes over everything, which take as much longer as the store is larger.
async fn come_to_rest(cluster: &Cluster, objects: u64) -> Result<()> {
    let (began, mut busy_at, mut seen) = (Instant::now(), Instant::now(), BTreeSet::new());
    while busy_at.elapsed() < IDLE / 2 && began.elapsed() < SETTLING {
        let before = cluster.rig.gateway.cpu_time()?;
        sleep(Duration::from_secs(1)).await;
        let jobs: Vec<JobReport> = cluster.admin.get("/jobs").await?;
        if cluster.rig.gateway.cpu_time()? - before > Duration::from_millis(100) {
            busy_at = Instant::now();
            seen.extend(
                jobs.into_iter()
                    .filter(|job| job.doing.is_some() || job.progress.is_some())
                    .map(|job| job.name),
            );
        }
    }
    println!(
        "\nWith {objects} objects, the gateway was busy for {:.0?} after the stocking, with {seen:?}",
        busy_at - began
    );
    Ok(())
}

async fn measure(cluster: &Cluster, objects: u64, round: u64) -> Result<[f64; 8]> {
    let (rig, mut times) = (&cluster.rig, <[Vec<f64>; 6]>::default());
    let before = rig.gateway.cpu_time()?;
    sleep(IDLE).await;
    let cpu = 100.0 * (rig.gateway.cpu_time()? - before).div_duration_f64(IDLE);
    let mut longest = 0.0f64;
    for turn in 0..TURNS {
        for (kind, times) in times[..4].iter_mut().enumerate() {
            let seed = ((round * TURNS + turn) * 4 + kind as u64) << 32;
            let request = move |index| Some(request(kind, objects, seed + index as u64));
            let samples = Load::start(&rig.endpoint, 1, TURN, request).finish().await.flawless()?;
            times.extend(samples.0.iter().map(|sample| sample.took.as_secs_f64() * 1e3));
        }
        for _ in 0..10 {
            let started = Instant::now();
            longest = longest.max(cluster.admin.get::<Status>("/status").await?.longest_transaction_seconds);
            let between = Instant::now();
            cluster.admin.scrape().await?;
            times[4].push((between - started).as_secs_f64() * 1e3);
            times[5].push(between.elapsed().as_secs_f64() * 1e3);
        }
    }
    let [put, get, list, behind, status, scrape] = times.map(median);
    Ok([put, get, list, behind, status, scrape, longest * 1e3, cpu])
}

/// At keys drawn from all over the catalog.
fn request(kind: usize, objects: u64, seed: u64) -> Request {
    let pages = markers(objects).div_ceil(PAGE_KEYS)..objects / PAGE_KEYS;
    let number = Pcg64::seed_from_u64(seed).random_range(pages.start * PAGE_KEYS..pages.end * PAGE_KEYS);
    let list = |prefix| Request::List { prefix, keys: PAGE_KEYS as usize };
    match kind {
        0 => Request::Put(Object::new(format!("loaded/{number:09}-new"), OBJECT_BYTES)),
        1 => Request::Get(object(number)),
        2 => list(format!("loaded/{:06}", number / PAGE_KEYS)),
        _ => list("loaded/".into()),
    }
}

fn placement_time() {
    let rng = &mut Pcg64::seed_from_u64(1);
    let mut candidate = |node| Candidate {
        node,
        zone: rng.random_range(0..50),
        goodness: rng.random_range(0.5..1.0),
        read_rate: rng.random_range(1e7..1e9),
        write_rate: rng.random_range(1e7..1e9),
        read_latency: Duration::ZERO,
        write_latency: Duration::ZERO,
        free: rng.random_range(1 << 30..1 << 40),
        capacity: 1 << 40,
        measured: true,
    };
    let candidates: Vec<Candidate> = (0..1_000).map(&mut candidate).collect();
    let decide = |round: usize| {
        let started = Instant::now();
        black_box(Deal::new(&candidates, 3, None, round.is_multiple_of(2), rng).next(rng));
        started.elapsed().as_secs_f64() * 1e3
    };
    let times: Vec<f64> = (0..1_000).map(decide).collect();
    head("One placement among 1,000 nodes in 50 zones", &["Median, ms", "99th percentile, ms"]);
    row(&[0.5, 0.99].map(|part| figure(quantile(times.iter().copied(), part))));
}

/// From real uploads with three replicas.
async fn catalog_bytes() -> Result<()> {
    let cluster = Anabranch { links: vec![None; 3], ..Anabranch::default() }.start().await?;
    cluster.admin.post("/jobs/snapshot/pause", json!({})).await?;
    let catalog = Database::sqlite(&cluster.catalog_file())?;
    let used = async || {
        let pages = "SELECT (page_count - freelist_count) * page_size FROM pragma_page_count, \
             pragma_freelist_count, pragma_page_size";
        catalog.number(pages).await.map(|bytes| bytes as f64)
    };
    let (empty, small, large) =
        (used().await?, Object::set("small", 2_000, OBJECT_BYTES), [Object::new("large", 512 << 20)]);
    Load::each(&cluster.rig.endpoint, 16, &small, Request::Put).await?;
    let with_small = used().await?;
    Load::each(&cluster.rig.endpoint, 1, &large, Request::Put).await?;
    let per_block = (used().await? - with_small) / Stored::of(&cluster, &large).await?.len() as f64;
    head(
        "Catalog size",
        &["Bytes for an object of one block", "Bytes for a further block", "MB for a TB in blocks of 1 MiB"],
    );
    row(&[(with_small - empty) / small.len() as f64, per_block, per_block * 1e6 / f64::from(1 << 20)]
        .map(figure));
    Ok(())
}
