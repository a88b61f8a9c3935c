//! Starts SeaweedFS: a master, volume servers and a filer with its S3 gateway, on loopback, without telemetry,
//! with three replicas and fsync.

use std::net::{SocketAddr, TcpListener};
use std::path::Path;

use anyhow::{Result, bail, ensure};

use super::process::{free_address, isolated, output};
use super::{ACCESS_KEY, Link, Node, Process, Rig, SECRET_KEY, Shape, local_endpoint, retry, scratch};

/// A volume server is reached at the address that it announces. So behind a link it binds this address, and
/// the link takes the same ports on the announced one.
const BEHIND_LINK: [u8; 4] = [127, 0, 0, 2];

pub async fn seaweed(weed: &Path, links: &[Option<Shape>]) -> Result<Rig> {
    let dir = scratch()?;
    let server = |role: &str| -> Result<_> {
        let (http, grpc) = free_pair()?;
        let mut command = isolated(weed, dir.path());
        command.args(["-logtostderr=true", role, "-ip=127.0.0.1"]);
        command.args([format!("-port={}", http.port()), format!("-port.grpc={}", grpc.port())]);
        Ok((command, http, grpc))
    };

    let (mut command, http, grpc) = server("master")?;
    command.args(["-telemetry=false", "-defaultReplication=002", "-peers=none", "-mdir=."]);
    let master = Process::spawn(&mut command, dir.path().join("master.log"))?;
    master.await_listening(grpc).await?;
    let master_flag = format!("-master={http}.{}", grpc.port());

    let mut nodes = Vec::new();
    for (index, shape) in links.iter().enumerate() {
        let data = dir.path().join(format!("node{index}"));
        std::fs::create_dir(&data)?;
        let (mut command, http, grpc) = server("volume")?;
        command.args([&master_flag, "-max=32", "-dir"]).arg(&data);
        let mut link = Link::new(shape.unwrap_or(Shape::UNSHAPED));
        if shape.is_some() {
            command.arg(format!("-ip.bind={}", std::net::Ipv4Addr::from(BEHIND_LINK)));
            for address in [http, grpc] {
                link.forward(address, SocketAddr::from((BEHIND_LINK, address.port())))?;
            }
        }
        nodes.push(Node {
            process: Process::spawn(&mut command, data.with_extension("log"))?,
            link,
            dir: data,
        });
    }

    let identities = serde_json::json!({"identities": [{
        "name": "bench",
        "credentials": [{"accessKey": ACCESS_KEY, "secretKey": SECRET_KEY}],
        "actions": ["Admin", "Read", "Write", "List"],
    }]});
    std::fs::write(dir.path().join("s3.json"), identities.to_string())?;
    let (mut command, http, grpc) = server("filer")?;
    let s3 = free_address()?;
    command.args([&master_flag, "-s3", "-s3.config=s3.json", "-s3.ip.bind=127.0.0.1"]);
    command.args(["-s3.port.iceberg=0", "-s3.port.lance=0"]);
    command.args([format!("-s3.port={}", s3.port()), format!("-s3.port.grpc={}", free_address()?.port())]);
    command.arg(format!("-localSocket={}", dir.path().join("filer.sock").display()));
    command.arg(format!("-s3.localSocket={}", dir.path().join("s3.sock").display()));
    let gateway = Process::spawn(&mut command, dir.path().join("filer.log"))?;
    gateway.await_listening(s3).await?;

    let script = dir.path().join("fsync.txt");
    std::fs::write(&script, "fs.configure -locationPrefix=/buckets/ -fsync -apply\n")?;
    retry("SeaweedFS to turn on fsync", async || {
        let mut shell = isolated(weed, dir.path());
        shell.args(["shell", &master_flag, &format!("-filer={http}.{}", grpc.port())]);
        shell.stdin(std::fs::File::open(&script)?);
        let answer = output(shell).await?;
        ensure!(answer.replace(' ', "").contains("\"fsync\":true"), "it answered {answer}");
        Ok(())
    })
    .await?;
    Rig { endpoint: local_endpoint(s3.port())?, gateway, nodes, _others: vec![master], dir }.ready().await
}

/// An HTTP address and its gRPC address. The S3 gateway finds its filer only if the two are 10,000 apart.
fn free_pair() -> Result<(SocketAddr, SocketAddr)> {
    for _ in 0..100 {
        let free = free_address()?;
        let other = if free.port() < 20_000 { free.port() + 10_000 } else { free.port() - 10_000 };
        let other = SocketAddr::new(free.ip(), other);
        if TcpListener::bind(other).is_ok() {
            return Ok((free.min(other), free.max(other)));
        }
    }
    bail!("no pair of ports is free")
}
