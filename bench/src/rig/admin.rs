//! A client of the gateway's admin API.

use std::net::SocketAddr;
use std::time::Duration;

use anabranch_engine::Status;
use anyhow::{Result, ensure};
use bytes::Bytes;
use http::Method;
use http_body_util::{BodyExt, Full};
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep};

pub(super) const ADMIN_TOKEN: &str = "admin-token-of-the-benchmarks";
/// Longer than any pause in coding, where blocks cool and snapshots are taken within a second.
const SETTLED: Duration = Duration::from_secs(7);
const PATIENCE: Duration = Duration::from_secs(120);

/// Paths are under `/api/v1`.
pub struct Admin(pub(super) SocketAddr);

impl Admin {
    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        Ok(serde_json::from_slice(&self.send(Method::GET, path, String::new()).await?)?)
    }

    pub async fn post(&self, path: &str, body: serde_json::Value) -> Result<()> {
        self.send(Method::POST, path, body.to_string()).await.map(drop)
    }

    pub async fn scrape(&self) -> Result<()> {
        self.send_to(Method::GET, "/metrics", String::new()).await.map(drop)
    }

    /// Asks for the status until it is as wanted.
    pub async fn await_status(&self, holds: impl Fn(&Status) -> bool) -> Result<Status> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let status = self.get("/status").await?;
            if holds(&status) {
                return Ok(status);
            }
            ensure!(Instant::now() < deadline, "gave up waiting; the status is: {}", status.summary);
            sleep(Duration::from_millis(100)).await;
        }
    }

    /// The bytes that rebalancing has copied since the gateway started.
    pub async fn rebalanced_bytes(&self) -> Result<u64> {
        Ok(self.get::<Status>("/status").await?.activity.rebalanced_bytes)
    }

    /// Waits until the bytes on the nodes have stopped changing, and returns them.
    pub async fn await_coding(&self) -> Result<u64> {
        let (mut last, mut since) = (None, Instant::now());
        loop {
            let status: Status = self.get("/status").await?;
            let pool: anabranch_engine::PoolReport = self.get("/nodes").await?;
            let stored = pool.nodes.iter().map(|node| node.stored_bytes).sum();
            if last.replace((stored, status.activity.coded_bytes)) != last {
                since = Instant::now();
            } else if since.elapsed() >= SETTLED {
                return Ok(stored);
            }
            sleep(Duration::from_millis(250)).await;
        }
    }

    pub async fn await_repairs(&self) -> Result<()> {
        super::retry("repairs to end", async || {
            let queued = self.get::<Status>("/status").await?.repairs_queued;
            ensure!(queued == 0, "{queued} are queued");
            Ok(())
        })
        .await
    }

    async fn send(&self, method: Method, path: &str, body: String) -> Result<Bytes> {
        self.send_to(method, &format!("/api/v1{path}"), body).await
    }

    async fn send_to(&self, method: Method, path: &str, body: String) -> Result<Bytes> {
        let request = http::Request::builder()
            .method(method)
            .uri(format!("http://{}{path}", self.0))
            .header("authorization", format!("Bearer {ADMIN_TOKEN}"))
            .header("content-type", "application/json")
            .body(Full::<Bytes>::from(body))?;
        let (head, body) =
            Client::builder(TokioExecutor::new()).build_http().request(request).await?.into_parts();
        let body = body.collect().await?.to_bytes();
        ensure!(
            head.status.is_success(),
            "{path} answered {}: {}",
            head.status,
            String::from_utf8_lossy(&body)
        );
        Ok(body)
    }
}
