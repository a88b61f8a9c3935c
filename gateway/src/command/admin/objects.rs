//! Commands about one object.

use std::time::Duration;

use anabranch_config::parse_duration;
use anabranch_engine::{ObjectReport, ReplicaReport, ShardReport, TracedFetch};
use anyhow::Result;
use http::Method;

use super::terminal::{millis, size, table};
use super::{Api, Terminal};
use anabranch_admin::objects::{Link, NewLink};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show its blocks, their sizes and why, and their replicas and stripes
    Explain(Name),
    /// Read it, and show which node sent which bytes
    Trace(Name),
    /// Print a link that downloads it without a key
    Share {
        #[command(flatten)]
        name: Name,
        /// Up to 7d
        #[arg(long, value_name = "DURATION", default_value = "1d", value_parser = parse_duration)]
        expires: Duration,
        /// The S3 port as the link's users reach it [default: on the host of --url]
        #[arg(long, value_name = "URL")]
        endpoint: Option<String>,
    },
}

#[derive(clap::Args)]
pub struct Name {
    bucket: String,
    key: String,
    /// [default: the current version]
    #[arg(long)]
    version_id: Option<String>,
}

pub async fn run(command: Command, api: &Api, terminal: Terminal) -> Result<()> {
    match command {
        Command::Explain(name) => {
            terminal.show(&api.call(Method::GET, &["object"], &name.query(), ()).await?, explain)
        }
        Command::Trace(name) => {
            let fetches: Vec<TracedFetch> =
                api.call(Method::POST, &["object", "trace"], &name.query(), ()).await?;
            let rows = fetches.iter().map(|fetch| {
                [
                    fetch.node.clone(),
                    fetch.offset.to_string(),
                    size(fetch.length),
                    size(fetch.delivered),
                    millis(fetch.start_seconds),
                    millis(fetch.end_seconds),
                    format!("{}, {}", fetch.purpose, fetch.outcome),
                ]
            });
            terminal
                .show(&fetches, |_| table(["NODE", "OFFSET", "ASKED", "SENT", "START", "END", "FETCH"], rows))
        }
        Command::Share { name, expires, endpoint } => {
            let new = NewLink { lifetime_seconds: expires.as_secs(), endpoint };
            let link: Link = api.call(Method::POST, &["object", "share"], &name.query(), new).await?;
            link.warning.iter().for_each(|warning| eprintln!("{warning}"));
            terminal.show(&link, |link| link.url.clone())
        }
    }
}

impl Name {
    fn query(&self) -> [(&str, Option<&str>); 3] {
        [("bucket", Some(&self.bucket)), ("key", Some(&self.key)), ("version", self.version_id.as_deref())]
    }
}

fn explain(object: &ObjectReport) -> String {
    let encrypted = if object.encrypted { ", encrypted" } else { "" };
    let about = format!("{} in {}, version {}{encrypted}.", size(object.size), object.tier, object.version);
    if object.inline {
        return format!("{about} It lives in the catalog, and has no blocks.");
    }
    let rows = object.blocks.iter().map(|block| {
        let why = block.size_reason.replace('_', " ");
        [
            block.offset.to_string(),
            size(block.length),
            size(block.formula_size),
            why,
            replicas(&block.replicas),
            block.id.clone(),
        ]
    });
    let blocks = table(["OFFSET", "LENGTH", "FORMULA", "SIZED BY", "REPLICAS", "BLOCK"], rows);
    if object.stripes.is_empty() {
        return format!("{about}\n\n{blocks}");
    }
    let rows = object.stripes.iter().map(|stripe| {
        let own = object.blocks.iter().filter(|block| block.stripe.as_ref() == Some(&stripe.id));
        let offsets: Vec<_> = own.map(|block| block.offset.to_string()).collect();
        let shape = format!("{}+{}", stripe.data.len(), stripe.parity.len());
        [stripe.id.clone(), shape, offsets.join(", "), homes(&stripe.data), homes(&stripe.parity)]
    });
    format!("{about}\n\n{blocks}\n\n{}", table(["STRIPE", "SHAPE", "OFFSETS", "DATA ON", "PARITY ON"], rows))
}

fn replicas<'a>(replicas: impl IntoIterator<Item = &'a ReplicaReport>) -> String {
    let each = replicas.into_iter().map(|replica| match (replica.state.as_str(), replica.spare) {
        ("present", false) => replica.node.clone(),
        ("present", true) => format!("{} (spare)", replica.node),
        (state, _) => format!("{} ({state})", replica.node),
    });
    each.collect::<Vec<_>>().join(", ")
}

fn homes(shards: &[ShardReport]) -> String {
    replicas(shards.iter().flat_map(|shard| &shard.replicas).filter(|replica| !replica.spare))
}
