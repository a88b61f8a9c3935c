//! Clients write, read, copy and delete while nodes fail, gateways crash and an operator makes mistakes.
//!
//! No answer may be wrong. And while a sound copy of a block and a catalog's record of it exist anywhere, nothing that
//! the product does or advises may destroy them.
//!
//! `FAULT_SEEDS=0..1000` runs other seeds. A seed fixes the faults and the clients' choices, but not how the
//! threads interleave.

mod clients;
mod coding;
mod ending;
mod gateway;
mod history;
mod loss;
mod operator;
mod packs;
mod rule;
mod storm;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Duration;

use futures::future::join_all;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use tokio::time::Instant;

use crate::rig::Rig;
use gateway::Gateway;

const NODES: usize = 5;
const ZONES: usize = 3;
const KEYS: u64 = 12;
const CLIENTS: u64 = 4;
const SECOND: Duration = Duration::from_secs(1);
const STORM: Duration = Duration::from_secs(45);

/// In these an old catalog writes while its clock is behind, which takes the commit log to be off.
const RARE: [u64; 2] = [163, 188];
/// In this one a restore brings back an overwrite whose client is still waiting at the old gateway.
const UNANSWERED: u64 = 472;

/// How often each kind of thing has happened.
type Counts = BTreeMap<&'static str, u64>;

struct Run {
    /// Each has a catalog of its own. The operator means the last one to be the current one.
    gateways: RefCell<Vec<Rc<Gateway>>>,
    /// Any node may fail in any way that keeps synced data. Only this one also destroys data, since a write is
    /// acknowledged at two copies.
    rotten: usize,
    has_rolled_back: Cell<bool>,
    values: Cell<u64>,
    /// The values that a client has deleted or overwritten, through a gateway that had the right to.
    released: RefCell<BTreeSet<u64>>,
    counts: RefCell<Counts>,
    ends: Instant,
}

#[test]
fn nothing_acknowledged_is_lost() {
    let (counts, runs) = run_seeds((0..10).chain(RARE).chain([UNANSWERED]), run);
    let is_enough = counts["writes acknowledged"] > 10 * runs && counts["objects read"] > 5 * runs;
    let is_enough = is_enough && counts["stripes made in the storm"] > runs / 2;
    assert!(is_enough, "the faults left too little to check");
}

/// Returns the sum of the counts, and the number of runs.
fn run_seeds(usual: impl Iterator<Item = u64>, run: impl AsyncFn(u64) -> Counts) -> (Counts, u64) {
    let seeds: Vec<u64> = match std::env::var("FAULT_SEEDS") {
        Ok(range) => {
            let (first, end) = range.split_once("..").expect("FAULT_SEEDS is a range such as 0..1000");
            (first.parse().unwrap()..end.parse().unwrap()).collect()
        }
        Err(_) => usual.collect(),
    };
    let (mut counts, mut runs) = (Counts::new(), 0);
    for seed in seeds {
        println!("seed {seed}");
        let runtime =
            tokio::runtime::Builder::new_current_thread().enable_all().start_paused(true).build().unwrap();
        for (what, count) in runtime.block_on(run(seed)) {
            *counts.entry(what).or_default() += count;
        }
        runs += 1;
    }
    println!("{runs} seeds: {counts:#?}");
    (counts, runs)
}

async fn run(seed: u64) -> Counts {
    let rng = |stream: u64| Pcg64Mcg::seed_from_u64(seed * 100 + stream);
    let codes = seed % 5 != 4 && !RARE.contains(&seed);
    let rig = Rig::start_with(NODES, seed, |rig| {
        rig.tuning.replace_after = Duration::from_secs(8);
        (rig.tuning.commit_log, rig.tuning.snapshots_by_time) =
            (seed % 8 != 4 && !RARE.contains(&seed), seed.is_multiple_of(3));
        if codes {
            (rig.tuning.code_after, rig.tuning.snapshot_interval) = (Some(SECOND), 2 * SECOND);
        }
        for (index, node) in (0..).zip(&rig.nodes) {
            let mut disk = node.disk.lock();
            (disk.seed, disk.is_plain) = (seed * 100 + index, index % 2 == 1);
        }
        for (index, spec) in rig.specs.iter_mut().enumerate().filter(|_| seed % 2 == 1) {
            spec.zone = Some(format!("z{}", index % ZONES));
        }
    });
    let gateways = RefCell::new(vec![Gateway::new(rig.await).await]);
    let (has_rolled_back, values, released, counts) = Default::default();
    let (rotten, ends) = (rng(49).random_range(0..NODES), Instant::now() + STORM);
    let mut run = Run { gateways, rotten, has_rolled_back, values, released, counts, ends };
    if codes {
        run.fill_archive(rng(54)).await;
        run.ends = Instant::now() + STORM;
    }
    tokio::join!(
        join_all((0..CLIENTS).map(|client| run.client(rng(client)))),
        run.dawdler(rng(50)),
        run.storm(rng(51)),
        run.operator(rng(52)),
        run.watch_releases(),
        join_all(codes.then(|| run.archivist(rng(55)))),
        run.watch_parity(),
    );
    run.end(rng(53)).await;
    run.counts.take()
}

impl Run {
    fn current(&self) -> Rc<Gateway> {
        self.gateways.borrow().last().unwrap().clone()
    }

    fn all(&self) -> Vec<Rc<Gateway>> {
        self.gateways.borrow().clone()
    }

    fn is_on(&self) -> bool {
        Instant::now() < self.ends
    }

    fn count(&self, what: &'static str) {
        *self.counts.borrow_mut().entry(what).or_default() += 1;
    }

    /// Counts it, and prints it for whoever has to understand a failure.
    fn tell(&self, what: &'static str) {
        println!("{:5.1} s: {what}", (Instant::now() + STORM - self.ends).as_secs_f64());
        self.count(what);
    }
}
