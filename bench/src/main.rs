//! Anabranch's benchmarks. Each starts what it needs on loopback, prints a table, and stops it all again.

mod client;
mod compare;
mod report;
mod rig;
mod scenarios;

use anyhow::{Result, bail};
use clap::Parser;
use tokio::signal::unix::{SignalKind, signal};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Benchmarks of the `anabranch` binary that lies beside this one. Data goes under TMPDIR.
#[derive(Parser)]
enum Benchmark {
    /// One large GET from three nodes behind links of 10, 30 and 60 MB/s
    Links,
    /// The gateway's peak memory over one large upload and download
    Memory(scenarios::memory::Options),
    /// Anabranch beside SeaweedFS and Garage, on even, unequal and limping nodes
    Compare(compare::Options),
    /// The comparison's even load, aimed at any S3 endpoint
    Load(compare::LoadOptions),
}

#[tokio::main]
async fn main() -> Result<()> {
    let benchmark = Benchmark::parse();
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    // Dropping the benchmark stops its processes.
    tokio::select! {
        outcome = run(benchmark) => outcome,
        _ = interrupt.recv() => bail!("interrupted"),
        _ = terminate.recv() => bail!("terminated"),
    }
}

async fn run(benchmark: Benchmark) -> Result<()> {
    match benchmark {
        Benchmark::Links => scenarios::links::run().await,
        Benchmark::Memory(options) => scenarios::memory::run(options).await,
        Benchmark::Compare(options) => compare::run(options).await,
        Benchmark::Load(options) => compare::load(options).await,
    }
}
