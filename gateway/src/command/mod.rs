//! The command line.

mod admin;
mod banner;
mod catalog;
mod check;
mod confirm;
mod demo;
mod health;
mod log;
mod node;
mod parts;
mod preflight;
mod process;
mod progress;
mod restore;
mod serve;
mod volume;

use std::io::{self, ErrorKind, Write};
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};

/// Runs the command that the process was started with.
pub fn run() -> ExitCode {
    match execute(CommandLine::parse().command) {
        Ok(code) => code,
        // The reader of our output, such as `head`, has seen enough.
        Err(error) if error.downcast_ref().is_some_and(|e: &io::Error| e.kind() == ErrorKind::BrokenPipe) => {
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("error: {error:#}");
            if error.is::<admin::Unreachable>() { admin::UNREACHABLE.into() } else { ExitCode::FAILURE }
        }
    }
}

#[derive(Parser)]
#[command(version, about)]
struct CommandLine {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a gateway: the S3 port, the admin port and the background jobs
    Serve(serve::Arguments),
    /// Serve one directory to gateways
    Node(node::Arguments),
    /// Inspect and change a running gateway
    Admin(admin::Arguments),
    /// Ask a gateway or a node server whether it is healthy; needs no token
    Health(health::Arguments),
    /// Rebuild a lost data directory from the snapshot on the nodes
    Restore(restore::Arguments),
    /// Work with a stopped gateway's catalog
    #[command(subcommand)]
    Catalog(catalog::Command),
    /// Work with a config file
    #[command(subcommand)]
    Config(check::Command),
    /// Run a throwaway cluster with unequal links and some traffic, to look at in the console
    Demo(demo::Arguments),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
}

fn execute(command: Command) -> Result<ExitCode> {
    let runtime = tokio::runtime::Runtime::new()?;
    let outcome = runtime.block_on(async {
        match command {
            Command::Serve(arguments) => serve::run(arguments).await?,
            Command::Node(arguments) => node::run(arguments).await?,
            Command::Admin(arguments) => return admin::run(arguments).await,
            Command::Health(arguments) => health::run(arguments).await?,
            Command::Restore(arguments) => restore::run(arguments).await?,
            Command::Catalog(command) => catalog::run(command).await?,
            Command::Config(command) => tokio::task::block_in_place(|| check::run(command))?,
            Command::Demo(arguments) => demo::run(arguments).await?,
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut CommandLine::command(), "anabranch", &mut script);
                io::stdout().write_all(&script)?;
            }
        }
        Ok(ExitCode::SUCCESS)
    });
    // A call into a hung disk must not keep the process alive.
    runtime.shutdown_background();
    log::finish();
    outcome
}
