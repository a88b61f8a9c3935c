//! Closed-loop load: each connection sends its next request when the last is answered.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use futures::future::BoxFuture;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};

use super::{Connection, Endpoint, Object};

const PART_SIZE: u64 = 8 << 20;
/// A request that is still unanswered this long after the load has ended counts as failed.
const PATIENCE: Duration = Duration::from_secs(30);

pub enum Request {
    /// A baseline's read, straight from the nodes. It gives the bytes read.
    Direct(BoxFuture<'static, Result<u64>>),
    Put(Object),
    PutInParts(Object),
    Get(Object),
    Delete(Object),
    /// One page, which must have this many keys.
    List {
        prefix: String,
        keys: usize,
    },
}

/// A load that is running.
pub struct Load {
    workers: JoinSet<Vec<Sample>>,
}

#[derive(Clone, Debug)]
pub struct Sample {
    /// Since the start of the load.
    pub ended: Duration,
    pub took: Duration,
    /// Of a GET.
    pub first_byte: Duration,
    pub bytes: u64,
    pub error: Option<String>,
}

pub struct Samples(pub Vec<Sample>);

impl Load {
    /// Sends `request(0)`, `request(1)` and so on, until one is `None` or `duration` is over.
    pub fn start(
        endpoint: &Endpoint,
        connections: usize,
        duration: Duration,
        request: impl Fn(usize) -> Option<Request> + Send + Sync + 'static,
    ) -> Self {
        let (shared, start) = (Arc::new((request, AtomicUsize::new(0))), Instant::now());
        let mut workers = JoinSet::new();
        for _ in 0..connections {
            let (shared, mut connection) = (shared.clone(), endpoint.connection());
            workers.spawn(async move {
                let mut samples = Vec::new();
                while start.elapsed() < duration
                    && let Some(request) = shared.0(shared.1.fetch_add(1, Ordering::Relaxed))
                {
                    let began = Instant::now();
                    let outcome =
                        timeout_at(start + duration + PATIENCE, send(&mut connection, request)).await;
                    let ((bytes, first_byte), error) = match outcome.unwrap_or_else(|late| Err(late.into())) {
                        Ok(done) => (done, None),
                        Err(error) => (Default::default(), Some(format!("{error:#}"))),
                    };
                    samples.push(Sample {
                        ended: start.elapsed(),
                        took: began.elapsed(),
                        first_byte,
                        bytes,
                        error,
                    });
                }
                samples
            });
        }
        Self { workers }
    }

    /// Sends one request for each object, all of which must succeed.
    pub async fn each(
        endpoint: &Endpoint,
        connections: usize,
        objects: &[Object],
        request: fn(Object) -> Request,
    ) -> Result<Samples> {
        let objects = objects.to_vec();
        let request = move |index| objects.get(index).cloned().map(request);
        Self::start(endpoint, connections, Duration::from_secs(3_600), request).finish().await.flawless()
    }

    /// Reads `objects` in turn, over and over.
    pub fn reading(endpoint: &Endpoint, connections: usize, duration: Duration, objects: &[Object]) -> Self {
        let objects = objects.to_vec();
        Self::start(endpoint, connections, duration, move |index| {
            Some(Request::Get(objects[index % objects.len()].clone()))
        })
    }

    pub async fn finish(self) -> Samples {
        Samples(self.workers.join_all().await.into_iter().flatten().collect())
    }
}

impl Samples {
    /// Fails if any request did.
    pub fn flawless(self) -> Result<Self> {
        if let Some(error) = self.0.iter().find_map(|sample| sample.error.as_ref()) {
            bail!("{} of {} requests failed; one with {error}", self.failures(), self.0.len());
        }
        Ok(self)
    }

    /// Of the requests that ended within a range of seconds since the start.
    pub fn megabytes_a_second_within(&self, seconds: std::ops::Range<f64>) -> f64 {
        let within = self.0.iter().filter(|sample| seconds.contains(&sample.ended.as_secs_f64()));
        within.map(|sample| sample.bytes).sum::<u64>() as f64 / 1e6 / (seconds.end - seconds.start)
    }

    pub fn failures(&self) -> usize {
        self.0.iter().filter(|sample| sample.error.is_some()).count()
    }

    pub fn bytes(&self) -> u64 {
        self.0.iter().map(|sample| sample.bytes).sum()
    }

    /// Seconds until the last answer.
    pub fn seconds(&self) -> f64 {
        self.0.iter().map(|sample| sample.ended).max().unwrap_or_default().as_secs_f64()
    }

    pub fn megabytes_a_second(&self) -> f64 {
        self.bytes() as f64 / 1e6 / self.seconds()
    }

    pub fn requests_a_second(&self) -> f64 {
        self.0.len() as f64 / self.seconds()
    }

    pub fn slowest_ms(&self) -> f64 {
        self.0.iter().map(|sample| sample.took).max().unwrap_or_default().as_secs_f64() * 1e3
    }
}

/// Gives the bytes of content moved, and the time to the first byte of a GET.
async fn send(connection: &mut Connection, request: Request) -> Result<(u64, Duration)> {
    let bytes = match request {
        Request::Direct(read) => read.await?,
        Request::Get(object) => return Ok((object.size, connection.get(&object).await?)),
        Request::Put(object) => connection.put(&object).await.map(|()| object.size)?,
        Request::PutInParts(object) => {
            connection.put_in_parts(&object, PART_SIZE).await.map(|()| object.size)?
        }
        Request::Delete(object) => connection.delete(&object).await.map(|()| 0)?,
        Request::List { prefix, keys } => {
            let listed = connection.list(&prefix).await?;
            ensure!(listed == keys, "{listed} keys were listed, not {keys}");
            0
        }
    };
    Ok((bytes, Duration::ZERO))
}
