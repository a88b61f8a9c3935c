//! The cost of a request, of idling and of a placement should not grow with the catalog or the pool.

use std::hint::black_box;
use std::ops::Range;
use std::time::{Duration, Instant};

use anabranch_placement::{Candidate, Deal};
use anyhow::Result;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;
use rusqlite::Connection;
use serde_json::json;
use tokio::task::block_in_place;

use crate::baselines::Stored;
use crate::client::{Load, Object, Request};
use crate::report::{figure, head, median, quantile, row};
use crate::rig::{Anabranch, Cluster, Rig};

pub const OBJECT_BYTES: u64 = 16 << 10;
const PAGE_KEYS: u64 = 1_000;
/// Objects in one transaction, during which the gateway cannot write.
const BATCH: u64 = 50_000;
const MARKERS: u64 = 1_000_000;
const IDLE: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub struct Options {
    /// The sizes to measure at. Each object is two rows
    #[arg(long, value_delimiter = ',', default_value = "100000,1000000,5000000")]
    #[arg(value_parser = clap::value_parser!(u64).range(PAGE_KEYS..))]
    objects: Vec<u64>,
}

pub async fn run(options: Options) -> Result<()> {
    placement_time();
    let cluster = Anabranch { links: vec![None; 3], ..Anabranch::default() }.start().await?;
    // A snapshot is paced by its own cost, and would land in one measurement and miss the next.
    cluster.admin.post("/jobs/snapshot/pause", json!({})).await?;
    let (rig, catalog) = (&cluster.rig, Connection::open(cluster.catalog_file())?);
    catalog.execute_batch("PRAGMA busy_timeout = 10000; PRAGMA synchronous = OFF")?;
    catalog_bytes(&cluster, &catalog).await?;

    let template = Object::new("template", OBJECT_BYTES);
    rig.endpoint.connection().put(&template).await?;
    head(
        "Median ms on one connection, and the ratio to the first row",
        &["Objects", "PUT", "GET", "List 1,000 keys", "Idle CPU, %"],
    );
    let (mut loaded, mut first) = (0, None);
    for objects in options.objects {
        block_in_place(|| load(&catalog, loaded..objects))?;
        loaded = loaded.max(objects);
        let times = latencies(rig, &template, loaded).await?;
        let base = *first.get_or_insert(times);
        let before = rig.gateway.cpu_time()?;
        tokio::time::sleep(IDLE).await;
        let idle = 100.0 * (rig.gateway.cpu_time()? - before).div_duration_f64(IDLE);
        let cells = [0, 1, 2].map(|at| format!("{} ({})", figure(times[at]), figure(times[at] / base[at])));
        row(&[&[loaded.to_string()][..], &cells, &[figure(idle)]].concat());
    }
    behind_markers(rig, &catalog, loaded).await
}

/// Turns the first of the loaded objects into delete markers, and lists the page that follows them.
async fn behind_markers(rig: &Rig, catalog: &Connection, loaded: u64) -> Result<()> {
    rig.endpoint.connection().enable_versioning().await?;
    let list = async || {
        let page = |_| Some(Request::List { prefix: "loaded/".into(), keys: PAGE_KEYS as usize });
        let samples =
            Load::start(&rig.endpoint, 1, Duration::from_secs(1), page).finish().await.flawless()?;
        anyhow::Ok(median(samples.0.iter().map(|sample| sample.took.as_secs_f64() * 1e3)))
    };
    let (plain, markers) = (list().await?, MARKERS.min(loaded - PAGE_KEYS));
    for first in (0..markers).step_by(BATCH as usize) {
        let key = |number: u64| format!("CAST('loaded/{number:09}' AS BLOB)");
        let (from, to) = (key(first), key(markers.min(first + BATCH)));
        let mark = format!(
            "UPDATE versions SET marker = 1 WHERE bucket = (SELECT id FROM buckets) AND key >= {from} AND key < {to}"
        );
        block_in_place(|| catalog.execute_batch(&mark))?;
    }
    let behind = list().await?;
    head(
        "Median ms for a page of 1,000 keys",
        &["Delete markers before it", "With them", "Without", "Ratio"],
    );
    row(&[markers.to_string(), figure(behind), figure(plain), figure(behind / plain)]);
    Ok(())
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
async fn catalog_bytes(cluster: &Cluster, catalog: &Connection) -> Result<()> {
    let used = || {
        let pages = "SELECT (page_count - freelist_count) * page_size FROM pragma_page_count, \
             pragma_freelist_count, pragma_page_size";
        catalog.query_row(pages, [], |row| row.get::<_, i64>(0)).map(|bytes| bytes as f64)
    };
    let (empty, small, large) =
        (used()?, Object::set("small", 2_000, OBJECT_BYTES), [Object::new("large", 512 << 20)]);
    Load::each(&cluster.rig.endpoint, 16, &small, Request::Put).await?;
    let with_small = used()?;
    Load::each(&cluster.rig.endpoint, 1, &large, Request::Put).await?;
    let per_block = (used()? - with_small) / Stored::of(cluster, &large).await?.len() as f64;
    head(
        "Catalog size",
        &["Bytes for an object of one block", "Bytes for a further block", "MB for a TB in blocks of 1 MiB"],
    );
    row(&[(with_small - empty) / small.len() as f64, per_block, per_block * 1e6 / f64::from(1 << 20)]
        .map(figure));
    Ok(())
}

/// Adds numbered copies of the template. As after CopyObject, they share its block.
pub fn load(catalog: &Connection, numbers: Range<u64>) -> Result<()> {
    for first in numbers.clone().step_by(BATCH as usize) {
        let end = numbers.end.min(first + BATCH);
        let each = format!(
            "WITH RECURSIVE numbers (n) AS (SELECT {first} UNION ALL SELECT n + 1 FROM numbers WHERE n + 1 \
             < {end})"
        );
        // Negative content ids cannot meet those of the catalog's own sequence.
        catalog.execute_batch(&format!(
            "BEGIN IMMEDIATE; CREATE TEMP TABLE original AS SELECT * FROM versions WHERE bucket = (SELECT \
             id FROM buckets) AND key = CAST('template' AS BLOB); CREATE TEMP TABLE extent AS SELECT * \
             FROM extents WHERE content = (SELECT content FROM original); {each} INSERT INTO versions \
             SELECT bucket, CAST(printf('loaded/%09d', n) AS BLOB), place, is_null, superseded, marker, \
             size, etag, modified, owner, tier, n - 1000000000, inline, attributes FROM numbers, original; \
             {each} INSERT INTO extents SELECT n - 1000000000, stop, length, block, skip FROM numbers, \
             extent; UPDATE blocks SET refs = refs + {end} - {first} WHERE id = (SELECT block FROM \
             extent); DROP TABLE original; DROP TABLE extent; COMMIT"
        ))?;
    }
    catalog.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")?;
    rustix::fs::sync();
    Ok(())
}

/// Of a PUT, a GET and a listing, at keys drawn from all over the catalog.
async fn latencies(rig: &Rig, template: &Object, loaded: u64) -> Result<[f64; 3]> {
    let mut times = [0.0; 3];
    for (kind, time) in times.iter_mut().enumerate() {
        let template = template.clone();
        let request = move |index: usize| {
            let number = Pcg64::seed_from_u64(index as u64).random_range(0..loaded / PAGE_KEYS * PAGE_KEYS);
            Some(match kind {
                0 => Request::Put(Object::new(format!("loaded/{number:09}-{loaded}"), OBJECT_BYTES)),
                1 => Request::Get(template.copied_to(format!("loaded/{number:09}"))),
                _ => Request::List {
                    prefix: format!("loaded/{:06}", number / PAGE_KEYS),
                    keys: PAGE_KEYS as usize,
                },
            })
        };
        let samples =
            Load::start(&rig.endpoint, 1, Duration::from_secs(1), request).finish().await.flawless()?;
        *time = median(samples.0.iter().map(|sample| sample.took.as_secs_f64() * 1e3));
    }
    Ok(times)
}
