//! The command line.

mod banner;
mod check;
mod node;
mod process;
mod serve;

use std::io::{self, ErrorKind};
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};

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
            ExitCode::FAILURE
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
    /// Work with a config file
    #[command(subcommand)]
    Config(check::Command),
}

fn execute(command: Command) -> Result<ExitCode> {
    let runtime = tokio::runtime::Runtime::new()?;
    let outcome = runtime.block_on(async {
        match command {
            Command::Serve(arguments) => serve::run(arguments).await?,
            Command::Node(arguments) => node::run(arguments).await?,
            Command::Config(command) => check::run(command)?,
        }
        Ok(ExitCode::SUCCESS)
    });
    // A call into a hung disk must not keep the process alive.
    runtime.shutdown_background();
    outcome
}
