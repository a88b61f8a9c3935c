//! One node's packs under power cuts, failing syncs and a full disk, with the cuts aimed at single calls.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use anabranch_nodes::{BlockStore, Identity, Note, ReplicaName, StoreError};
use bytes::Bytes;
use futures::TryStreamExt;
use futures::future::join_all;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use tokio::time::sleep;

use super::{Counts, run_seeds};
use crate::rig::disk::Disk;
use crate::rig::node::Node;

const ROOMY: u64 = 1 << 40;

struct Run {
    node: Arc<Node>,
    rng: Pcg64Mcg,
    named: u128,
    acknowledged: BTreeSet<ReplicaName>,
    /// A delete of these has begun, so they may be listed and unreadable.
    given_up: BTreeSet<ReplicaName>,
    /// Erased while syncs failed, so a power cut may bring their bytes back.
    ill_erased: BTreeSet<String>,
    /// What the disk held when its syncs began to fail.
    held_before: Vec<String>,
    counts: Counts,
}

#[test]
fn packs_keep_what_they_acknowledged() {
    let (counts, runs) = run_seeds((0..40).chain([52]), run);
    let is_enough = counts["cuts in appends"] > runs && counts["cuts in compaction"] > runs / 2;
    assert!(is_enough, "the faults left too little to check");
}

#[tokio::test(start_paused = true)]
async fn compaction_frees_a_full_disk_that_cannot_punch_holes() {
    let mut run = Run::start(1).await;
    let names: Vec<_> = (0..200).map(|_| run.fresh_name()).collect();
    run.put(&names).await;
    let full = run.node.disk.lock().used();
    run.node.disk.lock().capacity = full + 100_000;
    // The last one stays, so nothing is gained by merely cutting the pack short.
    run.delete(names.iter().rev().skip(1).step_by(3).copied().collect()).await;
    run.rest().await;
    assert!(run.node.disk.lock().used() < full * 8 / 10);
    run.check().await;
}

#[tokio::test(start_paused = true)]
async fn reads_that_go_wrong_for_a_while_destroy_nothing() {
    for (is_garbled, restarts) in [(false, true), (false, false), (true, false)] {
        let mut run = Run::start(0).await;
        let names: Vec<_> = (0..200).map(|_| run.fresh_name()).collect();
        run.put(&names).await;
        run.delete(names[10..].into()).await;
        let set = |disk: &mut Disk, is_on| {
            (disk.failing_reads, disk.garbling_reads) = (is_on && !is_garbled, is_on && is_garbled);
        };
        set(&mut run.node.disk.lock(), true);
        if restarts {
            run.node.reboot(Disk::kill);
        }
        run.rest().await;
        assert!(matches!(run.node.store().verify(names[0]).await, Err(StoreError::Damaged(_))));
        set(&mut run.node.disk.lock(), false);
        run.rest().await;
        run.check().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_delete_that_failed_fails_again_until_it_has_erased() {
    let mut run = Run::start(0).await;
    let names = [run.fresh_name()];
    run.put(&names).await;
    for is_failing in [true, true, false] {
        run.node.disk.lock().failing_syncs = is_failing;
        assert_eq!(run.node.store().delete(&names).await.is_err(), is_failing);
    }
    run.node.reboot(Disk::cut_power);
    assert!(run.node.disk.lock().replicas().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_gateway_of_another_pool_starts_no_compaction() {
    let mut run = Run::start(1).await;
    let names: Vec<_> = (0..200).map(|_| run.fresh_name()).collect();
    run.put(&names).await;
    run.delete(names[10..].into()).await;
    let before = run.node.disk.lock().used();
    let stranger = run.node.store().as_node(Some(Identity::new("other".into(), 1, 0)), None);
    stranger.status().await.unwrap();
    sleep(Duration::from_secs(20)).await;
    assert_eq!(run.node.disk.lock().used(), before);
    run.rest().await;
    assert!(run.node.disk.lock().used() < before / 2);
}

async fn run(seed: u64) -> Counts {
    let mut run = Run::start(seed).await;
    for _ in 0..60 {
        run.set_faults();
        let place = run.work().await;
        let was_cut = std::mem::take(&mut run.node.disk.lock().has_blown);
        let end = match run.rng.random_range(0..12) {
            _ if was_cut => {
                *run.counts.entry(place).or_default() += 1;
                Disk::kill
            }
            0 => Disk::cut_power,
            1 => Disk::kill,
            _ => continue,
        };
        run.node.reboot(end);
        // Building the index changes packs too, so it gets its share of the faults.
        run.set_faults();
        let _ = run.node.store().open().await;
        if run.heal() {
            run.node.reboot(Disk::kill);
        }
        run.check().await;
    }
    run.heal();
    run.node.reboot(Disk::cut_power);
    // As a gateway's checks would. Compaction can bring back a replica whose erasure was lost.
    for _ in 0..3 {
        let strays = run.listed().await.difference(&run.acknowledged).copied().collect();
        run.delete(strays).await;
        run.rest().await;
    }
    run.check().await;
    let mut held = run.node.disk.lock().replicas();
    let mut expected: Vec<_> = run.acknowledged.iter().map(ToString::to_string).collect();
    for names in [&mut held, &mut expected] {
        names.retain(|name| !run.ill_erased.contains(name));
    }
    let used = run.node.disk.lock().used();
    assert_eq!(held, expected);
    let needed: u64 = run.acknowledged.iter().map(|name| content(*name).len() as u64 + 8192).sum();
    let zeros_ahead = if run.node.disk.lock().is_slow { 8 << 20 } else { 0 };
    assert!(used <= 2 * needed + zeros_ahead + (1 << 20), "{used} bytes hold {needed}");
    run.counts
}

/// Of up to 80 kB, and different for each name.
fn content(name: ReplicaName) -> Bytes {
    let number = u128::from(name.block);
    name.to_string().repeat(1 + (number * 7919 % 1_800) as usize).into()
}

impl Run {
    async fn start(seed: u64) -> Self {
        let node = Node::new();
        node.reboot(|disk| (disk.seed, disk.is_plain, disk.is_slow) = (seed, seed % 2 == 1, seed % 15 == 7));
        let identity = serde_json::to_vec(&Self::identity()).unwrap();
        node.store().write_note(Note::Identity, identity.into()).await.unwrap();
        let (acknowledged, given_up, ill_erased, held_before, counts) = Default::default();
        let rng = Pcg64Mcg::seed_from_u64(seed);
        Self { node, rng, named: 0, acknowledged, given_up, ill_erased, held_before, counts }
    }

    fn identity() -> Identity {
        Identity::new("cluster".into(), 1, 0)
    }

    fn fresh_name(&mut self) -> ReplicaName {
        self.named += 1;
        ReplicaName { block: self.named.into(), generation: 0 }
    }

    fn note_ill_erased(&mut self) {
        let before = std::mem::take(&mut self.held_before);
        let now = if before.is_empty() { Vec::new() } else { self.node.disk.lock().replicas() };
        let copies = |held: &[String], name| held.iter().filter(|other| *other == name).count();
        self.ill_erased
            .extend(before.iter().filter(|name| copies(&now, *name) < copies(&before, *name)).cloned());
    }

    fn set_faults(&mut self) {
        self.note_ill_erased();
        let (mut disk, rng) = (self.node.disk.lock(), &mut self.rng);
        disk.fuse = rng.random_bool(0.4).then(|| rng.random_range(1..10));
        disk.failing_syncs = rng.random_bool(0.1);
        if disk.failing_syncs {
            self.held_before = disk.replicas();
        }
        disk.capacity =
            if rng.random_bool(0.15) { disk.used() + rng.random_range(0..150_000) } else { ROOMY };
        if rng.random_bool(0.03) {
            disk.corrupt_files("packs/anabranch-index", rng.random());
        }
    }

    /// Returns whether the power has gone meanwhile.
    fn heal(&mut self) -> bool {
        self.note_ill_erased();
        let mut disk = self.node.disk.lock();
        (disk.fuse, disk.failing_syncs, disk.capacity) = (None, false, ROOMY);
        std::mem::take(&mut disk.has_blown)
    }

    /// Returns what a power cut in it counts as.
    async fn work(&mut self) -> &'static str {
        match self.rng.random_range(0..10) {
            0..5 => {
                let mut names: Vec<_> = (0..self.rng.random_range(1..8)).map(|_| self.fresh_name()).collect();
                let mut again =
                    || ReplicaName { block: self.rng.random_range(0..=self.named).into(), generation: 0 };
                names.extend([again(), again()]);
                self.put(&names).await;
                "cuts in appends"
            }
            5..7 => {
                let share = self.rng.random_range(0.1..0.9);
                let names =
                    self.acknowledged.iter().copied().filter(|_| self.rng.random_bool(share)).collect();
                self.delete(names).await;
                "cuts in deletes"
            }
            _ => {
                self.rest().await;
                "cuts in compaction"
            }
        }
    }

    async fn put(&mut self, names: &[ReplicaName]) {
        let store = self.node.store();
        let outcomes = join_all(names.iter().map(|name| store.put(*name, content(*name)))).await;
        self.acknowledged
            .extend(names.iter().zip(outcomes).filter(|(_, put)| put.is_ok()).map(|(name, _)| name));
    }

    async fn delete(&mut self, names: Vec<ReplicaName>) {
        self.acknowledged.retain(|name| !names.contains(name));
        self.given_up.extend(&names);
        let _ = self.node.store().delete(&names).await;
    }

    /// A gateway's question for the status is what starts compaction.
    async fn rest(&self) {
        for _ in 0..3 {
            let _ = self.node.store().as_node(Some(Self::identity()), None).status().await;
            sleep(Duration::from_secs(20)).await;
        }
    }

    async fn listed(&self) -> BTreeSet<ReplicaName> {
        self.node.store().list(None, usize::MAX).await.unwrap().iter().map(|listed| listed.replica).collect()
    }

    async fn check(&self) {
        let listed = self.listed().await;
        assert_eq!(self.acknowledged.difference(&listed).next(), None, "it is lost");
        for &name in
            listed.iter().filter(|name| self.acknowledged.contains(name) || !self.given_up.contains(name))
        {
            let read =
                async { self.node.store().get(name, 0..u64::MAX).await?.try_collect::<Vec<_>>().await };
            let read: Result<_, StoreError> = read.await;
            assert!(read.unwrap().concat() == content(name), "{name} has other bytes");
        }
    }
}
