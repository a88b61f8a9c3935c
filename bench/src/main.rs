//! Anabranch's benchmarks. Each starts what it needs on loopback, prints a table, and stops it all again.

mod baselines;
mod client;
mod compare;
mod plot;
mod report;
mod rig;
mod scenarios;
mod simulation;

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
    /// A normal client beside stalled connections and slow downloads
    Stalled,
    /// One of three nodes slows down or freezes, beside fixed degrees of concurrency
    Limping,
    /// Reads over links that change speed, beside five other ways to share them out
    Coallocation(scenarios::coallocation::Options),
    /// Later reads from nodes that looked fast at write time, beside three other placements
    Placement,
    /// Writes and reads on modelled spinning disks, with their seeks and syncs
    Disks(scenarios::disks::Options),
    /// The time and memory that a node with a million small replicas needs to start
    Start(scenarios::start::Options),
    /// The formula's block size beside fixed ones, on a near and a far link
    BlockSize,
    /// Balance after three changes, beside replication by a threshold
    Rebalance(scenarios::rebalance::Options),
    /// One small, fast node beside large, slow ones
    Ssd,
    /// How full a pool of unequal nodes gets
    Fill,
    /// The room that coded data takes, and how fast it is read
    Erasure(scenarios::erasure::Options),
    /// A premium client among standard ones that saturate the nodes, with and without profiles
    Sla,
    /// Latency and upkeep at two sizes of a store, the size of its catalog, and a placement among 1,000 nodes
    Scale(scenarios::scale::Options),
    /// What the commit log of a large catalog sends to the nodes, and how long a restore takes
    Log(scenarios::log::Options),
    /// How fast a lost node of eight is rebuilt over slow links, alone and beside a client
    Rebuild,
    /// Completing an upload of 10,000 parts on a distant PostgreSQL, beside other writers
    Completion(scenarios::completion::Options),
    /// The import from another S3 server, beside `rclone copy`
    Import(scenarios::import::Options),
    /// Small PUTs to a bucket with a webhook, and to one that is replicated, beside one with no rule
    Delivery(scenarios::delivery::Options),
    /// The published rebalancing experiment, in virtual time
    Simulate,
    /// The forecast beside simpler ones, on generated series
    Backtest,
    /// Anabranch beside SeaweedFS and Garage, on even, unequal and limping nodes
    Compare(compare::Options),
    /// The comparison's even load with TLS, with encryption and on PostgreSQL, beside a plain gateway
    Costs(compare::costs::Options),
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
        Benchmark::Stalled => scenarios::stalled::run().await,
        Benchmark::Limping => scenarios::limping::run().await,
        Benchmark::Coallocation(options) => scenarios::coallocation::run(options).await,
        Benchmark::Placement => scenarios::placement::run().await,
        Benchmark::Disks(options) => scenarios::disks::run(options).await,
        Benchmark::Start(options) => scenarios::start::run(options).await,
        Benchmark::BlockSize => scenarios::block_size::run().await,
        Benchmark::Rebalance(options) => scenarios::rebalance::run(options).await,
        Benchmark::Ssd => scenarios::unequal_sizes::ssd().await,
        Benchmark::Fill => scenarios::unequal_sizes::fill().await,
        Benchmark::Erasure(options) => scenarios::erasure::run(options).await,
        Benchmark::Sla => scenarios::sla::run().await,
        Benchmark::Scale(options) => scenarios::scale::run(options).await,
        Benchmark::Log(options) => scenarios::log::run(options).await,
        Benchmark::Rebuild => scenarios::rebuild::run().await,
        Benchmark::Completion(options) => scenarios::completion::run(options).await,
        Benchmark::Import(options) => scenarios::import::run(options).await,
        Benchmark::Delivery(options) => scenarios::delivery::run(options).await,
        Benchmark::Simulate => simulation::sites::run(),
        Benchmark::Backtest => simulation::backtest::run(),
        Benchmark::Compare(options) => compare::run(options).await,
        Benchmark::Costs(options) => compare::costs::run(options).await,
        Benchmark::Load(options) => compare::load(options).await,
    }
}
