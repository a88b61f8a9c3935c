//! A storage system under test: its processes, their directory, and the links to its nodes.

mod admin;
mod anabranch;
mod database;
mod disk;
mod garage;
mod link;
mod process;
mod seaweed;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tempfile::TempDir;

use crate::client::Endpoint;
pub use anabranch::{Anabranch, Cluster, start_node};
pub use database::Database;
pub use disk::{Disk, Drive};
pub use garage::garage;
pub use link::{Link, Shape};
pub use process::{Process, free_address, isolated, output};
pub use seaweed::seaweed;

/// In the form that Garage demands of an imported key.
pub const ACCESS_KEY: &str = "GK0123456789abcdef01234567";
pub const SECRET_KEY: &str = "0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef";

/// A running system with an empty bucket. Dropping it stops the processes and deletes their data.
pub struct Rig {
    pub endpoint: Endpoint,
    pub gateway: Process,
    pub nodes: Vec<Node>,
    _others: Vec<Process>,
    dir: TempDir,
}

pub struct Node {
    pub process: Process,
    /// Carries nothing if the node was started without a shape: the gateway then reaches it directly.
    pub link: Link,
    pub dir: PathBuf,
}

impl Rig {
    /// Waits until the nodes hold `bytes` between them.
    pub async fn await_stored(&self, bytes: u64) -> Result<()> {
        let stored = || self.nodes.iter().map(Node::stored).sum::<u64>();
        retry("all copies to be written", async || {
            let stored = tokio::task::block_in_place(stored);
            anyhow::ensure!(stored >= bytes, "the nodes hold {stored} of {bytes} bytes");
            Ok(())
        })
        .await
    }

    /// Bytes that each node's link has carried from it.
    pub fn read(&self) -> Vec<u64> {
        self.nodes.iter().map(|node| node.link.read()).collect()
    }

    pub fn reshape(&self, shapes: impl IntoIterator<Item = Shape>) {
        self.nodes.iter().zip(shapes).for_each(|(node, shape)| node.link.reshape(shape));
    }

    /// Stops the processes, and leaves it to the caller when their data is deleted.
    pub fn stop(self) -> TempDir {
        self.dir
    }

    /// Waits until the system takes a write.
    async fn ready(self) -> Result<Self> {
        retry("the first write", async || {
            let mut connection = self.endpoint.connection();
            connection.create_bucket().await?;
            connection.put(&crate::client::Object::new("ready", 8 << 10)).await
        })
        .await
        .with_context(|| format!("the gateway's log ends:\n{}", self.gateway.log_tail()))?;
        Ok(self)
    }
}

impl Node {
    /// The bytes in its directory.
    pub fn stored(&self) -> u64 {
        bytes_under(&self.dir)
    }
}

fn bytes_under(dir: &Path) -> u64 {
    let size = |entry: std::fs::DirEntry| match entry.metadata() {
        Ok(found) if found.is_dir() => bytes_under(&entry.path()),
        found => found.map_or(0, |file| file.len()),
    };
    std::fs::read_dir(dir).into_iter().flatten().flatten().map(size).sum()
}

async fn retry<T>(what: &str, mut attempt: impl AsyncFnMut() -> Result<T>) -> Result<T> {
    let deadline = Instant::now() + Duration::from_secs(60);
    loop {
        match attempt().await {
            Err(_) if Instant::now() < deadline => tokio::time::sleep(Duration::from_millis(50)).await,
            outcome => return outcome.with_context(|| format!("gave up waiting for {what}")),
        }
    }
}

pub fn scratch() -> Result<TempDir> {
    tempfile::Builder::new()
        .prefix("anabranch-bench-")
        .tempdir()
        .context("cannot make a directory under TMPDIR")
}

fn local_endpoint(port: u16) -> Result<Endpoint> {
    Endpoint::new(&format!("http://127.0.0.1:{port}"), "us-east-1", "bench", ACCESS_KEY, SECRET_KEY)
}
