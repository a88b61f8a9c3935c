//! An operator who does the wrong thing at the wrong time, and then what the product advises.

use std::collections::BTreeSet;
use std::time::Duration;

use anabranch_catalog::{NodeState, Selection};
use anabranch_engine::{Restore, restore, take_over_at_next_start};
use rand::RngExt;
use rand_pcg::Pcg64Mcg;
use tokio::time::sleep;

use super::{Gateway, NODES, Run};
use crate::rig::{Rig, spec};

/// The node that is not in the pool, and takes copies of the rotten one.
const CLONE: usize = NODES;
/// The key whose value shows how recent a snapshot is.
const MARK: &str = "mark";
const MOST_GATEWAYS: usize = 4;

/// What the operator has lying about, and has been promised.
#[derive(Default)]
struct Desk {
    /// With the values that its catalog may have had.
    old_catalog: Option<(Rig, BTreeSet<u64>)>,
    has_clone: bool,
    /// The value of the mark in the last snapshot that was reported as taken.
    snapshotted: Option<u64>,
}

impl Run {
    pub async fn operator(&self, mut rng: Pcg64Mcg) {
        let mut desk = Desk::default();
        while self.is_on() {
            let (at, index) = (self.current(), rng.random_range(0..NODES));
            let (engine, name) = (at.rig.engine(), spec(index).name);
            let may_fork = at.rig.postgres.is_none() && self.all().len() < MOST_GATEWAYS;
            match rng.random_range(0..if at.rig.tuning.commit_log { 28 } else { 24 }) {
                0..2 => {
                    engine.halt().await.unwrap();
                    // A gateway that has been superseded does not start again.
                    let _ = at.rig.try_boot().await;
                }
                2..4 => drop(engine.drain_node(&name).await),
                4 => drop(engine.undrain_node(&name).await),
                5 => drop(engine.set_replicas("STANDARD", rng.random_range(2..=3)).await),
                6..8 => self.remove_or_add(&at).await,
                8..11 => self.use_clone(&at, &mut desk, rng.random_bool(0.5)).await,
                11..13 if may_fork => self.take_snapshot(&at, &mut desk).await,
                13..16 if may_fork => self.restore_beside(&at, &mut desk, &mut rng).await,
                16..19 if may_fork => self.use_old_catalog(&at, &mut desk).await,
                19..21 if !at.is_confident().await => self.follow_advice(&at, &mut desk, &mut rng).await,
                24.. if may_fork => {
                    if let Some(rig) = self.lose_the_gateway(&at, &mut rng).await {
                        self.start(rig, BTreeSet::new(), &mut desk, "restores started").await;
                    }
                }
                _ => {
                    for gateway in self.all() {
                        let _ = gateway.rig.engine().run_now("check").await;
                    }
                }
            }
            sleep(Duration::from_millis(rng.random_range(0..3000))).await;
        }
    }

    async fn remove_or_add(&self, at: &Gateway) {
        let engine = at.rig.engine();
        for spec in &at.rig.specs {
            if engine.remove_node(&spec.name).await.is_ok() {
                self.tell("nodes removed");
            } else if engine.add_node(spec.clone()).await.is_ok() {
                self.tell("nodes added again");
            }
        }
    }

    async fn use_clone(&self, at: &Gateway, desk: &mut Desk, rolls_back: bool) {
        let (engine, original, clone) = (at.rig.engine(), &at.rig.nodes[self.rotten], &at.rig.nodes[CLONE]);
        if !desk.has_clone {
            clone.reboot(|disk| disk.copy_from(&original.disk.lock()));
            desk.has_clone = !clone.disk.lock().replicas().is_empty();
        } else if rolls_back {
            original.reboot(|disk| disk.copy_from(&clone.disk.lock()));
            self.has_rolled_back.set(true);
            self.tell("nodes rolled back");
        } else if let (Ok(pool), Some(copied)) = (engine.catalog().nodes().await, clone.identity().await)
            // The original may have been removed, wiped and added as a new node since.
            && pool.iter().any(|node| node.id == copied.node && node.state != NodeState::Removed)
        {
            assert!(engine.add_node(spec(CLONE)).await.is_err(), "a clone joined beside its original");
            self.tell("clones refused");
        }
    }

    async fn take_snapshot(&self, at: &Gateway, desk: &mut Desk) {
        let mark = self.values.get();
        if self.write(at, MARK, 10, Duration::ZERO).await.is_ok()
            && at.rig.engine().run_now("snapshot").await.is_ok()
        {
            desk.snapshotted = Some(mark);
        }
    }

    /// Restores while the gateway lives. That is a drill, or the new gateway is started, at once or too late.
    async fn restore_beside(&self, at: &Gateway, desk: &mut Desk, rng: &mut Pcg64Mcg) {
        let (rig, accept_lost_writes) = (at.rig.beside(), rng.random_bool(0.3));
        let Ok(restored) = restore(Restore { accept_lost_writes, ..rig.restore_request() }).await else {
            return self.tell("restores refused");
        };
        // Of the two nodes that a snapshot is promised on, one may have been rolled back and the other be away.
        if restored.doubt.is_none() && (restored.unreachable.is_empty() || !self.has_rolled_back.get()) {
            let catalog = rig.open_catalog().await.unwrap();
            let mark = catalog.object(rig.bucket, MARK.into(), None, Selection::All, false).await;
            let mark = mark.ok().map(|found| found.object.etag.parse().unwrap());
            assert!(mark >= desk.snapshotted, "a restore passed over a newer snapshot, and did not say so");
            catalog.close().await.unwrap();
        }
        match rng.random_range(0..5) {
            0 => return self.tell("drills"),
            1 => sleep(Duration::from_secs(rng.random_range(0..20))).await,
            _ => {}
        }
        self.start(rig, BTreeSet::new(), desk, "restores started").await;
    }

    /// Copies the catalog, or starts a gateway on the copy from before.
    async fn use_old_catalog(&self, at: &Gateway, desk: &mut Desk) {
        if let Some((rig, had)) = desk.old_catalog.take() {
            return self.start(rig, had, desk, "old catalogs started").await;
        }
        let rig = at.rig.beside();
        let copy = rusqlite::Connection::open(at.rig.catalog_file()).unwrap();
        copy.backup("main", rig.catalog_file(), None::<fn(_)>).unwrap();
        desk.old_catalog = Some((rig, at.had.borrow().clone()));
    }

    async fn start(&self, rig: Rig, had: BTreeSet<u64>, desk: &mut Desk, what: &'static str) {
        if rig.try_boot().await.is_ok() {
            let gateway = Gateway::new(rig).await;
            gateway.had.borrow_mut().extend(had);
            // The log brings along what clients did at other gateways, even where their catalogs never got it.
            self.all()
                .iter()
                .for_each(|other| gateway.had.borrow_mut().extend(other.history.borrow().given_up()));
            self.gateways.borrow_mut().push(gateway);
            desk.snapshotted = None;
            self.tell(what);
        }
    }

    /// Goes back to the gateway before, or insists on this one.
    async fn follow_advice(&self, at: &Gateway, desk: &mut Desk, rng: &mut Pcg64Mcg) {
        desk.snapshotted = None;
        if rng.random_bool(0.5) {
            return self.insist_on(at).await;
        }
        let _ = at.rig.engine().shutdown().await;
        self.gateways.borrow_mut().rotate_right(1);
        self.tell("gateways given up");
    }

    pub async fn insist_on(&self, at: &Gateway) {
        if at.rig.engine().resume_deletes().await.is_err() {
            at.rig.engine().halt().await.unwrap();
            let catalog = at.rig.open_catalog().await.unwrap();
            take_over_at_next_start(&catalog).await.unwrap();
            catalog.close().await.unwrap();
            let _ = at.rig.try_boot().await;
        }
        self.tell("takeovers");
    }
}
