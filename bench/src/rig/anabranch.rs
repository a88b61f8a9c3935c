//! Starts an Anabranch gateway and its node processes.

use std::fmt::Write;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use anabranch_config::{NodeSpec, Secret};
use anabranch_nodes::{BlockStore, Connect, Connector, DiskStore, Listener, NodeServer};
use anyhow::{Context, Result, anyhow, ensure};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::admin::{ADMIN_TOKEN, Admin};
use super::process::{free_address, isolated, output};
use super::{ACCESS_KEY, Disk, Drive, Link, Node, Process, Rig, SECRET_KEY, Shape, local_endpoint, scratch};

const NODE_SECRET: &str = "node-secret-of-the-benchmarks";

/// A cluster to start.
#[derive(Clone, Default)]
pub struct Anabranch {
    /// One for each node. `None` puts no proxy in between.
    pub links: Vec<Option<Shape>>,
    /// One for each further node, which has a modelled disk and runs in this process.
    pub drives: Vec<Drive>,
    /// The top of the gateway's configuration file.
    pub config: String,
    /// The capacities of the first nodes, in bytes.
    pub capacities: Vec<u64>,
    /// So many of the last nodes run, but are not in the pool.
    pub outside: usize,
    /// Whether clients reach the gateway by HTTPS. That takes `openssl`, and leaves [`Cluster::admin`] unusable.
    pub tls: bool,
    /// The URL of a PostgreSQL catalog.
    pub catalog: Option<String>,
    /// Another build, for the gateway.
    pub binary: Option<PathBuf>,
}

/// A running Anabranch.
pub struct Cluster {
    pub rig: Rig,
    pub admin: Admin,
    /// Each node's URL, through its link.
    pub urls: Vec<String>,
    pub disks: Vec<Disk>,
    _stops_their_servers: DropGuard,
}

impl Anabranch {
    pub fn behind(links: impl IntoIterator<Item = Shape>) -> Self {
        Self { links: links.into_iter().map(Some).collect(), ..Self::default() }
    }

    pub async fn start(self) -> Result<Cluster> {
        let dir = scratch()?;
        let (mut config, mut nodes, mut urls) = (self.config, Vec::new(), Vec::new());
        config.insert_str(0, "allow_shared_disks = true\n");
        for (index, &shape) in self.links.iter().enumerate() {
            let (node, address) = start_node(dir.path(), index, shape).await?;
            if index < self.links.len() - self.outside {
                writeln!(config, "\n[[nodes]]\nname = \"node{index}\"\nurl = \"http://{address}\"")?;
            }
            if let Some(capacity) = self.capacities.get(index) {
                writeln!(config, "capacity = \"{capacity} B\"")?;
            }
            nodes.push(node);
            urls.push(format!("http://{address}"));
        }
        let (mut disks, stop) = (Vec::new(), CancellationToken::new());
        let _stops_their_servers = stop.clone().drop_guard();
        for (index, drive) in (nodes.len()..).zip(self.drives) {
            let disk = Disk::new(&dir.path().join(format!("node{index}")), drive);
            let (store, address) = (DiskStore::new(Arc::new(disk.clone())), free_address()?);
            let server = NodeServer::new(store, Secret::new(NODE_SECRET));
            tokio::spawn(server.serve(Listener::bind(address)?, stop.clone()));
            writeln!(config, "\n[[nodes]]\nname = \"node{index}\"\nurl = \"http://{address}\"")?;
            disks.push(disk);
            urls.push(format!("http://{address}"));
        }
        let (listen, admin) = (free_address()?, free_address()?);
        let mut endpoint = local_endpoint(listen.port())?;
        if self.tls {
            make_certificate(dir.path()).await?;
            config += "\n[tls]\ncertificate = \"certificate.pem\"\nkey = \"key.pem\"\n";
            endpoint.trust(&dir.path().join("certificate.pem"))?;
        }
        std::fs::write(dir.path().join("gateway.toml"), config)?;
        let mut serve = isolated(&self.binary.map_or_else(binary, Ok)?, dir.path());
        serve.args(["serve", "--config", "gateway.toml", "--data", "gateway"]);
        serve.args([format!("--listen={listen}"), format!("--admin-listen={admin}")]);
        serve.env("ANABRANCH_ACCESS_KEY", ACCESS_KEY).env("ANABRANCH_SECRET_KEY", SECRET_KEY);
        serve.env("ANABRANCH_NODE_SECRET", NODE_SECRET).env("ANABRANCH_ADMIN_TOKEN", ADMIN_TOKEN);
        serve.envs(self.catalog.map(|url| ("ANABRANCH_CATALOG", url)));
        let gateway = Process::spawn(&mut serve, dir.path().join("gateway.log"))?;
        let rig = Rig { endpoint, gateway, nodes, _others: Vec::new(), dir };
        Ok(Cluster { rig: rig.ready().await?, admin: Admin(admin), urls, disks, _stops_their_servers })
    }
}

impl Cluster {
    /// Waits until the modelled disks have written the copies that lag, and empties their caches.
    pub async fn cool_disks(&self) -> Result<()> {
        let are_idle = async || {
            ensure!(
                self.disks.iter().all(|disk| disk.idle_for() > Duration::from_millis(150)),
                "they are busy"
            );
            Ok(())
        };
        super::retry("the disks to rest", are_idle).await?;
        self.disks.iter().for_each(Disk::cool);
        Ok(())
    }

    /// Starts a node that has been killed, and that has no link, at its old address.
    pub async fn restart_node(&mut self, index: usize) -> Result<()> {
        let listen = self.urls[index].trim_start_matches("http://").parse()?;
        self.rig.nodes[index].process = serve_node(&self.rig.nodes[index].dir, listen).await?;
        Ok(())
    }

    pub fn catalog_file(&self) -> PathBuf {
        self.rig.dir.path().join("gateway/catalog.db")
    }

    /// Restores into a new directory, and returns what the command prints.
    pub async fn restore(&self, flags: &[&str]) -> Result<String> {
        let mut restore = isolated(&binary()?, self.rig.dir.path());
        let data = tempfile::tempdir_in(self.rig.dir.path())?.keep();
        restore.args(["restore", "--config", "gateway.toml", "--data"]).arg(data).args(flags);
        restore.env("ANABRANCH_NODE_SECRET", NODE_SECRET);
        output(restore).await
    }

    /// The gateway's own client for each node, over the same links.
    pub async fn stores(&self) -> Result<Vec<Arc<dyn BlockStore>>> {
        let (connector, mut stores) = (Connector::new(Secret::new(NODE_SECRET)), Vec::new());
        for url in &self.urls {
            let spec = NodeSpec::at(url, Path::new(".")).map_err(|invalid| anyhow!("{invalid}"))?;
            stores.push(connector.connect(&spec, None).await?);
        }
        Ok(stores)
    }
}

/// Gives the node, and the address at which the gateway is to reach it.
pub async fn start_node(parent: &Path, index: usize, shape: Option<Shape>) -> Result<(Node, SocketAddr)> {
    let (dir, listen) = (parent.join(format!("node{index}")), free_address()?);
    let process = serve_node(&dir, listen).await?;
    let (mut link, mut address) = (Link::new(shape.unwrap_or(Shape::UNSHAPED)), listen);
    if shape.is_some() {
        address = free_address()?;
        link.forward(address, listen)?;
    }
    Ok((Node { process, link, dir }, address))
}

async fn serve_node(dir: &Path, listen: SocketAddr) -> Result<Process> {
    let mut command = isolated(&binary()?, dir.parent().unwrap_or(dir));
    command.args(["node", "--listen", &listen.to_string(), "--dir"]).arg(dir);
    let process =
        Process::spawn(command.env("ANABRANCH_NODE_SECRET", NODE_SECRET), dir.with_extension("log"))?;
    process.await_listening(listen).await?;
    Ok(process)
}

async fn make_certificate(dir: &Path) -> Result<()> {
    let mut openssl = Command::new("openssl");
    openssl.current_dir(dir).args(["req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=bench"]);
    openssl.args(["-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=critical,CA:FALSE"]);
    openssl.args(["-keyout", "key.pem", "-out", "certificate.pem"]);
    output(openssl).await.map(drop).context("openssl could not make a certificate")
}

fn binary() -> Result<PathBuf> {
    let binary = std::env::current_exe()?.with_file_name("anabranch");
    ensure!(binary.exists(), "{} is missing; run `cargo build --release --workspace`", binary.display());
    Ok(binary)
}
