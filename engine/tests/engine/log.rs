//! The commit log: what it holds back, what a restore gets from it, and how it is kept.

use std::sync::atomic::Ordering;
use std::time::Duration;

use anabranch_catalog::Error as CatalogError;
use anabranch_engine::{Error, LogCondition, LogReport, Restore, Restored, Result, restore};
use anabranch_nodes::{BlockStore, Note};
use futures::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use crate::rig::disk::Disk;
use crate::rig::node::{Call, Node};
use crate::rig::{GRACE, MIB, Rig, data, spec};

const SECOND: Duration = Duration::from_secs(1);

/// It takes a snapshot only where the log cannot do without one, or has outgrown it.
async fn logging(nodes: usize) -> Rig {
    Rig::start_with(nodes, 0, |rig| (rig.postgres, rig.tuning.snapshots_by_time) = (None, false)).await
}

async fn report(rig: &Rig) -> LogReport {
    rig.engine().status().await.unwrap().commit_log.unwrap()
}

async fn holders(rig: &Rig) -> Vec<usize> {
    report(rig).await.holders.iter().map(|name| name[1..].parse().unwrap()).collect()
}

async fn put_small(rig: &Rig, values: std::ops::Range<u64>) {
    for value in values {
        rig.put(&value.to_string(), &data(value, 100)).await.unwrap();
    }
}

/// Ends the gateway, and restores into another directory while these nodes are down.
async fn restore_without(rig: &Rig, lost: &[usize]) -> Result<(Rig, Restored)> {
    rig.engine().halt().await.unwrap();
    for (index, node) in rig.nodes.iter().enumerate() {
        node.set(|link| link.down = lost.contains(&index));
    }
    let next = rig.beside();
    restore(next.restore_request()).await.map(|restored| (next, restored))
}

async fn snapshot_id(rig: &Rig) -> i64 {
    rig.engine().catalog().snapshot().await.unwrap().unwrap().id
}

fn copy_catalog(from: &Rig, to: &Rig) {
    let original = rusqlite::Connection::open(from.catalog_file()).unwrap();
    original.backup("main", to.catalog_file(), None::<fn(_)>).unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_restore_without_any_one_node_has_every_write_and_delete() {
    for lost in 0..4 {
        let rig = logging(4).await;
        rig.put("deleted", &data(50, MIB)).await.unwrap();
        rig.engine().run_now("snapshot").await.unwrap();
        put_small(&rig, 0..40).await;
        rig.put("large", &data(51, MIB)).await.unwrap();
        rig.delete("deleted").await.unwrap();
        let (next, restored) = restore_without(&rig, &[lost]).await.unwrap();
        assert_eq!((restored.objects, &restored.doubt), (41, &None));
        assert!(!restored.differs_from_lost && !restored.log_was_off);
        next.boot().await;
        next.assert_holds("39", &data(39, 100)).await;
        next.assert_holds("large", &data(51, MIB)).await;
        assert!(matches!(next.get("deleted").await, Err(Error::Catalog(CatalogError::NoSuchKey))));
        assert_eq!(report(&next).await.state, LogCondition::On);
    }
}

#[tokio::test(start_paused = true)]
async fn a_change_is_neither_answered_nor_seen_until_two_nodes_have_it() {
    let rig = logging(3).await;
    put_small(&rig, 0..1).await;
    rig.nodes[1..3].iter().for_each(|node| node.set(|link| link.parks = Some(Call::AppendLog)));
    let mut delete = Box::pin(rig.delete("0"));
    assert!(timeout(2 * SECOND, &mut delete).await.is_err());
    rig.assert_holds("0", &data(0, 100)).await;
    rig.nodes[2].set(|link| link.parks = None);
    delete.await.unwrap();
    assert!(rig.get("0").await.is_err());
}

#[tokio::test(start_paused = true)]
async fn a_change_that_failed_is_not_replayed_over_later_ones() {
    let rig = logging(3).await;
    put_small(&rig, 0..1).await;
    rig.nodes[1..3].iter().for_each(|node| node.disk.lock().failing_syncs = true);
    assert!(matches!(rig.delete("0").await, Err(Error::Catalog(CatalogError::Unavailable(_)))));
    assert!(report(&rig).await.reason.unwrap().contains("fsync failed"));
    rig.nodes[1..3].iter().for_each(|node| node.disk.lock().failing_syncs = false);
    sleep(5 * SECOND).await;
    put_small(&rig, 1..2).await;
    assert_eq!(restore_without(&rig, &[]).await.unwrap().1.objects, 2);
}

#[tokio::test(start_paused = true)]
async fn no_replica_is_deleted_before_the_log_has_its_release() {
    let rig = Rig::start_with(3, 0, |rig| rig.postgres = None).await;
    rig.put("key", &data(1, MIB)).await.unwrap();
    let content = rig.content("key").await;
    rig.engine().release_snapshots().await.unwrap();
    rig.delete("key").await.unwrap();
    rig.nodes[1..3].iter().for_each(|node| node.set(|link| link.parks = Some(Call::AppendLog)));
    sleep(4 * GRACE).await;
    assert_eq!(rig.holders(&content), [[0, 1, 2]]);
    rig.nodes[1..3].iter().for_each(|node| node.set(|link| link.parks = None));
    rig.settle().await;
}

#[tokio::test(start_paused = true)]
async fn with_one_node_of_three_reads_go_on_and_the_operator_may_allow_writes() {
    let rig = logging(3).await;
    put_small(&rig, 0..1).await;
    rig.nodes[1..3].iter().for_each(|node| node.set(|link| link.down = true));
    sleep(6 * SECOND).await;
    assert!(rig.put("1", &data(1, 100)).await.is_err());
    rig.assert_holds("0", &data(0, 100)).await;
    assert_eq!(report(&rig).await.state, LogCondition::Blocked);
    rig.engine().set_min_copies(Some(1)).await.unwrap();
    put_small(&rig, 1..2).await;
}

#[tokio::test(start_paused = true)]
async fn a_frozen_holder_is_replaced_and_its_records_are_copied() {
    let rig = logging(5).await;
    put_small(&rig, 0..5).await;
    let first = holders(&rig).await;
    for (value, frozen) in (5..).zip(first.clone()) {
        rig.nodes[frozen].set(|link| link.stalled = true);
        let started = Instant::now();
        put_small(&rig, value..value + 1).await;
        assert!(started.elapsed() < SECOND / 10);
        sleep(2 * rig.tuning.replace_after).await;
        assert!(!holders(&rig).await.contains(&frozen));
    }
    rig.engine().halt().await.unwrap();
    let request = Restore { accept_lost_writes: true, ..rig.beside().restore_request() };
    let directory = tempfile::tempdir().unwrap();
    let restored = restore(Restore { catalog_file: directory.path().join("catalog.db"), ..request }).await;
    assert_eq!(restored.unwrap().objects, 8);
}

#[tokio::test(start_paused = true)]
async fn a_wiped_holder_has_no_vote_until_the_log_has_its_copies() {
    for is_mended in [false, true] {
        let rig = logging(3).await;
        rig.engine().set_paused("log", !is_mended).await.unwrap();
        rig.nodes[2].set(|link| link.parks = Some(Call::AppendLog));
        put_small(&rig, 0..3).await;
        rig.nodes[0].reboot(Disk::wipe);
        if is_mended {
            rig.nodes[2].set(|link| link.parks = None);
        }
        sleep(6 * SECOND).await;
        rig.engine().replace_node("n0", false).await.unwrap();
        sleep(30 * SECOND).await;
        match restore_without(&rig, &[1]).await {
            Ok((_, restored)) => assert!(is_mended && restored.objects == 3),
            Err(error) => {
                assert!(!is_mended && error.to_string().contains("--accept-lost-writes"), "{error}")
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_record_that_has_rotted_is_taken_from_another_node_or_is_missed_aloud() {
    let rig = logging(3).await;
    put_small(&rig, 0..20).await;
    sleep(SECOND).await;
    [0.2, 0.5, 0.8]
        .into_iter()
        .zip(&rig.nodes)
        .for_each(|(part, node)| node.disk.lock().corrupt_files("commit-log", part));
    assert_eq!(restore_without(&rig, &[]).await.unwrap().1.objects, 20);
    rig.nodes.iter().for_each(|node| node.disk.lock().corrupt_files("commit-log", 0.65));
    let refusal = restore_without(&rig, &[]).await.err().unwrap().to_string();
    assert!(refusal.contains("of the commit log would not be replayed"), "{refusal}");
}

#[tokio::test(start_paused = true)]
async fn snapshots_follow_the_size_of_the_log_and_trim_it() {
    let rig = logging(3).await;
    let first = snapshot_id(&rig).await;
    put_small(&rig, 0..5).await;
    sleep(10 * rig.tuning.snapshot_interval).await;
    rig.engine().shutdown().await.unwrap();
    rig.boot().await;
    assert_eq!(snapshot_id(&rig).await, first);

    for round in 0..2 {
        let before = snapshot_id(&rig).await;
        for value in 0..100 {
            rig.put("key", &data(100 * round + value, 4000)).await.unwrap();
        }
        sleep(3 * rig.tuning.snapshot_interval).await;
        assert!(snapshot_id(&rig).await > before);
    }
    let segments = rig.nodes[0].store().list_log().await.unwrap().unwrap().segments;
    let logged: u64 = segments.iter().map(|segment| segment.size).sum();
    assert!((400_000..600_000).contains(&logged), "only the second round is needed: {segments:?}");
}

#[tokio::test(start_paused = true)]
async fn an_old_copy_is_rebuilt_at_its_start_unless_the_original_runs() {
    let rig = logging(3).await;
    let (early, late) = (rig.beside(), rig.beside());
    copy_catalog(&rig, &early);
    copy_catalog(&rig, &late);
    put_small(&rig, 0..10).await;
    early.boot().await;
    assert!(early.engine().status().await.unwrap().deletes_held);
    early.engine().halt().await.unwrap();
    put_small(&rig, 10..11).await;

    rig.engine().halt().await.unwrap();
    late.boot().await;
    let status = late.engine().status().await.unwrap();
    assert_eq!((status.objects, status.deletes_held), (11, false));
}

#[tokio::test(start_paused = true)]
async fn a_copy_that_lacks_one_commit_gets_it() {
    let rig = logging(3).await;
    let copy = rig.beside();
    // Between two rounds of the probes, which would tell the nodes of the change.
    sleep(30 * SECOND + SECOND / 10).await;
    copy_catalog(&rig, &copy);
    put_small(&rig, 0..1).await;
    rig.engine().halt().await.unwrap();
    copy.boot().await;
    copy.assert_holds("0", &data(0, 100)).await;
    assert_eq!(copy.recoveries.load(Ordering::Relaxed), 0);
}

#[tokio::test(start_paused = true)]
async fn an_old_copy_with_writes_of_its_own_is_not_replaced() {
    let rig = logging(3).await;
    let mut copy = rig.beside();
    copy_catalog(&rig, &copy);
    put_small(&rig, 0..3).await;
    copy.tuning.commit_log = false;
    copy.boot().await;
    put_small(&copy, 7..8).await;
    copy.tuning.commit_log = true;
    for gateway in [&rig, &copy] {
        gateway.engine().halt().await.unwrap();
    }
    copy.boot().await;
    copy.assert_holds("7", &data(7, 100)).await;
    assert!(copy.engine().status().await.unwrap().deletes_held);
}

#[tokio::test(start_paused = true)]
async fn what_the_old_gateway_acknowledged_after_a_restore_is_there_at_the_start() {
    let rig = logging(3).await;
    let next = rig.beside();
    restore(next.restore_request()).await.unwrap();
    put_small(&rig, 0..1).await;
    next.boot().await;
    next.assert_holds("0", &data(0, 100)).await;
    assert!(rig.put("1", &data(1, 100)).await.is_err());
    assert!(!next.engine().status().await.unwrap().deletes_held);
}

#[tokio::test(start_paused = true)]
async fn a_restore_finds_nodes_that_only_the_log_names() {
    let rig = logging(1).await;
    rig.engine().set_paused("snapshot", true).await.unwrap();
    for node in 1..3 {
        rig.engine().add_node(spec(node)).await.unwrap();
    }
    sleep(5 * SECOND).await;
    rig.nodes[0].set(|link| link.parks = Some(Call::AppendLog));
    put_small(&rig, 0..3).await;
    assert_eq!(restore_without(&rig, &[]).await.unwrap().1.objects, 3);
}

#[tokio::test(start_paused = true)]
async fn a_time_without_the_log_ends_with_a_snapshot() {
    let mut rig = logging(3).await;
    for (is_on, state, values) in [(false, LogCondition::Off, 0..3), (true, LogCondition::On, 3..6)] {
        rig.engine().halt().await.unwrap();
        rig.tuning.commit_log = is_on;
        rig.boot().await;
        put_small(&rig, values).await;
        assert_eq!(report(&rig).await.state, state);
    }
    assert_eq!(restore_without(&rig, &[0]).await.unwrap().1.objects, 6);
}

#[tokio::test(start_paused = true)]
async fn a_restore_that_is_given_one_node_does_not_stop_at_its_failed_record() {
    let rig = logging(3).await;
    sleep(10 * SECOND).await;
    let down =
        |nodes: &[usize]| (0..3).for_each(|at| rig.nodes[at].set(|link| link.down = nodes.contains(&at)));
    rig.nodes[1..3].iter().for_each(|node| node.disk.lock().failing_syncs = true);
    assert!(rig.put("failed", &data(1, 100)).await.is_err());
    rig.nodes[1..3].iter().for_each(|node| node.disk.lock().failing_syncs = false);
    down(&[0]);
    sleep(SECOND).await;
    put_small(&rig, 0..1).await;
    rig.engine().halt().await.unwrap();
    down(&[]);
    let next = rig.beside();
    restore(Restore { nodes: vec![spec(0)], ..next.restore_request() }).await.unwrap();
    next.boot().await;
    next.assert_holds("0", &data(0, 100)).await;
}

#[tokio::test(start_paused = true)]
async fn one_write_after_a_restore_is_noticed_although_the_nodes_answer_late() {
    let rig = logging(3).await;
    let next = rig.beside();
    restore(next.restore_request()).await.unwrap();
    put_small(&rig, 0..1).await;
    rig.engine().halt().await.unwrap();
    rig.nodes.iter().for_each(|node| node.set(|link| link.down = true));
    next.boot().await;
    rig.nodes.iter().for_each(|node| node.set(|link| link.down = false));
    sleep(10 * SECOND).await;
    assert!(next.engine().status().await.unwrap().deletes_held);
    assert_eq!(restore_without(&next, &[]).await.unwrap().1.objects, 1);
}

#[tokio::test(start_paused = true)]
async fn a_node_that_was_rolled_back_has_no_vote() {
    let (rig, old) = (logging(3).await, Node::new());
    old.reboot(|disk| disk.copy_from(&rig.nodes[2].disk.lock()));
    put_small(&rig, 0..1).await;
    sleep(5 * SECOND).await;
    put_small(&rig, 1..2).await;
    sleep(SECOND).await;
    rig.engine().halt().await.unwrap();
    rig.nodes[2].reboot(|disk| disk.copy_from(&old.disk.lock()));
    assert!(restore_without(&rig, &[1]).await.err().unwrap().to_string().contains("have lost their files"));
}

#[tokio::test(start_paused = true)]
async fn an_outdated_catalog_acknowledges_nothing() {
    let rig = logging(3).await;
    let copy = rig.beside();
    copy_catalog(&rig, &copy);
    put_small(&rig, 0..3).await;
    copy.boot().await;
    assert!(copy.put("lost", &data(9, 100)).await.unwrap_err().to_string().contains("outdated"));
    copy.engine().resume_deletes().await.unwrap();
    put_small(&copy, 9..10).await;
}

#[tokio::test(start_paused = true)]
async fn disks_that_are_too_full_for_the_log_are_freed_all_the_same() {
    let rig = logging(3).await;
    for key in ["deleted", "next"] {
        rig.put(key, &data(1, MIB)).await.unwrap();
    }
    rig.delete("deleted").await.unwrap();
    for node in &rig.nodes {
        let mut disk = node.disk.lock();
        disk.capacity = disk.used();
    }
    // The zeros ahead in the log's segments take some more records.
    for _ in 0..200 {
        let _ = rig.put("filler", &data(0, 0)).await;
    }
    assert!(matches!(rig.delete("next").await, Err(Error::Catalog(CatalogError::NoRoomToLog))));
    rig.engine().release_snapshots().await.unwrap();
    rig.eventually(async || rig.delete("next").await.map_err(|error| error.to_string())).await;
}

#[tokio::test(start_paused = true)]
async fn new_nodes_hold_no_log_until_the_older_ones_have_heard_of_them() {
    let rig = logging(3).await;
    let down =
        |nodes: &[usize]| (0..5).for_each(|at| rig.nodes[at].set(|link| link.down = nodes.contains(&at)));
    down(&[0, 1]);
    sleep(6 * SECOND).await;
    for node in 3..5 {
        rig.engine().add_node(spec(node)).await.unwrap();
    }
    assert!(rig.put("early", &data(9, 100)).await.is_err());
    let problems = rig.engine().status().await.unwrap().problems;
    assert!(problems.iter().any(|problem| problem.message.contains("cannot use n3, n4 yet")));

    // Now a second one hears of them, but gets no record.
    rig.nodes[1].set(|link| link.parks = Some(Call::AppendLog));
    rig.engine().set_paused("snapshot", true).await.unwrap();
    down(&[0]);
    sleep(10 * SECOND).await;
    put_small(&rig, 0..3).await;
    let refusal = restore_without(&rig, &[2]).await.err().unwrap().to_string();
    assert!(refusal.contains("--accept-lost-writes"), "{refusal}");
    let next = rig.beside();
    let all = Restore { nodes: (0..5).map(spec).collect(), ..next.restore_request() };
    assert_eq!(restore(all).await.unwrap().objects, 3);
}

#[tokio::test(start_paused = true)]
async fn a_snapshot_that_only_the_missing_node_knew_is_no_newer_state() {
    let rig = logging(3).await;
    put_small(&rig, 0..3).await;
    let notes =
        join_all(rig.nodes[..2].iter().map(async |node| node.store().read_note(Note::Snapshot).await));
    let notes = notes.await;
    rig.engine().run_now("snapshot").await.unwrap();
    rig.engine().halt().await.unwrap();
    for (node, note) in rig.nodes.iter().zip(notes) {
        node.store().write_note(Note::Snapshot, note.unwrap().unwrap()).await.unwrap();
    }
    let (next, _) = restore_without(&rig, &[2]).await.unwrap();
    next.boot().await;
    put_small(&next, 3..4).await;
    let (last, restored) = restore_without(&next, &[]).await.unwrap();
    assert_eq!(restored.objects, 4);
    last.boot().await;
    assert!(!last.engine().status().await.unwrap().deletes_held);
}

#[tokio::test(start_paused = true)]
async fn a_trickle_of_writes_does_not_have_the_nodes_probed_with_more() {
    let rig = logging(3).await;
    let sent = async || rig.engine().nodes().await.unwrap().nodes[0].write.bytes;
    sleep(5 * SECOND).await;
    rig.engine().set_paused("snapshot", true).await.unwrap();
    let before = sent().await;
    for value in 0..100 {
        rig.put(&value.to_string(), &data(value, 10_000)).await.unwrap();
        sleep(SECOND / 5).await;
    }
    assert!(sent().await - before < 1_500_000);
}

#[tokio::test(start_paused = true)]
async fn the_operator_may_have_new_nodes_count_although_the_old_ones_are_gone() {
    let rig = logging(1).await;
    rig.nodes[0].set(|link| link.down = true);
    sleep(6 * SECOND).await;
    for node in 1..3 {
        rig.engine().add_node(spec(node)).await.unwrap();
    }
    assert!(rig.put("early", &data(9, 100)).await.is_err());
    for least in [Some(1), None] {
        rig.engine().set_min_copies(least).await.unwrap();
    }
    put_small(&rig, 0..1).await;
}
