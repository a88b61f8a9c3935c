//! Erasure coding, from the first stripe to the last.

use std::collections::BTreeMap;
use std::time::Duration;

use anabranch_catalog::{NodeState, Replica, ReplicaState, Selection, Stripe, Stripes};
use anabranch_config::Erasure;
use anabranch_engine::{Fault, Key, ReadOptions, Restore, WriteOptions, restore};
use bytes::Bytes;
use tokio::time::{Instant, sleep};

use crate::rig::disk::Disk;
use crate::rig::{MIB, Rig, blocks_of, body, data, spec};

const MINUTE: Duration = Duration::from_secs(60);

type Objects = BTreeMap<String, Bytes>;

async fn pool(nodes: usize, prepare: impl FnOnce(&mut Rig)) -> Rig {
    Rig::start_with(nodes, 0, |rig| {
        rig.tuning.code_after = Some(Duration::from_secs(5));
        prepare(rig);
    })
    .await
}

impl Rig {
    async fn fill(&self, count: u64, size: usize) -> Objects {
        let objects: Objects =
            (0..count).map(|value| (format!("{size}/{value:02}"), data(value, size))).collect();
        for (key, data) in &objects {
            self.put(key, data).await.unwrap();
        }
        objects
    }

    async fn stripes(&self) -> Vec<Stripe> {
        self.engine().catalog().stripes(Stripes::All, 0, usize::MAX).await.unwrap()
    }

    /// Waits until the pool is in order, with thinned stripes of these numbers of data blocks.
    async fn await_widths(&self, expected: &[usize]) {
        self.eventually(async || {
            let stripes = self.stripes().await;
            let mut widths: Vec<_> =
                stripes.iter().map(|it| if it.is_thinned { it.data().len() } else { 0 }).collect();
            widths.sort_unstable();
            if widths == expected { Ok(()) } else { Err(format!("the widths are {widths:?}")) }
        })
        .await;
        self.settle().await;
    }

    async fn assert_holds_all(&self, objects: &Objects) {
        for (key, data) in objects {
            self.assert_holds(key, data).await;
        }
    }
}

async fn coded(nodes: usize, prepare: impl FnOnce(&mut Rig)) -> (Rig, Objects) {
    let rig = pool(nodes, prepare).await;
    let objects = rig.fill(8, 200_000).await;
    rig.await_widths(&[4, 4]).await;
    (rig, objects)
}

#[tokio::test(start_paused = true)]
async fn any_two_of_six_nodes_can_be_lost() {
    let rig = pool(6, |rig| rig.tuning.replace_after = 600 * MINUTE).await;
    let mut objects = rig.fill(4, 200_000).await;
    objects.extend(rig.fill(1, 4 * MIB).await);
    rig.await_widths(&[4, 4]).await;
    assert!(rig.holders(&rig.content("200000/00").await).concat().len() == 1);
    for pair in (0..6).flat_map(|first| (0..first).map(move |second| [first, second])) {
        pair.iter().for_each(|node| rig.nodes[*node].set(|link| link.down = true));
        rig.assert_holds_all(&objects).await;
        let range = Selection::Range { first: 1_000_000, last: Some(1_199_999) };
        let content = rig.find("4194304/00", range).await.unwrap().content.unwrap();
        assert!(
            rig.read(content, ReadOptions::default()).await.unwrap()
                == objects["4194304/00"][1_000_000..1_200_000]
        );
        pair.iter().for_each(|node| rig.nodes[*node].set(|link| link.down = false));
        sleep(Duration::from_secs(10)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_frozen_node_delays_a_read_only_briefly() {
    let (rig, objects) = coded(6, |_| {}).await;
    rig.nodes[rig.holders(&rig.content("200000/00").await)[0][0]].set(|link| link.stalled = true);
    let started = Instant::now();
    rig.assert_holds("200000/00", &objects["200000/00"]).await;
    assert!(started.elapsed() < Duration::from_secs(1));
}

#[tokio::test(start_paused = true)]
async fn encrypted_blocks_are_coded_and_repaired_without_their_key() {
    let (rig, key, secret) = (pool(4, |_| {}).await, Key::generate(), data(9, 300_000));
    let plain = rig.fill(1, 290_000).await;
    let options = WriteOptions { key: Some(key.clone()), ..WriteOptions::default() };
    rig.publish("secret", "", rig.engine().write(body(&secret), options).await.unwrap()).await.unwrap();
    rig.await_widths(&[2]).await;
    for node in 0..4 {
        rig.nodes[node].disk.lock().corrupt(|size| Some(size / 2));
        rig.engine().run_now("scrub").await.unwrap();
        sleep(MINUTE).await;
    }
    rig.await_widths(&[2]).await;
    let options = ReadOptions { key: Some(key), ..ReadOptions::default() };
    assert!(rig.read(rig.content("secret").await, options).await.unwrap() == secret);
    rig.assert_holds_all(&plain).await;
}

#[tokio::test(start_paused = true)]
async fn rot_in_every_shard_is_survived_if_it_is_in_different_frames() {
    let rig = pool(4, |_| {}).await;
    let objects = rig.fill(2, 900_000).await;
    rig.await_widths(&[2]).await;
    for (index, node) in rig.nodes.iter().enumerate() {
        node.disk.lock().corrupt(|size| (size > 900_000).then_some(30_000 + index * 200_000));
    }
    rig.assert_holds_all(&objects).await;
    rig.engine().run_now("scrub").await.unwrap();
    rig.settle().await;
}

#[tokio::test(start_paused = true)]
async fn a_node_that_stays_away_is_made_up_for_by_narrower_stripes_or_by_a_spare_node() {
    for (nodes, widths) in [(6, &[2, 3, 3][..]), (7, &[4, 4])] {
        let (rig, objects) = coded(6, |_| {}).await;
        if nodes == 7 {
            rig.engine().set_paused("erasure", true).await.unwrap();
            rig.engine().add_node(spec(6)).await.unwrap();
        }
        rig.nodes[0].reboot(Disk::wipe);
        rig.engine().drain_node("n0").await.unwrap();
        sleep(MINUTE).await;
        rig.engine().remove_node("n0").await.unwrap();
        rig.await_widths(widths).await;
        [1, 2].iter().for_each(|node| rig.nodes[*node].set(|link| link.down = true));
        rig.assert_holds_all(&objects).await;
    }
}

#[tokio::test(start_paused = true)]
async fn what_is_left_of_a_lost_stripe_gets_replicas() {
    let (rig, objects) = coded(6, |_| {}).await;
    let mut left = objects.clone();
    for key in objects.keys() {
        if rig.holders(&rig.content(key).await)[0][0] < 3 {
            left.remove(key);
        }
    }
    rig.nodes[..3].iter().for_each(|node| node.set(|link| link.down = true));
    sleep(2 * MINUTE).await;
    for key in left.keys() {
        assert_eq!(rig.holders(&rig.content(key).await), [[3, 4, 5]]);
    }
    let status = rig.engine().status().await.unwrap();
    assert!(status.blocks_without_sound_copy > 0 && status.erasure.failures_survived == 0);
    rig.nodes[..3].iter().for_each(|node| node.set(|link| link.down = false));
    sleep(MINUTE).await;
    rig.settle().await;
    rig.assert_holds_all(&objects).await;
}

#[tokio::test(start_paused = true)]
async fn deleted_members_leave_the_disks_and_the_survivors_are_coded_together() {
    let (rig, mut objects) = coded(6, |_| {}).await;
    let doomed: Vec<_> = objects.keys().step_by(2).cloned().collect();
    let mut blocks = Vec::new();
    for key in doomed {
        blocks.push(rig.content(&key).await);
        rig.delete(&key).await.unwrap();
        objects.remove(&key);
    }
    rig.await_widths(&[4]).await;
    assert!(blocks.iter().all(|content| rig.holders(content)[0].is_empty()));
    rig.assert_holds_all(&objects).await;
    for key in objects.keys() {
        rig.delete(key).await.unwrap();
    }
    rig.await_widths(&[]).await;
    assert_eq!(rig.engine().status().await.unwrap().erasure.coded_bytes, 0);
}

#[tokio::test(start_paused = true)]
async fn stripes_follow_the_replica_count_and_end_when_coding_is_turned_off() {
    let (rig, objects) = coded(6, |_| {}).await;
    rig.engine().set_replicas("STANDARD", 4).await.unwrap();
    rig.await_widths(&[2, 3, 3]).await;
    rig.engine().set_erasure(Some(Erasure::Off), None).await.unwrap();
    rig.await_widths(&[]).await;
    assert_eq!(rig.holders(&rig.content("200000/00").await)[0].len(), 4);
    rig.assert_holds_all(&objects).await;
}

#[tokio::test(start_paused = true)]
async fn a_zone_can_be_lost() {
    let zones =
        |rig: &mut Rig| (0..).zip(&mut rig.specs).for_each(|(at, it)| it.zone = Some((at / 4).to_string()));
    let rig = pool(6, zones).await;
    let objects = rig.fill(4, 200_000).await;
    rig.await_widths(&[2, 2]).await;
    rig.nodes[..4].iter().for_each(|node| node.set(|link| link.down = true));
    rig.assert_holds_all(&objects).await;
}

#[tokio::test(start_paused = true)]
async fn blocks_that_are_being_read_are_not_coded() {
    let rig = pool(6, |_| {}).await;
    let objects = rig.fill(4, 200_000).await;
    for _ in 0..20 {
        rig.assert_holds_all(&objects).await;
        sleep(Duration::from_secs(2)).await;
    }
    assert_eq!(rig.stripes().await, []);
    rig.await_widths(&[4]).await;
}

#[tokio::test(start_paused = true)]
async fn replicas_stay_while_a_snapshot_counts_on_them() {
    let rig = pool(6, |rig| rig.postgres = None).await;
    rig.engine().set_paused("snapshot", true).await.unwrap();
    rig.fill(4, 200_000).await;
    rig.engine().run_now("snapshot").await.unwrap();
    for expected in [3, 3, 1] {
        sleep(MINUTE).await;
        assert_eq!(
            (rig.stripes().await.len(), rig.holders(&rig.content("200000/00").await)[0].len()),
            (1, expected)
        );
        rig.engine().run_now("snapshot").await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_restore_knows_the_stripes() {
    let (rig, objects) = coded(6, |rig| rig.postgres = None).await;
    rig.engine().halt().await.unwrap();
    [0, 1].iter().for_each(|node| rig.nodes[*node].set(|link| link.down = true));
    let next = rig.beside();
    let restored = restore(Restore { accept_lost_writes: true, ..next.restore_request() }).await.unwrap();
    assert_eq!(restored.missing_blocks, 0);
    next.boot().await;
    next.assert_holds_all(&objects).await;
}

#[tokio::test(start_paused = true)]
async fn a_catalog_from_before_the_stripes_salvages_what_a_lost_disk_held() {
    let rig = pool(6, |rig| (rig.postgres, rig.tuning.commit_log) = (None, false)).await;
    let (objects, old) = (rig.fill(8, 200_000).await, rig.beside());
    rusqlite::Connection::open(rig.catalog_file())
        .unwrap()
        .backup("main", old.catalog_file(), None::<fn(_)>)
        .unwrap();
    rig.await_widths(&[4, 4]).await;
    let lost = rig.holders(&rig.content("200000/00").await)[0][0];
    rig.engine().shutdown().await.unwrap();
    rig.nodes[lost].reboot(Disk::wipe);
    old.boot().await;
    old.engine().set_paused("erasure", true).await.unwrap();
    sleep(Duration::from_millis(100)).await;
    old.engine().resume_deletes().await.unwrap();
    old.engine().replace_node(&spec(lost).name, false).await.unwrap();
    sleep(MINUTE).await;
    assert!(old.get("200000/00").await.is_err() && old.engine().release_quarantine().await.is_err());
    let findings = old.engine().verify(Default::default()).await.unwrap().findings;
    assert!(findings.iter().any(|finding| finding.detail.contains("may rebuild it")));
    old.engine().set_paused("erasure", false).await.unwrap();
    sleep(MINUTE).await;
    old.assert_holds_all(&objects).await;
    old.engine().release_quarantine().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn lost_shards_of_objects_that_were_just_deleted_count() {
    let (rig, _) = coded(6, |rig| rig.tuning.grace_period = 60 * MINUTE).await;
    rig.engine().set_paused("repair", true).await.unwrap();
    let shard = rig.stripes().await[0].shards[0].block.clone();
    for value in 0..8 {
        let key = format!("200000/{value:02}");
        if blocks_of(&rig.content(&key).await) == [shard.id] {
            rig.delete(&key).await.unwrap();
        }
    }
    let damaged = Replica { state: ReplicaState::Damaged, ..shard.replicas[0] };
    rig.engine().catalog().settle_replicas(shard.id, vec![damaged]).await.unwrap();
    assert_eq!(rig.engine().status().await.unwrap().erasure.failures_survived, 1);
}

#[tokio::test(start_paused = true)]
async fn shards_that_share_a_node_count_once() {
    let (rig, _) = coded(6, |_| {}).await;
    let mut stripe = rig.stripes().await.remove(0);
    stripe.shards[0].block.replicas = stripe.shards[1].block.replicas.clone();
    assert_eq!(stripe.worth(|_| true), 2);
}

#[tokio::test(start_paused = true)]
async fn a_stripe_that_cannot_be_coded_anew_is_still_repaired_and_causes_no_churn() {
    let (rig, objects) = coded(6, |_| {}).await;
    for node in &rig.nodes[1..6] {
        let mut disk = node.disk.lock();
        disk.capacity = disk.used() + 150_000;
    }
    sleep(MINUTE).await;
    rig.engine().set_replicas("STANDARD", 4).await.unwrap();
    rig.engine().set_erasure(Some(Erasure::Off), None).await.unwrap();
    rig.nodes[0].disk.lock().corrupt(|size| (200_000..201_000).contains(&size).then_some(100));
    rig.engine().run_now("scrub").await.unwrap();
    sleep(2 * MINUTE).await;
    assert!(rig.stripes().await.iter().map(|stripe| stripe.worth(|_| true)).eq([3, 3]));
    let status = rig.engine().status().await.unwrap();
    assert!(status.blocks_short_of_copies > 0 && status.erasure.failures_survived < 3, "{status:?}");
    let copied = async || rig.engine().status().await.unwrap().activity.repaired_bytes;
    let before = copied().await;
    sleep(15 * MINUTE).await;
    assert_eq!(copied().await, before);
    rig.assert_holds_all(&objects).await;
}

#[tokio::test(start_paused = true)]
async fn no_parity_is_written_while_deletes_are_held() {
    let (rig, _) = coded(6, |_| {}).await;
    rig.engine().catalog().record_damage("a test".into()).await.unwrap();
    rig.nodes[0].set(|link| link.down = true);
    let held = || rig.nodes.iter().map(|node| node.disk.lock().replicas().len()).sum::<usize>();
    sleep(MINUTE).await;
    let before = held();
    sleep(2 * MINUTE).await;
    assert_eq!(held(), before);
}

#[tokio::test(start_paused = true)]
async fn a_node_can_be_drained_of_the_shards_of_a_lost_stripe() {
    let (rig, _) = coded(6, |_| {}).await;
    rig.engine().set_paused("erasure", true).await.unwrap();
    rig.nodes[..3].iter().for_each(|node| node.set(|link| link.down = true));
    for node in [6, 7] {
        rig.engine().add_node(spec(node)).await.unwrap();
    }
    sleep(MINUTE).await;
    rig.engine().drain_node("n3").await.unwrap();
    rig.eventually(async || rig.engine().remove_node("n3").await.map_err(|error| error.to_string())).await;
}

#[tokio::test(start_paused = true)]
async fn deleting_the_lost_objects_of_a_stripe_ends_the_alarm() {
    let (rig, mut objects) = coded(6, |_| {}).await;
    for node in 0..3 {
        rig.nodes[node].reboot(Disk::wipe);
    }
    for node in 0..3 {
        rig.engine().replace_node(&spec(node).name, false).await.unwrap();
    }
    sleep(MINUTE).await;
    for finding in rig.engine().verify(Default::default()).await.unwrap().findings {
        if finding.fault == Fault::Damaged {
            rig.delete(&finding.key).await.unwrap();
            objects.remove(&finding.key);
        }
    }
    sleep(2 * MINUTE).await;
    let status = rig.engine().status().await.unwrap();
    assert_eq!((status.blocks_short_of_copies, status.erasure.failures_survived), (0, 2));
    assert!((1..8).contains(&objects.len()));
    rig.assert_holds_all(&objects).await;
}

#[tokio::test(start_paused = true)]
async fn a_draining_node_keeps_its_shards_while_their_stripe_is_short() {
    for leaving in 0..3 {
        let (rig, objects) = coded(6, |rig| rig.tuning.replace_after = 600 * MINUTE).await;
        let (engine, rotten, away) = (rig.engine(), &rig.nodes[4], &rig.nodes[5]);
        engine.set_paused("repair", true).await.unwrap();
        rotten.reboot(Disk::wipe);
        engine.replace_node("n4", false).await.unwrap();
        away.set(|link| link.down = true);
        sleep(MINUTE).await;
        engine.drain_node(&spec(leaving).name).await.unwrap();
        engine.set_paused("repair", false).await.unwrap();
        sleep(5 * MINUTE).await;
        // No other node has failed than the two that the stripes were made to survive.
        rotten.reboot(Disk::wipe);
        rig.assert_holds_all(&objects).await;

        engine.replace_node("n4", false).await.unwrap();
        away.set(|link| link.down = false);
        rig.eventually(async || {
            let node = rig.record_at(&spec(leaving).location).await.unwrap();
            (node.state == NodeState::Drained).then_some(()).ok_or(format!("{node:?}"))
        })
        .await;
        rig.assert_holds_all(&objects).await;
    }
}
