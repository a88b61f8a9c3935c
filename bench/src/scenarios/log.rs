//! What the commit log and its snapshots send to the nodes of a large catalog, and how long a restore takes.

use std::time::{Duration, Instant};

use anabranch_engine::{LogCondition, Status};
use anyhow::{Context, Result, ensure};
use serde_json::json;
use tokio::time::{interval, sleep};

use crate::client::{Load, Object, Request};
use crate::report::{figure, head, row};
use crate::rig::{Anabranch, Cluster, Database, Shape};

const OBJECT_BYTES: u64 = 16 << 10;
/// Objects in one transaction, during which the gateway cannot write.
const BATCH: u64 = 50_000;
const WRITES_A_SECOND: u32 = 10;
const STEADY: Duration = Duration::from_secs(60);
const BURST: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub struct Options {
    /// The size of the catalog
    #[arg(long, default_value_t = 5_000_000)]
    objects: u64,
}

pub async fn run(Options { objects }: Options) -> Result<()> {
    let cluster = Anabranch::behind([Shape::UNSHAPED; 3]).start().await?;
    let (snapshot_bytes, snapshot_time) = fill(&cluster, objects).await?;
    head(&format!("A snapshot of {objects} objects, on one node"), &["MB", "Seconds"]);
    row(&[snapshot_bytes / 1e6, snapshot_time.as_secs_f64()].map(figure));
    head(
        &format!(
            "{WRITES_A_SECOND} writes a second for a minute: what the busiest node is sent beside the objects' bytes"
        ),
        &["Object, bytes", "MB", "Of which records, MB", "Ratio to a snapshot"],
    );
    for size in [0, OBJECT_BYTES] {
        let (sent, logged) = steady(&cluster, size).await?;
        row(&[size.to_string(), figure(sent / 1e6), figure(logged / 1e6), figure(sent / snapshot_bytes)]);
    }

    let small = |index| Some(Request::Put(Object::new(format!("burst/{index}"), 4 << 10)));
    Load::start(&cluster.rig.endpoint, 16, BURST, small).finish().await.flawless()?;
    let (counted, logged) = (status(&cluster).await?.objects, logged(&cluster).await?);
    head(
        "Restores after a burst of small writes, without the gateway's directory and one node",
        &["Log, MB", "With the log, s", "The snapshot alone, s", "Ratio"],
    );
    cluster.rig.gateway.kill()?;
    cluster.rig.nodes[0].process.kill()?;
    let mut times = Vec::new();
    for flags in [&[][..], &["--without-log", "--accept-lost-writes"]] {
        let started = Instant::now();
        let report = cluster.restore(flags).await?;
        times.push(started.elapsed().as_secs_f64());
        let is_whole = report.contains(&format!("Restored {counted} objects"));
        ensure!(is_whole == flags.is_empty(), "of {counted} objects: {report}");
    }
    row(&[logged as f64 / 1e6, times[0], times[1], times[0] / times[1]].map(figure));
    Ok(())
}

/// Returns the bytes that the busiest node was sent beside those of the objects, and those that were logged.
async fn steady(cluster: &Cluster, size: u64) -> Result<(f64, f64)> {
    let (before, logged_before) =
        (cluster.rig.nodes.iter().map(|node| node.link.written()), logged(cluster).await?);
    let before: Vec<_> = before.collect();
    let mut connection = cluster.rig.endpoint.connection();
    let mut ticks = interval(Duration::from_secs(1) / WRITES_A_SECOND);
    let writes = STEADY.as_secs() * u64::from(WRITES_A_SECOND);
    for number in 0..writes {
        ticks.tick().await;
        connection.put(&Object::new(format!("steady/{size}/{number}"), size)).await?;
    }
    let sent = cluster.rig.nodes.iter().zip(before).map(|(node, before)| node.link.written() - before);
    let sent = sent.max().unwrap_or(0).saturating_sub(writes * size);
    let logged =
        logged(cluster).await?.checked_sub(logged_before).context("a snapshot was taken meanwhile")?;
    Ok((sent as f64, logged as f64))
}

async fn logged(cluster: &Cluster) -> Result<u64> {
    Ok(status(cluster).await?.commit_log.context("there is no commit log")?.bytes_since_snapshot)
}

/// Writes rows past the gateway, has it accept them, and returns the bytes and the time of a snapshot.
async fn fill(cluster: &Cluster, objects: u64) -> Result<(f64, Duration)> {
    cluster.rig.endpoint.connection().put(&Object::new("template", OBJECT_BYTES)).await?;
    cluster.admin.post("/jobs/snapshot/pause", json!({})).await?;
    copy_template(&Database::sqlite(&cluster.catalog_file())?, objects).await?;
    cluster.admin.post("/jobs/audit/run", json!({})).await?;
    cluster.admin.post("/deletes/resume", json!({})).await?;
    let (before, started) = (most_sent(cluster), Instant::now());
    cluster.admin.post("/jobs/snapshot/run", json!({})).await?;
    let took = started.elapsed();
    cluster.admin.post("/jobs/snapshot/resume", json!({})).await?;
    cluster.admin.await_repairs().await?;
    sleep(Duration::from_secs(5)).await;
    let is_on = status(cluster).await?.commit_log.is_some_and(|log| log.state == LogCondition::On);
    ensure!(is_on, "the commit log is not on");
    Ok(((most_sent(cluster) - before) as f64, took))
}

/// As after CopyObject, the copies share its block. Their negative content ids cannot meet the catalog's own.
async fn copy_template(catalog: &Database, objects: u64) -> Result<()> {
    let (key, original) = (
        catalog.key("loaded/"),
        "(SELECT * FROM versions WHERE bucket = (SELECT id FROM buckets) AND key = CAST('template' AS BLOB))",
    );
    let extent = format!("(SELECT * FROM extents WHERE content = (SELECT content FROM {original}))");
    let statements = [
        format!(
            "INSERT INTO versions SELECT bucket, {key}, place, is_null, superseded, marker, size, etag, modified, owner, \
             tier, n - 1000000000, inline, attributes FROM {original} CROSS JOIN numbers"
        ),
        format!(
            "INSERT INTO extents SELECT n - 1000000000, stop, length, block, skip FROM {extent} CROSS JOIN numbers"
        ),
        format!(
            "UPDATE blocks SET refs = refs + (SELECT COUNT(*) FROM numbers) WHERE id = (SELECT block FROM {extent})"
        ),
    ];
    for first in (0..objects).step_by(BATCH as usize) {
        catalog.run_for(first..objects.min(first + BATCH), &statements).await?;
    }
    catalog.settle().await
}

async fn status(cluster: &Cluster) -> Result<Status> {
    cluster.admin.get("/status").await
}

fn most_sent(cluster: &Cluster) -> u64 {
    cluster.rig.nodes.iter().map(|node| node.link.written()).max().unwrap_or(0)
}
