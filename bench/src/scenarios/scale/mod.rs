//! The cost of a request, of idling and of a placement should not grow with the catalog or the pool.

mod steady;
mod stock;

use std::collections::BTreeSet;
use std::fs::File;
use std::hint::black_box;
use std::io;
use std::time::{Duration, Instant};

use anabranch_engine::{JobReport, Status};
use anabranch_placement::{Candidate, Deal};
use anyhow::{Result, ensure};
use memmap2::MmapRaw;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;
use serde_json::json;
use tokio::task::block_in_place;
use tokio::time::sleep;

use self::steady::{await_steady_machine, hold_in_memory};
use self::stock::{NODES, REPLICAS, markers, object, stock};
use crate::baselines::Stored;
use crate::client::{Load, Object, Request};
use crate::report::{figure, head, median, quantile, row};
use crate::rig::{Anabranch, Cluster, Database};

const OBJECT_BYTES: u64 = 16 << 10;
/// On each node. Without a capacity, a node would set so much aside for snapshots that the disk counts as nearly full.
const ROOM_AN_OBJECT: u64 = 3_600;
const PAGE_KEYS: u64 = 1_000;
const IDLE: Duration = Duration::from_secs(20);
/// At rest, much of the work is that of jobs which run once or twice in this time.
const LONG_IDLE: Duration = Duration::from_mins(1);
const SETTLING: Duration = Duration::from_mins(4);
/// Each kind of request takes so many turns of this length, so that a passing disturbance hits all alike.
const TURNS: u64 = 8;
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
    /// Use this PostgreSQL server on loopback instead of SQLite. It is left with two databases, `anabranch_scale_*`
    #[arg(long, env = "ANABRANCH_BENCH_POSTGRES", value_name = "URL", hide_env_values = true)]
    postgres: Option<String>,
}

struct Store {
    cluster: Cluster,
    objects: u64,
    /// Of its catalog, if that is in PostgreSQL.
    url: Option<String>,
    /// Its catalog, if that is in SQLite.
    _held: Option<MmapRaw>,
}

/// For each of the first six [`MEASURES`] its times, and the longest transaction.
#[derive(Default)]
struct Times([Vec<f64>; 6], f64);

pub async fn run(Options { objects, postgres }: Options) -> Result<()> {
    ensure!(objects.len() == 2, "--objects takes two sizes");
    if postgres.is_none() {
        placement_time();
        catalog_bytes().await?;
    }
    let capacity = (objects[1] * ROOM_AN_OBJECT).max(1 << 30);
    let large = Store::stocked(objects[1], capacity, "anabranch_scale_large", &postgres).await?;
    let small = Store::stocked(objects[0], capacity, "anabranch_scale_small", &postgres).await?;
    await_steady_machine().await?;
    large.warm().await?;
    small.warm().await?;
    let at_rest = measure([&small, &large], 0, LONG_IDLE).await?;
    // One after the other, since each keeps the processors busy.
    let (small, large) = (small.lose_node().await?, large.lose_node().await?);
    let [few, many] = [objects[0], objects[1]].map(|count| count.to_string());
    head(
        "Times are in ms, and medians on one connection",
        &["", &format!("At rest, {few}"), &many, "Ratio", &format!("Node lost, {few}"), &many, "Ratio"],
    );
    for (index, name) in MEASURES.iter().enumerate() {
        let pairs = [(at_rest[0][index], at_rest[1][index]), (small[index], large[index])];
        let cells = pairs.into_iter().flat_map(|(small, large)| [small, large, large / small].map(figure));
        row(&[name.to_string()].into_iter().chain(cells).collect::<Vec<_>>());
    }
    Ok(())
}

impl Store {
    async fn stocked(objects: u64, capacity: u64, database: &str, postgres: &Option<String>) -> Result<Self> {
        let url = match postgres {
            Some(server) => Some(Database::beside(server, database).await?),
            None => None,
        };
        let (links, config) =
            (vec![None; NODES as usize], format!("replace_after = \"5s\"\nreplicas = {REPLICAS}\n"));
        let capacities = vec![capacity; NODES as usize];
        let mut cluster =
            Anabranch { links, config, capacities, catalog: url.clone(), ..Anabranch::default() }
                .start()
                .await?;
        let catalog = match &url {
            Some(url) => Database::postgres(url).await?,
            None => Database::sqlite(&cluster.catalog_file())?,
        };
        stock(&mut cluster, &catalog, objects).await?;
        drop(catalog);
        come_to_rest(&cluster, objects).await?;
        let _held = if url.is_none() { hold_in_memory(&cluster.catalog_file())? } else { None };
        Ok(Self { cluster, objects, url, _held })
    }

    /// Reads the whole catalog. Some machines drop what has not been used for a minute from their cache, and so would
    /// measure the store that was stocked first from the disk, and the other from memory.
    async fn warm(&self) -> Result<()> {
        let Some(url) = &self.url else {
            let mut file = File::open(self.cluster.catalog_file())?;
            return Ok(block_in_place(|| io::copy(&mut file, &mut io::sink())).map(drop)?);
        };
        let read = "CREATE EXTENSION IF NOT EXISTS pg_prewarm; SELECT pg_prewarm(oid, 'read') FROM pg_class
                    WHERE relnamespace = 'public'::regnamespace AND relkind IN ('r', 'i')";
        Database::postgres(url).await?.run(read).await
    }

    /// The measures just after the loss, while a check and a scrub are under way too. It then stops the store.
    async fn lose_node(self) -> Result<[f64; 8]> {
        let Cluster { rig, admin, .. } = &self.cluster;
        await_steady_machine().await?;
        self.warm().await?;
        rig.nodes[0].process.kill()?;
        admin.await_status(|status| status.blocks_short_of_copies >= PAGE_KEYS).await?;
        for job in ["check", "scrub"] {
            admin.post(&format!("/jobs/{job}/run"), json!({})).await?;
        }
        let [measures] = measure([&self], 1, IDLE).await?;
        let Status { activity, summary, repairs_queued, .. } = admin.get("/status").await?;
        ensure!(activity.repaired_bytes > 0 && activity.damaged_replicas == 0, "{summary}");
        println!(
            "\nWith {} objects, {repairs_queued} blocks were still queued at the end, and {} bytes had been coded",
            self.objects, activity.coded_bytes
        );
        Ok(measures)
    }

    async fn take_turn(&self, turn: u64, Times(times, longest): &mut Times) -> Result<()> {
        let (Cluster { rig, admin, .. }, objects) = (&self.cluster, self.objects);
        for (kind, times) in times[..4].iter_mut().enumerate() {
            let seed = (turn * 4 + kind as u64) << 32;
            let request = move |index| Some(request(kind, objects, seed + index as u64));
            let samples = Load::start(&rig.endpoint, 1, TURN, request).finish().await.flawless()?;
            times.extend(samples.0.iter().map(|sample| sample.took.as_secs_f64() * 1e3));
        }
        for _ in 0..10 {
            let started = Instant::now();
            *longest = longest.max(admin.get::<Status>("/status").await?.longest_transaction_seconds);
            let between = Instant::now();
            admin.scrape().await?;
            times[4].push((between - started).as_secs_f64() * 1e3);
            times[5].push(between.elapsed().as_secs_f64() * 1e3);
        }
        Ok(())
    }
}

/// The stocking sets off passes over everything, which take as much longer as the store is larger.
async fn come_to_rest(cluster: &Cluster, objects: u64) -> Result<()> {
    let (began, mut busy_at, mut seen) = (Instant::now(), Instant::now(), BTreeSet::new());
    while busy_at.elapsed() < IDLE / 4 && began.elapsed() < SETTLING {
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

/// The stores take turns, since the speed of a machine can change within a minute.
async fn measure<const N: usize>(stores: [&Store; N], round: u64, idle: Duration) -> Result<[[f64; 8]; N]> {
    let mut times = stores.map(|_| Times::default());
    for turn in round * TURNS..(round + 1) * TURNS {
        for (store, times) in stores.iter().zip(&mut times) {
            store.take_turn(turn, times).await?;
        }
    }
    // A gateway goes on for some seconds as if it had clients.
    sleep(IDLE / 2).await;
    let cpu = || stores.iter().map(|store| store.cluster.rig.gateway.cpu_time()).collect::<Result<Vec<_>>>();
    let before = cpu()?;
    sleep(idle).await;
    let after = cpu()?;
    Ok(std::array::from_fn(|index| {
        let Times(times, longest) = std::mem::take(&mut times[index]);
        let [put, get, list, behind, status, scrape] = times.map(median);
        let cpu = 100.0 * (after[index] - before[index]).div_duration_f64(idle);
        [put, get, list, behind, status, scrape, longest * 1e3, cpu]
    }))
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
