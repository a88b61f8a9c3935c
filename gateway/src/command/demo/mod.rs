//! `anabranch demo`: a throwaway cluster to look at.

mod link;
mod traffic;

use std::io::{self, Write};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anabranch_config::{
    Environment, LogFormat, NodeSpec, ProfileSpec, SecretName, SecretSource, Settings, Tuning, parse_address,
};
use anabranch_nodes::{DiskStore, Listener, LocalFilesystem, NodeServer};
use anyhow::Result;
use tokio_util::sync::CancellationToken;

use super::serve::Gateway;
use super::{banner, log, process};

/// Each node's name, capacity in MB, usual rate in MB/s, and added latency in ms.
const NODES: [(&str, u64, f64, u64); 5] = [
    ("ssd", 1_000, 60.0, 0),
    ("nas", 4_000, 30.0, 1),
    ("attic", 4_000, 12.0, 4),
    ("office", 2_000, 20.0, 15),
    ("cabin", 8_000, 6.0, 40),
];

#[derive(clap::Args)]
pub struct Arguments {
    /// The S3 port
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:9000", value_parser = parse_address)]
    listen: SocketAddr,
    /// The console's port
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:9001", value_parser = parse_address)]
    admin_listen: SocketAddr,
}

pub async fn run(Arguments { listen, admin_listen }: Arguments) -> Result<()> {
    log::start(LogFormat::Plain, false)?;
    process::raise_descriptor_limit();
    let stop = process::stop_signal()?;
    let directory = tempfile::Builder::new().prefix("anabranch-demo-").tempdir()?;
    let mut settings = Settings {
        data: directory.path().join("gateway"),
        listen,
        admin_listen,
        tuning: tuning(),
        ..Settings::default()
    };
    // No real cluster's secrets are used, and a master key that counts as supplied raises no warning.
    let (master_key, node_secret) = (SecretName::MasterKey.generate(), SecretName::NodeSecret.generate());
    let supplied = [(SecretName::MasterKey, &master_key), (SecretName::NodeSecret, &node_secret)];
    let environment: Environment =
        supplied.map(|(name, secret)| (name.variable().into(), secret.expose().into())).into();
    let source = SecretSource::new(environment, &settings.data);

    let nodes_stop = CancellationToken::new();
    for (name, megabytes, rate, latency) in NODES {
        let store = DiskStore::new(Arc::new(LocalFilesystem::new(directory.path().join(name))));
        let listener = Listener::bind(([127, 0, 0, 1], 0).into())?;
        let near_end = link::start(listener.address()?, rate * 1e6, Duration::from_millis(latency)).await?;
        tokio::spawn(NodeServer::new(store, node_secret.clone()).serve(listener, nodes_stop.clone()));
        let spec = NodeSpec::at(&format!("http://{near_end}"), directory.path())?;
        settings.nodes.push(NodeSpec { name: name.into(), capacity: Some(megabytes * 1_000_000), ..spec });
    }
    let gateway = Gateway::start(settings, &source).await?;
    banner::print(&gateway.settings, &gateway.secrets, &source)?;
    writeln!(
        io::stdout(),
        "This is a demo: five nodes behind unequal, changing links, with some traffic.\n\
         Open the console, and log in with the admin token. Ctrl-C stops it and deletes its data.\n"
    )?;
    let traffic = traffic::run(gateway.engine.clone(), gateway.settings.clone());
    tokio::spawn(stop.clone().run_until_cancelled_owned(async {
        if let Err(error) = traffic.await {
            tracing::warn!(%error, "the demo's traffic has stopped");
        }
    }));
    gateway.serve(stop).await?;
    nodes_stop.cancel();
    Ok(directory.close()?)
}

/// Short periods, so that there is something to see within a minute.
fn tuning() -> Tuning {
    // Only the default profile: a higher one would steer the visitor's reads away from the fastest node.
    let standard = ProfileSpec {
        name: "standard".into(),
        priority: 0,
        read_rate: Some(10_000_000),
        write_rate: None,
        read_latency: Some(Duration::from_millis(100)),
        write_latency: None,
        alert_limit: 2,
    };
    Tuning {
        grace_period: Duration::from_secs(20),
        forecast_period: Duration::from_secs(30),
        rebalance_period: Duration::from_secs(10),
        profiles: vec![standard],
        allow_shared_disks: true,
        ..Tuning::default()
    }
}
