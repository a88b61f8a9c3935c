//! Completing an upload of very many parts, on a database that is not on the same machine, beside other writers.

use std::net::ToSocketAddrs;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use futures::{StreamExt, TryStreamExt, stream};
use http::Uri;

use crate::client::{Load, Object, Request, Samples};
use crate::report::{figure, head, median, row};
use crate::rig::{Anabranch, Link, Shape, free_address};

const PARTS: u32 = 10_000;
const CONNECTIONS: u32 = 16;
const LATENCY: Duration = Duration::from_millis(1);
/// The other writers run for this long, alone and then with the completion one second in.
const WINDOW: Duration = Duration::from_secs(4);

#[derive(clap::Args)]
pub struct Options {
    /// An empty PostgreSQL database on loopback, which is left with a catalog in it
    #[arg(long, env = "ANABRANCH_BENCH_POSTGRES", value_name = "URL", hide_env_values = true)]
    postgres: String,
}

pub async fn run(Options { postgres }: Options) -> Result<()> {
    let url: Uri = postgres.parse()?;
    let server = format!("{}:{}", url.host().context("the URL has no host")?, url.port_u16().unwrap_or(5432));
    let (mut link, near) = (Link::new(Shape::UNSHAPED), free_address()?);
    link.forward(near, server.to_socket_addrs()?.next().context("the host has no address")?)?;
    let catalog = Some(postgres.replacen(&server, &near.to_string(), 1));
    let rig = Anabranch { links: vec![None; 3], catalog, ..Anabranch::default() }.start().await?.rig;
    let part = Object::new("part", 5 << 20);
    rig.endpoint.connection().put(&part).await?;

    head(
        &format!(
            "{PARTS} parts, with {LATENCY:?} added to each round trip to PostgreSQL; the others' times are in ms"
        ),
        &["Four other writers", "Completion, s", "Their median", "Their slowest", "Their slowest without it"],
    );
    let (name, size) = ("PUT 4 KiB", 4 << 10);
    let key = format!("{size}/whole");
    let upload = rig.endpoint.connection().begin_upload(&key).await?;
    let copy_some = async |first: u32| {
        let (mut connection, mut etags) = (rig.endpoint.copying(&part.key).connection(), Vec::new());
        for number in first..first + PARTS / CONNECTIONS {
            etags.push(connection.copy_part(&key, &upload, number).await?);
        }
        anyhow::Ok(etags)
    };
    let firsts = stream::iter((1..=PARTS).step_by((PARTS / CONNECTIONS) as usize));
    let etags: Vec<String> = firsts.map(copy_some).buffered(CONNECTIONS as usize).try_concat().await?;

    link.reshape(Shape { latency: LATENCY, ..Shape::UNSHAPED });
    // Their keys are the completion's neighbours.
    let others = |turn: &'static str| {
        let put = move |index| Some(Request::Put(Object::new(format!("{size}/who{turn}{index}"), size)));
        Load::start(&rig.endpoint, 4, WINDOW, put)
    };
    let (alone, beside) = (others("a").finish().await.flawless()?, others("b"));
    tokio::time::sleep(Duration::from_secs(1)).await;
    let started = Instant::now();
    rig.endpoint.connection().complete(&key, &upload, &etags).await?;
    let (took, beside) = (started.elapsed().as_secs_f64(), beside.finish().await.flawless()?);
    let usual = |all: &Samples| median(all.0.iter().map(|sample| sample.took.as_secs_f64() * 1e3));
    let figures = [took, usual(&beside), beside.slowest_ms(), alone.slowest_ms()].map(figure);
    row(&[&[name.into()], &figures[..]].concat());
    Ok(())
}
