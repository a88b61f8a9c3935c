//! Commands about nodes.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anabranch_config::{NodeSpec, Secret, parse_size, read_text};
use anabranch_engine::{HistoryPoint, NodeReport, PoolReport};
use anyhow::{Context, Result, bail};
use http::Method;

use super::terminal::{headway, known, millis, moment, progress, rate, size, table};
use super::{Api, Terminal};
use anabranch_admin::nodes::NewNode;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show each node's health, space, speed and goodness
    List,
    /// Show a node's speed and load over time
    History { name: String },
    /// Add a node to the pool: an empty one, or one of its own that an old catalog does not know
    Add {
        /// A directory of the gateway's machine, a node server or a cloud bucket
        #[arg(value_name = "PATH_OR_URL")]
        location: String,
        /// [default: made from the location]
        #[arg(long)]
        name: Option<String>,
        /// Replicas are spread over zones [default: its own]
        #[arg(long)]
        zone: Option<String>,
        /// The storage class that it holds [default: STANDARD]
        #[arg(long)]
        tier: Option<String>,
        /// The most to store there, like "4 TB"
        #[arg(long, value_name = "SIZE", value_parser = parse_size)]
        capacity: Option<u64>,
        /// A cloud bucket's option; KEY_file=FILE reads the value from a file
        #[arg(long = "option", value_name = "KEY=VALUE")]
        options: Vec<String>,
    },
    /// Move every replica off a node
    Drain {
        name: String,
        /// Return only when it is drained
        #[arg(long)]
        wait: bool,
    },
    /// Take a draining or drained node back into use
    Undrain { name: String },
    /// Forget a drained node
    Remove {
        name: String,
        /// Even if its drain cannot end, because some blocks have no readable copy; its files are not touched
        #[arg(long)]
        abandon_unreadable: bool,
    },
    /// Take a wiped or new disk as this node, and rebuild its replicas
    Replace {
        name: String,
        /// Even if the disk holds another cluster's data, which is erased
        #[arg(long)]
        erase: bool,
    },
}

pub async fn run(command: Command, api: &Api, terminal: Terminal) -> Result<()> {
    match command {
        Command::List => terminal.show(&api.get(&["nodes"]).await?, list),
        Command::History { name } => {
            let points: Vec<HistoryPoint> = api.get(&["nodes", &name, "history"]).await?;
            let rows = points.iter().map(|point| {
                let forecast = known(point.forecast_read_rate, rate);
                let [read, write, reading, writing] =
                    [point.read_rate, point.write_rate, point.read_load, point.write_load].map(rate);
                [moment(point.time_ms), read, forecast, write, reading, writing]
            });
            terminal
                .show(&points, |_| table(["TIME", "READ", "FORECAST", "WRITE", "READING", "WRITING"], rows))
        }
        Command::Add { location, name, zone, tier, capacity, options } => {
            let location = NodeSpec::at(&location, Path::new("."))?.location;
            let options = options.iter().map(|pair| option(pair)).collect::<Result<_>>()?;
            let new = NewNode { location, name, zone, tier, capacity_bytes: capacity, options };
            let added: NodeReport = api.post(&["nodes"], new).await?;
            terminal.show(&added, |node| {
                format!("Added node {}, with {} free.", node.name, size(node.free_bytes))
            })
        }
        Command::Drain { name, wait } => {
            () = api.post(&["nodes", &name, "drain"], ()).await?;
            if !wait {
                return terminal.done(format!("Node {name} is draining. Add --wait to follow it."));
            }
            await_drain(api, &name).await?;
            terminal.done(format!("Node {name} is drained, and can be removed."))
        }
        Command::Undrain { name } => {
            () = api.post(&["nodes", &name, "undrain"], ()).await?;
            terminal.done(format!("Node {name} is in use."))
        }
        Command::Remove { name, abandon_unreadable } => {
            let loss =
                if abandon_unreadable { ", and gives up the replicas that could not be moved" } else { "" };
            terminal.confirm(&format!("This takes node {name} out of the pool{loss}."))?;
            let query = [("abandon_unreadable", abandon_unreadable.then_some("true"))];
            () = api.call(Method::DELETE, &["nodes", &name], &query, ()).await?;
            terminal.done(format!("Removed node {name}."))
        }
        Command::Replace { name, erase } => {
            terminal.confirm(&if erase {
                format!("This erases whatever another cluster keeps at node {name}.")
            } else {
                format!(
                    "This writes to whatever is at node {name} now; if its disk is only unmounted, mount \
                     it instead."
                )
            })?;
            () = api
                .call(Method::POST, &["nodes", &name, "replace"], &[("erase", erase.then_some("true"))], ())
                .await?;
            terminal.done(format!(
                "Node {name} now uses this disk, and what it lacks is rebuilt from other copies.\nRun \
                 `anabranch admin verify` to name any object that had none."
            ))
        }
    }
}

fn list(pool: &PoolReport) -> String {
    let rows = pool.nodes.iter().map(|node| {
        [
            node.name.clone(),
            if node.state == "active" {
                node.health.clone()
            } else {
                format!("{}, {}", node.health, node.state)
            },
            size(node.stored_bytes),
            // Of a node that has never answered, nothing is known.
            known(node.format.map(|_| node.free_bytes), size),
            known(node.read.rate, rate),
            known(node.forecast.read_rate, rate),
            known(node.write.rate, rate),
            millis(node.read.latency_seconds),
            known(node.positioning_seconds, millis),
            format!("{:.2}", node.goodness),
            node.tier.clone(),
            node.location.clone(),
        ]
    });
    let header = [
        "NAME", "STATE", "STORED", "FREE", "READ", "FORECAST", "WRITE", "LATENCY", "SEEK", "GOODNESS",
        "TIER", "LOCATION",
    ];
    let drains = pool
        .nodes
        .iter()
        .filter_map(|node| Some(format!("Draining {}: {}", node.name, headway(node.drain?))));
    format!("{}\n\n{}", table(header, rows).trim_end(), drains.collect::<Vec<_>>().join("\n"))
}

fn option(pair: &str) -> Result<(String, Secret)> {
    let (key, value) = pair.split_once('=').context("--option: write it like region=eu-west-1")?;
    Ok(match anabranch_config::NodeSpec::option_in_file(key) {
        Some(key) => (key.into(), Secret::new(read_text(&PathBuf::from(value))?.trim())),
        None => (key.into(), Secret::new(value)),
    })
}

async fn await_drain(api: &Api, name: &str) -> Result<()> {
    let (bar, mut most) = (progress(0)?, 0);
    loop {
        let pool: PoolReport = api.get(&["nodes"]).await?;
        match pool.nodes.iter().find(|node| node.name == name && node.state != "drained") {
            Some(node) if node.stranded_replicas > 0 && node.stranded_replicas >= node.replicas => bail!(
                "node {name} cannot finish draining: no copy of {} of its blocks can be read. Bring back \
                 any node that is away, or give those blocks up with `anabranch admin node remove {name} \
                 --abandon-unreadable`",
                node.stranded_replicas
            ),
            Some(node) if node.state == "draining" => {
                most = node.stored_bytes.max(most);
                bar.set_length(most);
                bar.set_position(most - node.stored_bytes);
            }
            Some(_) => bail!("node {name} was taken back into use"),
            None => break,
        }
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
    bar.finish_and_clear();
    Ok(())
}
