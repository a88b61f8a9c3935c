//! What events and replication cost a bucket's writers.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use anabranch_engine::Status;
use anyhow::{Result, ensure};
use bytes::Bytes;
use http_body_util::{BodyExt, Empty};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use crate::client::{Load, Object, Request};
use crate::report::{figure, head, median, row};
use crate::rig::{ACCESS_KEY, Anabranch, Cluster, SECRET_KEY, free_address};

const RUNS: usize = 9;
const WINDOW: Duration = Duration::from_secs(4);
const NOTIFICATION: &str = "<NotificationConfiguration><QueueConfiguration><Queue>arn:aws:sqs:::hook</Queue>\
    <Event>s3:ObjectCreated:*</Event></QueueConfiguration></NotificationConfiguration>";
const REPLICATION: &str = "<ReplicationConfiguration><Role>site</Role><Rule><Status>Enabled</Status><Filter/>\
    <Destination><Bucket>arn:aws:s3:::bench</Bucket></Destination></Rule></ReplicationConfiguration>";

#[derive(clap::Args)]
pub struct Options {
    /// Another build of `anabranch` to measure too, such as one without events
    #[arg(long, value_name = "PATH")]
    beside: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq)]
enum Case {
    Plain,
    OtherBuild,
    NoRule,
    Webhook,
    DeadWebhook,
    Replicated,
}

const CASES: [(Case, &str); 6] = [
    (Case::Plain, "No target is defined"),
    (Case::OtherBuild, "The other build"),
    (Case::NoRule, "A webhook is defined, and the bucket has no rule"),
    (Case::Webhook, "A rule for a webhook"),
    (Case::DeadWebhook, "A rule for a webhook that is away"),
    (Case::Replicated, "Replicated to a second pool"),
];

pub async fn run(options: Options) -> Result<()> {
    let cases: Vec<_> =
        CASES.iter().filter(|(case, _)| *case != Case::OtherBuild || options.beside.is_some()).collect();
    let mut results = vec![Vec::new(); cases.len()];
    for _ in 0..RUNS {
        for ((case, _), results) in cases.iter().zip(&mut results) {
            results.push(measure(*case, &options).await?);
        }
    }
    head(
        &format!("PUT 4 KiB over 16 connections, for {WINDOW:?} in a new pool; {RUNS} runs of each"),
        &["Bucket", "A second", "Ratio", "Slowest run", "Fastest run", "Seconds until all has arrived"],
    );
    let base = median(results[0].iter().map(|(rate, _)| *rate));
    for ((_, name), results) in cases.iter().zip(&results) {
        let rates = || results.iter().map(|(rate, _)| *rate);
        let (usual, least, most) =
            (median(rates()), rates().fold(f64::MAX, f64::min), rates().fold(0.0, f64::max));
        let tail = results.iter().map(|(_, tail)| *tail).collect::<Option<Vec<_>>>().map(median);
        let figures = [usual, usual / base, least, most].map(figure);
        row(&[&[name.to_string()], &figures[..], &[tail.map(figure).unwrap_or_default()]].concat());
    }
    Ok(())
}

/// The rate, and how long after the last PUT the target has everything.
async fn measure(case: Case, options: &Options) -> Result<(f64, Option<f64>)> {
    let pool =
        |config, binary| Anabranch { links: vec![None; 3], config, binary, ..Anabranch::default() }.start();
    let (address, taken, mut receiver) = (free_address()?, Arc::new(AtomicUsize::new(0)), JoinSet::new());
    if case != Case::DeadWebhook {
        receiver.spawn(receive(address, taken.clone()));
    }
    let site = if case == Case::Replicated { Some(pool(String::new(), None).await?) } else { None };
    let config = match &site {
        Some(site) => format!(
            "[[sites]]\nname = 'site'\nurl = 'http://127.0.0.1:{}'\n\
             access_key = '{ACCESS_KEY}'\nsecret_key = '{SECRET_KEY}'",
            site.rig.endpoint.port()
        ),
        None if matches!(case, Case::Plain | Case::OtherBuild) => String::new(),
        None => format!("[[webhooks]]\nname = 'hook'\nurl = 'http://{address}'\nsecret = '{SECRET_KEY}'"),
    };
    let Cluster { rig, admin, .. } =
        &pool(config, options.beside.clone().filter(|_| case == Case::OtherBuild)).await?;
    let mut connection = rig.endpoint.connection();
    if let Some(site) = &site {
        site.rig.endpoint.connection().enable_versioning().await?;
        connection.enable_versioning().await?;
        connection.configure("replication=", REPLICATION.into()).await?;
    } else if matches!(case, Case::Webhook | Case::DeadWebhook) {
        connection.configure("notification=", NOTIFICATION.into()).await?;
    }
    let put = |index| Some(Request::Put(Object::new(format!("key{index}"), 4 << 10)));
    let samples = Load::start(&rig.endpoint, 16, WINDOW, put).finish().await.flawless()?;
    let (rate, count, ended) = (samples.requests_a_second(), samples.0.len(), Instant::now());
    if !matches!(case, Case::Webhook | Case::Replicated) {
        return Ok((rate, None));
    }
    let is_done = |Status { delivery, .. }: &Status| {
        delivery.webhooks.iter().all(|it| it.backlog == 0)
            && delivery.replication.iter().all(|it| it.backlog == 0)
    };
    admin.await_status(is_done).await?;
    let arrived = match &site {
        Some(site) => site.admin.get::<Status>("/status").await?.objects as usize,
        None => taken.load(Ordering::Relaxed),
    };
    ensure!(arrived >= count, "{arrived} of {count} have arrived");
    Ok((rate, Some(ended.elapsed().as_secs_f64())))
}

/// Counts the calls, and takes them all.
async fn receive(address: SocketAddr, taken: Arc<AtomicUsize>) -> Result<()> {
    let (listener, mut connections) = (TcpListener::bind(address).await?, JoinSet::new());
    loop {
        let (stream, taken) = (listener.accept().await?.0, taken.clone());
        let answer = move |request: http::Request<Incoming>| {
            let taken = taken.clone();
            async move {
                taken.fetch_add(request.into_body().collect().await.is_ok().into(), Ordering::Relaxed);
                Ok::<_, Infallible>(http::Response::new(Empty::<Bytes>::new()))
            }
        };
        connections.spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service_fn(answer)));
    }
}
