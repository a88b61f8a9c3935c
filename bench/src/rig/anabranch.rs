//! Starts an Anabranch gateway and its node processes.

use std::fmt::Write;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use super::process::{free_address, isolated};
use super::{ACCESS_KEY, Link, Node, Process, Rig, SECRET_KEY, Shape, local_endpoint, scratch};

const NODE_SECRET: &str = "node-secret-of-the-benchmarks";
const ADMIN_TOKEN: &str = "admin-token-of-the-benchmarks";

/// A cluster to start.
#[derive(Clone, Default)]
pub struct Anabranch {
    /// One for each node. `None` puts no proxy in between.
    pub links: Vec<Option<Shape>>,
    /// The top of the gateway's configuration file.
    pub config: String,
}

impl Anabranch {
    pub fn behind(links: impl IntoIterator<Item = Shape>) -> Self {
        Self { links: links.into_iter().map(Some).collect(), ..Self::default() }
    }

    pub async fn start(self) -> Result<Rig> {
        let dir = scratch()?;
        let (mut config, mut nodes) = (self.config, Vec::new());
        for (index, &shape) in self.links.iter().enumerate() {
            let (node, address) = start_node(dir.path(), index, shape).await?;
            writeln!(config, "\n[[nodes]]\nname = \"node{index}\"\nurl = \"http://{address}\"")?;
            nodes.push(node);
        }
        std::fs::write(dir.path().join("gateway.toml"), config)?;
        let (listen, admin) = (free_address()?, free_address()?);
        let mut serve = isolated(&binary()?, dir.path());
        serve.args(["serve", "--config", "gateway.toml", "--data", "gateway"]);
        serve.args([format!("--listen={listen}"), format!("--admin-listen={admin}")]);
        serve.env("ANABRANCH_ACCESS_KEY", ACCESS_KEY).env("ANABRANCH_SECRET_KEY", SECRET_KEY);
        serve.env("ANABRANCH_NODE_SECRET", NODE_SECRET).env("ANABRANCH_ADMIN_TOKEN", ADMIN_TOKEN);
        let gateway = Process::spawn(&mut serve, dir.path().join("gateway.log"))?;
        Rig { endpoint: local_endpoint(listen.port())?, gateway, nodes, _others: Vec::new(), _dir: dir }
            .ready()
            .await
    }
}

/// Gives the node, and the address at which the gateway is to reach it.
async fn start_node(parent: &Path, index: usize, shape: Option<Shape>) -> Result<(Node, SocketAddr)> {
    let (dir, listen) = (parent.join(format!("node{index}")), free_address()?);
    let mut command = isolated(&binary()?, parent);
    command.args(["node", "--listen", &listen.to_string(), "--dir"]).arg(&dir);
    let process =
        Process::spawn(command.env("ANABRANCH_NODE_SECRET", NODE_SECRET), dir.with_extension("log"))?;
    process.await_listening(listen).await?;
    let (mut link, mut address) = (Link::new(shape.unwrap_or(Shape::UNSHAPED)), listen);
    if shape.is_some() {
        address = free_address()?;
        link.forward(address, listen)?;
    }
    Ok((Node { process, link, dir }, address))
}

fn binary() -> Result<PathBuf> {
    let binary = std::env::current_exe()?.with_file_name("anabranch");
    ensure!(binary.exists(), "{} is missing; run `cargo build --release --workspace`", binary.display());
    Ok(binary)
}
