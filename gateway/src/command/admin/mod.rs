//! `anabranch admin`: the admin API for people and scripts.

mod accounts;
mod buckets;
mod client;
mod cluster;
mod declared;
mod import;
mod jobs;
mod keys;
mod nodes;
mod objects;
mod replication;
mod targets;
mod terminal;

use std::process::ExitCode;

use anyhow::Result;

pub use self::client::Unreachable;
use self::client::{Api, Target};
use self::terminal::Terminal;

/// The exit code of a check that ran, and found something wrong.
const FOUND_PROBLEMS: u8 = 3;
pub const UNREACHABLE: u8 = 4;

#[derive(clap::Args)]
#[command(
    after_help = "Exit codes: 0 done, 1 failed or refused, 2 wrong usage, 3 problems found, 4 no gateway reached"
)]
pub struct Arguments {
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    terminal: Terminal,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    #[command(flatten)]
    Cluster(cluster::Command),
    /// List, add, drain, replace and remove nodes
    #[command(subcommand, alias = "nodes")]
    Node(nodes::Command),
    /// List buckets, and set their quotas and profiles
    #[command(subcommand, alias = "buckets")]
    Bucket(buckets::Command),
    /// Explain, trace or share one object
    #[command(subcommand)]
    Object(objects::Command),
    #[command(flatten)]
    Accounts(accounts::Command),
    /// Copy buckets from MinIO or another S3 server
    Import(import::Arguments),
    #[command(flatten)]
    Keys(keys::Command),
    /// Compare the buckets and keys that the settings declare with those that exist
    #[command(subcommand)]
    Declared(declared::Command),
    #[command(flatten)]
    Targets(targets::Command),
    /// Show how far replicated buckets are behind, and compare them with their sites
    #[command(subcommand)]
    Replication(replication::Command),
    #[command(flatten)]
    Jobs(jobs::Command),
}

pub async fn run(Arguments { target, terminal, command }: Arguments) -> Result<ExitCode> {
    let api = Api::find(target)?;
    match command {
        Command::Cluster(command) => return cluster::run(command, &api, terminal).await,
        Command::Import(arguments) => return import::run(arguments, &api, terminal).await,
        Command::Replication(command) => return replication::run(command, &api, terminal).await,
        Command::Targets(command) => targets::run(command, &api, terminal).await?,
        Command::Node(command) => nodes::run(command, &api, terminal).await?,
        Command::Bucket(command) => buckets::run(command, &api, terminal).await?,
        Command::Object(command) => objects::run(command, &api, terminal).await?,
        Command::Accounts(command) => accounts::run(command, &api, terminal).await?,
        Command::Keys(command) => keys::run(command, &api, terminal).await?,
        Command::Declared(command) => declared::run(command, &api, terminal).await?,
        Command::Jobs(command) => jobs::run(command, &api, terminal).await?,
    }
    Ok(ExitCode::SUCCESS)
}
