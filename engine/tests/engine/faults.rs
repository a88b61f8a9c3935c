//! Clients write, read, copy and delete while nodes and the gateway fail. Nothing acknowledged may be lost.
//!
//! `FAULT_SEEDS=0..1000` runs other seeds. A seed fixes the faults and the clients' choices, but not how the
//! threads interleave.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use anabranch_catalog::{Error as CatalogError, Found, Selection};
use anabranch_engine::{Error, ReadOptions, Result, Staged};
use futures::TryStreamExt;
use futures::future::join_all;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use tokio::time::{Instant, sleep};

use crate::history::{History, Value};
use crate::rig::disk::Disk;
use crate::rig::node::Link;
use crate::rig::{GRACE, MIB, PAST_THE_HORIZON, Rig, data, spec};

const NODES: usize = 5;
const KEYS: u64 = 12;
const CLIENTS: u64 = 4;
const STORM: Duration = Duration::from_secs(45);

struct Run {
    rig: Rig,
    history: RefCell<History>,
    values: Cell<u64>,
    acknowledged: Cell<u32>,
    read: Cell<u32>,
    ends: Instant,
}

#[test]
fn nothing_acknowledged_is_lost() {
    let seeds = std::env::var("FAULT_SEEDS").unwrap_or_else(|_| "0..12".into());
    let (first, end) = seeds.split_once("..").expect("FAULT_SEEDS is a range such as 0..1000");
    let (mut acknowledged, mut read, mut runs) = (0, 0, 0);
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        println!("seed {seed}");
        let runtime =
            tokio::runtime::Builder::new_current_thread().enable_all().start_paused(true).build().unwrap();
        let done = runtime.block_on(run(seed));
        (acknowledged, read, runs) = (acknowledged + done.0, read + done.1, runs + 1);
    }
    println!("{runs} seeds: {acknowledged} writes acknowledged, {read} objects read");
    assert!(runs > 0 && acknowledged > 10 * runs && read > 5 * runs, "the faults left too little to check");
}

async fn run(seed: u64) -> (u32, u32) {
    let rig = Rig::start_with(NODES, seed, |rig| rig.tuning.replace_after = Duration::from_secs(8)).await;
    let (history, values, acknowledged, read) = Default::default();
    let run = Run { rig, history, values, acknowledged, read, ends: Instant::now() + STORM };
    let rng = |stream: u64| Pcg64Mcg::seed_from_u64(seed * 100 + stream);
    tokio::join!(
        join_all((0..CLIENTS).map(|client| run.client(rng(client)))),
        run.dawdler(rng(50)),
        run.storm(rng(51))
    );
    let done = (run.acknowledged.get(), run.read.get());

    let engine = run.rig.engine();
    for (index, node) in run.rig.nodes.iter().enumerate().take(NODES) {
        node.set(|link| *link = Link::default());
        node.reboot(Disk::cut_power);
        node.disk.lock().capacity = 1 << 40;
        node.disk.lock().failing_syncs = false;
        engine.undrain_node(&spec(index).name).await.unwrap();
        engine.replace_node(&spec(index).name, false).await.unwrap();
    }
    engine.run_now("scrub").await.unwrap();
    run.rig.settle().await;
    for key in (0..KEYS).map(|key| key.to_string()).chain(["late".into()]) {
        run.read(&key, None, Duration::ZERO).await.unwrap();
    }
    engine.halt().await.unwrap();
    done
}

impl Run {
    async fn client(&self, mut rng: Pcg64Mcg) {
        while Instant::now() < self.ends {
            let [key, other] = [(); 2].map(|()| rng.random_range(0..KEYS).to_string());
            // A failure is allowed while nodes fail. A wrong answer never is.
            let _ = match rng.random_range(0..20) {
                0..7 => {
                    let most = [5000, 300_000, 300_000, 5 * MIB / 2][rng.random_range(0..4)];
                    self.write(&key, rng.random_range(0..most), Duration::ZERO).await
                }
                7..12 => self.read(&key, None, Duration::ZERO).await,
                12..15 => {
                    self.read(
                        &key,
                        Some((rng.random_range(0..100_000), rng.random_range(0..MIB as u64))),
                        Duration::ZERO,
                    )
                    .await
                }
                15 => self.read(&key, None, 2 * GRACE).await,
                16..18 => self.copy(&other, &key).await,
                _ => self.change(&key, None, self.rig.delete(&key)).await,
            };
            sleep(Duration::from_millis(rng.random_range(0..2000))).await;
        }
    }

    /// Stores its blocks, and then takes so long to commit that the sweeper may have been at them.
    async fn dawdler(&self, mut rng: Pcg64Mcg) {
        let _ = self
            .write("late", 100_000, PAST_THE_HORIZON + Duration::from_secs(rng.random_range(0..10)))
            .await;
    }

    async fn write(&self, key: &str, size: usize, pause: Duration) -> Result<()> {
        let value = self.values.replace(self.values.get() + 1);
        let staged = self.rig.stage(&data(value, size)).await?;
        sleep(pause).await;
        self.change(key, Some(value), self.rig.publish(key, &value.to_string(), staged)).await
    }

    async fn copy(&self, from: &str, to: &str) -> Result<()> {
        let Some((value, found)) = self.find(from, Selection::All).await? else { return Ok(()) };
        self.change(
            to,
            Some(value),
            self.rig.publish(to, &found.object.etag, Staged::shared(&found.content.unwrap())),
        )
        .await
    }

    async fn change(&self, key: &str, value: Value, change: impl Future<Output = Result<()>>) -> Result<()> {
        let invoked = self.history.borrow_mut().invoke(key, value);
        let outcome = change.await;
        if !matches!(outcome, Err(Error::Catalog(CatalogError::Unavailable(_)))) {
            self.history.borrow_mut().conclude(key, invoked, outcome.is_ok());
        }
        self.acknowledged.set(self.acknowledged.get() + u32::from(outcome.is_ok()));
        outcome
    }

    async fn find(&self, key: &str, selection: Selection) -> Result<Option<(u64, Found)>> {
        let started = self.history.borrow_mut().now();
        let found = match self.rig.find(key, selection).await {
            Err(Error::Catalog(CatalogError::NoSuchKey)) => None,
            Err(Error::Catalog(CatalogError::Corrupt(reason))) => panic!("{reason}"),
            found => found.map(|found| Some((found.object.etag.parse().unwrap(), found)))?,
        };
        self.history.borrow_mut().check(key, found.as_ref().map(|(value, _)| *value), started);
        Ok(found)
    }

    /// Checks each byte as it comes, so that one from a read that fails later counts too.
    async fn read(&self, key: &str, range: Option<(u64, u64)>, pause: Duration) -> Result<()> {
        let selection = range
            .map_or(Selection::All, |(first, more)| Selection::Range { first, last: Some(first + more) });
        let Some((value, Found { object, range: Some(range), content: Some(content), .. })) =
            self.find(key, selection).await?
        else {
            return Ok(());
        };
        let mut expected = data(value, object.size as usize).slice(range.start as usize..range.end as usize);
        let mut reading = self.rig.engine().read(content, ReadOptions::default()).await?;
        sleep(pause).await;
        while let Some(bytes) = reading.try_next().await? {
            assert!(expected.split_to(bytes.len()) == bytes, "{key} gave wrong bytes");
        }
        assert!(expected.is_empty(), "{key} was cut short without an error");
        self.read.set(self.read.get() + 1);
        Ok(())
    }

    /// Any node may fail in any way that keeps synced data. Only one also destroys data, since a write is
    /// acknowledged at two copies.
    async fn storm(&self, mut rng: Pcg64Mcg) {
        let rotten = rng.random_range(0..NODES);
        while Instant::now() < self.ends {
            let index = rng.random_range(0..NODES);
            let (node, engine, name) = (&self.rig.nodes[index], self.rig.engine(), spec(index).name);
            match rng.random_range(0..30) {
                0..2 => node.set(|link| link.down = true),
                2..4 => node.set(|link| link.stalled = true),
                4 => node.set(|link| link.rate = Some(300e3)),
                5 => {
                    let mut disk = node.disk.lock();
                    disk.capacity = disk.used() + 100_000;
                }
                6 => node.disk.lock().failing_syncs = true,
                7..9 => node.reboot(Disk::cut_power),
                9 => self.rig.nodes.iter().for_each(|node| node.reboot(Disk::cut_power)),
                10..13 => {
                    let place = |size: usize| rng.random_bool(0.5).then(|| rng.random_range(0..size.max(1)));
                    self.rig.nodes[rotten].disk.lock().corrupt(place);
                }
                13 => self.rig.nodes[rotten].reboot(Disk::wipe),
                14 => self.rig.crash_and_restart().await,
                15 => drop(engine.drain_node(&name).await),
                16 => drop(engine.undrain_node(&name).await),
                17 => drop(engine.set_replicas("STANDARD", rng.random_range(2..=3)).await),
                _ => {
                    node.set(|link| *link = Link::default());
                    let mut disk = node.disk.lock();
                    (disk.capacity, disk.failing_syncs) = (1 << 40, false);
                }
            }
            if rng.random_bool(0.2) {
                self.rig.engine().run_now("check").await.unwrap();
            }
            sleep(Duration::from_millis(rng.random_range(0..1500))).await;
        }
        self.rig.nodes.iter().for_each(|node| node.set(|link| link.stalled = false));
    }
}
