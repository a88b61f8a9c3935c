//! After the storm: every gateway does its worst, the rule is checked, and one gateway puts the store in order.

use std::time::Duration;

use anabranch_catalog::NodeState;
use rand::RngExt;
use rand_pcg::Pcg64Mcg;
use tokio::time::{advance, sleep};

use super::coding::archived;
use super::gateway::objects;
use super::rule::sound_blocks;
use super::{Gateway, KEYS, NODES, Run};
use crate::rig::disk::Disk;
use crate::rig::{PAST_THE_HORIZON, spec};

impl Run {
    pub async fn end(&self, mut rng: Pcg64Mcg) {
        let at = self.current();
        // The operator's last act may have outlasted the storm, and left a node down.
        at.rig.nodes.iter().for_each(|node| node.set(|link| link.down = false));
        at.rig.nodes.iter().for_each(|node| node.reboot(Disk::cut_power));
        self.sweep().await;
        for gateway in self.all() {
            let _ = gateway.rig.engine().shutdown().await;
        }
        self.check_the_rule().await;

        if at.rig.try_boot().await.is_err() || !at.is_confident().await {
            self.insist_on(&at).await;
        }
        self.gather_nodes(&at).await;
        // A disk that a later catalog has used shows this one to be old.
        if !at.is_confident().await {
            self.insist_on(&at).await;
        }
        self.sweep().await;
        at.rig.engine().shutdown().await.unwrap();
        self.check_the_rule().await;

        at.rig.boot().await;
        self.put_in_order(&at).await;
        for key in (0..KEYS).map(|key| key.to_string()).chain(["late".into()]).chain(archived()) {
            self.read(&at, &key, None, Duration::ZERO).await.unwrap();
        }
        if rng.random_bool(0.25) {
            self.return_with_the_last_copies(&at, &mut rng).await;
        }
        at.rig.engine().halt().await.unwrap();
    }

    async fn sweep(&self) {
        for pause in [PAST_THE_HORIZON, Duration::from_secs(5)] {
            self.note_releases().await;
            for gateway in self.all() {
                let _ = gateway.rig.engine().run_now("check").await;
            }
            sleep(pause).await;
        }
    }

    async fn gather_nodes(&self, at: &Gateway) {
        for spec in &at.rig.specs {
            let engine = at.rig.engine();
            match name_at(at, &spec.location).await {
                Some(name) => engine.undrain_node(&name).await.unwrap(),
                None => engine.add_node(spec.clone()).await.unwrap(),
            }
            engine.replace_node(&name_at(at, &spec.location).await.unwrap(), false).await.unwrap();
        }
    }

    async fn put_in_order(&self, at: &Gateway) {
        let engine = at.rig.engine();
        // An old catalog still lists what a newer one has deleted.
        for (key, value) in objects(engine.catalog(), at.rig.bucket).await.unwrap() {
            if self.all().len() > 1 && self.released.borrow().contains(&value) {
                self.change(at, &key, None, at.rig.delete(&key)).await.unwrap();
            }
        }
        // Long enough for a clock that has jumped to be believed again.
        advance(Duration::from_mins(11)).await;
        let release = async || match engine.release_quarantine().await {
            Err(error) => Err(format!("{error}: {:#?}", engine.status().await)),
            Ok(()) => Ok(()),
        };
        let settle = async {
            at.rig.eventually(release).await;
            engine.run_now("scrub").await.unwrap();
            at.rig.settle().await;
        };
        // A few small blocks that only a snapshot keeps would otherwise wait for a day.
        let unpin = async {
            loop {
                sleep(Duration::from_secs(40)).await;
                let _ = engine.run_now("snapshot").await;
            }
        };
        tokio::select! { () = settle => {}, () = unpin => {} }
    }

    /// A dead node is drained, every other disk is lost, and the dead node comes back.
    async fn return_with_the_last_copies(&self, at: &Gateway, rng: &mut Pcg64Mcg) {
        let (engine, index) = (at.rig.engine(), rng.random_range(0..NODES));
        let (node, is_removed) = (&at.rig.nodes[index], rng.random_bool(0.5));
        let name = name_at(at, &spec(index).location).await.unwrap();
        let mut last = sound_blocks(node).await;
        let owed = self.owed(at).await;
        last.retain(|block| owed.iter().any(|(owed, _)| owed == block));
        node.set(|link| link.down = true);
        engine.drain_node(&name).await.unwrap();
        let is_drained = async || {
            let pool = engine.nodes().await.unwrap();
            let is_drained = pool.nodes.iter().any(|node| node.name == name && node.state == "drained");
            if is_drained { Ok(()) } else { Err(format!("{:#?}", engine.status().await)) }
        };
        at.rig.eventually(is_drained).await;
        if is_removed {
            engine.remove_node(&name).await.unwrap();
        }
        (0..NODES).filter(|other| *other != index).for_each(|other| at.rig.nodes[other].reboot(Disk::wipe));
        sleep(Duration::from_secs(rng.random_range(0..15))).await;
        node.set(|link| link.down = false);
        if is_removed {
            engine.add_node(at.rig.specs[index].clone()).await.unwrap();
        }
        self.sweep().await;
        assert!(last.is_subset(&sound_blocks(node).await), "the last copies of blocks were erased");
        self.tell("returns with the last copies");
    }
}

/// A restore renames a node whose name is taken, and keeps the record of the node that was there before.
async fn name_at(at: &Gateway, location: &str) -> Option<String> {
    at.rig.record_at(location).await.filter(|node| node.state != NodeState::Removed).map(|node| node.name)
}
