//! Starts Garage: storage nodes and one gateway node, on loopback, with three replicas and fsync.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::process::{free_address, isolated, output};
use super::{ACCESS_KEY, Link, Node, Process, Rig, SECRET_KEY, Shape, local_endpoint, retry, scratch};

pub async fn garage(binary: &Path, links: &[Option<Shape>]) -> Result<Rig> {
    let dir = scratch()?;
    let ask = async |home: &Path, arguments: &str| {
        retry(&format!("`garage {arguments}`"), async || {
            let mut command = isolated(binary, home);
            command.args(["-c", "garage.toml"]).args(arguments.split(' '));
            output(command).await
        })
        .await
    };
    let (gateway, s3_port) = start_node(binary, dir.path().join("gateway"), None)?;
    let mut nodes = Vec::new();
    for (index, &shape) in links.iter().enumerate() {
        nodes.push(start_node(binary, dir.path().join(format!("node{index}")), shape)?.0);
    }
    for (index, node) in [&gateway].into_iter().chain(&nodes).enumerate() {
        let peer = ask(&node.dir, "node id -q").await?;
        let (id, _) = peer.split_once('@').context("Garage gave no node id")?;
        if index > 0 {
            ask(&gateway.dir, &format!("node connect {}", peer.trim())).await?;
        }
        let role = if index == 0 { "--gateway" } else { "--capacity 100G" };
        ask(&gateway.dir, &format!("layout assign {id} --zone zone{index} {role}")).await?;
    }
    ask(&gateway.dir, "layout apply --version 1").await?;
    ask(&gateway.dir, &format!("key import --yes -n bench {ACCESS_KEY} {SECRET_KEY}")).await?;
    ask(&gateway.dir, "key allow --create-bucket bench").await?;
    let endpoint = local_endpoint(s3_port)?;
    Rig { endpoint, gateway: gateway.process, nodes, _others: Vec::new(), dir }.ready().await
}

/// Gives the node and its S3 port.
fn start_node(binary: &Path, dir: PathBuf, shape: Option<Shape>) -> Result<(Node, u16)> {
    let (rpc, s3) = (free_address()?, free_address()?);
    let (mut link, mut public) = (Link::new(shape.unwrap_or(Shape::UNSHAPED)), rpc);
    if shape.is_some() {
        public = free_address()?;
        link.forward(public, rpc)?;
    }
    let config = format!(
        r#"metadata_dir = "meta"
data_dir = "data"
metadata_fsync = true
data_fsync = true
replication_factor = 3
rpc_bind_addr = "{rpc}"
rpc_public_addr = "{public}"
rpc_secret = "{SECRET_KEY}"

[s3_api]
s3_region = "us-east-1"
api_bind_addr = "{s3}"
"#
    );
    std::fs::create_dir(&dir)?;
    std::fs::write(dir.join("garage.toml"), config)?;
    let mut command = isolated(binary, &dir);
    let process = Process::spawn(command.args(["-c", "garage.toml", "server"]), dir.with_extension("log"))?;
    Ok((Node { process, link, dir }, s3.port()))
}
