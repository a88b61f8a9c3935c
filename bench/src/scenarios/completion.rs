//! Completing an upload of very many parts, on a database that is not on the same machine, beside other writers.

use std::net::ToSocketAddrs;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use http::Uri;

use crate::client::{Load, Object, Request, Samples};
use crate::report::{figure, head, median, row};
use crate::rig::{Anabranch, Database, Link, Shape, free_address};

const PARTS: u64 = 10_000;
const LATENCY: Duration = Duration::from_millis(1);
/// The other writers run for this long, alone and then with the completion half a second in.
const WINDOW: Duration = Duration::from_secs(4);

#[derive(clap::Args)]
pub struct Options {
    /// A PostgreSQL server on loopback, which is left with a database `anabranch_completion`
    #[arg(long, env = "ANABRANCH_BENCH_POSTGRES", value_name = "URL", hide_env_values = true)]
    postgres: String,
}

pub async fn run(Options { postgres }: Options) -> Result<()> {
    let postgres = Database::beside(&postgres, "anabranch_completion").await?;
    let url: Uri = postgres.parse()?;
    let server = format!("{}:{}", url.host().context("the URL has no host")?, url.port_u16().unwrap_or(5432));
    let (mut link, near) = (Link::new(Shape::UNSHAPED), free_address()?);
    link.forward(near, server.to_socket_addrs()?.next().context("the host has no address")?)?;
    let catalog = Some(postgres.replacen(&server, &near.to_string(), 1));
    let distant = Database::postgres(catalog.as_deref().unwrap_or_default()).await?;
    let rig = Anabranch { links: vec![None; 3], catalog, ..Anabranch::default() }.start().await?.rig;
    let (part, database) = (Object::new("part", 5 << 20), Database::postgres(&postgres).await?);
    rig.endpoint.connection().put(&part).await?;
    link.reshape(Shape { latency: LATENCY, ..Shape::UNSHAPED });

    let added = figure(round_trip_ms(&distant).await? - round_trip_ms(&database).await?);
    head(
        &format!(
            "{PARTS} parts, with {added} ms added to each round trip to PostgreSQL; the others' \
             times are in ms"
        ),
        &["Four other writers", "Completion, s", "Their median", "Alone", "Their slowest", "Alone"],
    );
    for (name, size) in [("PUT 4 KiB", 4 << 10), ("PUT 64 KiB", 64 << 10)] {
        let key = format!("{size}/whole");
        let upload = rig.endpoint.connection().begin_upload(&key).await?;
        let etag = rig.endpoint.copying(&part.key).connection().copy_part(&key, &upload, 1).await?;
        repeat_first_part(&database).await?;

        // Their keys are the completion's neighbours.
        let others = |turn: &'static str| {
            let put = move |index| Some(Request::Put(Object::new(format!("{size}/who{turn}{index}"), size)));
            Load::start(&rig.endpoint, 4, WINDOW, put)
        };
        let (alone, began, beside) = (others("a").finish().await.flawless()?, Instant::now(), others("b"));
        tokio::time::sleep(WINDOW / 8).await;
        let from = began.elapsed();
        rig.endpoint.connection().complete(&key, &upload, &vec![etag; PARTS as usize]).await?;
        let (until, mut beside) = (began.elapsed(), beside.finish().await.flawless()?);
        ensure!(until < WINDOW, "the completion took {:?}, and outlasted the other writers", until - from);
        beside.0.retain(|sample| sample.ended > from && sample.ended - sample.took < until);
        let usual = |all: &Samples| median(all.0.iter().map(|sample| sample.took.as_secs_f64() * 1e3));
        let figures = [
            (until - from).as_secs_f64(),
            usual(&beside),
            usual(&alone),
            beside.slowest_ms(),
            alone.slowest_ms(),
        ];
        row(&[&[name.into()], &figures.map(figure)[..]].concat());
    }
    Ok(())
}

async fn round_trip_ms(database: &Database) -> Result<f64> {
    let mut times = Vec::new();
    for _ in 0..200 {
        let began = Instant::now();
        database.number("SELECT 1").await?;
        times.push(began.elapsed().as_secs_f64() * 1e3);
    }
    Ok(median(times))
}

/// Gives the one open upload the rows that copying its part again and again would, without hashing 50 GB.
async fn repeat_first_part(database: &Database) -> Result<()> {
    let upload = database.number("SELECT id FROM uploads").await?;
    let first = format!("(SELECT content FROM parts WHERE upload = {upload} AND number = 1)");
    let statements = [
        format!(
            "INSERT INTO parts SELECT upload, n, start, size, etag, checksum, modified, nextval('ids') FROM numbers, \
             parts WHERE upload = {upload}"
        ),
        format!(
            "INSERT INTO extents SELECT p.content, stop, length, block, skip FROM parts p, extents e WHERE p.upload = \
             {upload} AND p.number > 1 AND e.content = {first}"
        ),
        format!(
            "UPDATE blocks SET refs = refs + {PARTS} - 1 WHERE id IN (SELECT block FROM extents \
             WHERE content = {first})"
        ),
    ];
    database.run_for(2..PARTS + 1, &statements).await?;
    database.settle().await
}
