//! Nodes that come, go, rot and fill.

use std::time::Duration;

use anabranch_catalog::Node;
use anabranch_engine::{Error, Fault, VerifyCursor};
use tokio::time::sleep;

use crate::rig::disk::Disk;
use crate::rig::{GRACE, MIB, Rig, data, spec};

async fn filled(nodes: usize) -> Rig {
    let rig = Rig::start(nodes).await;
    for value in 0..6 {
        rig.put(&value.to_string(), &data(value, MIB + 1000)).await.unwrap();
    }
    rig.settle().await;
    rig
}

async fn assert_whole(rig: &Rig) {
    for value in 0..6 {
        rig.assert_holds(&value.to_string(), &data(value, MIB + 1000)).await;
    }
}

async fn repaired(rig: &Rig) -> u64 {
    rig.engine().status().await.unwrap().activity.repaired_bytes
}

#[tokio::test(start_paused = true)]
async fn a_node_is_waited_for_then_replaced_and_its_surplus_dropped() {
    let rig = filled(4).await;
    let content = rig.content("0").await;
    let away = rig.holders(&content)[0][0];
    rig.nodes[away].set(|link| link.down = true);
    sleep(rig.tuning.replace_after - GRACE).await;
    assert_eq!(rig.holders(&content)[0].len(), 3);
    assert_whole(&rig).await;

    rig.eventually(async || (rig.holders(&content)[0].len() == 4).then_some(()).ok_or("no new copy".into()))
        .await;
    rig.crash_and_restart().await;
    rig.nodes[away].set(|link| link.down = false);
    rig.settle().await;
    assert_eq!(rig.holders(&content)[0].len(), 3);
}

#[tokio::test(start_paused = true)]
async fn what_a_node_missed_reaches_it_when_it_returns() {
    let rig = Rig::start(3).await;
    rig.nodes[0].set(|link| link.down = true);
    rig.put("key", &data(1, 3 * MIB)).await.unwrap();
    rig.nodes[1].set(|link| link.down = true);
    assert!(matches!(rig.put("other", &data(2, MIB)).await, Err(Error::Unavailable(_))));
    sleep(5 * GRACE).await;
    assert!(rig.engine().ready().await.is_err());
    rig.nodes.iter().for_each(|node| node.set(|link| link.down = false));
    sleep(5 * GRACE).await;
    assert_eq!(rig.holders(&rig.content("key").await), [[0, 1, 2]; 3]);
    rig.settle().await;
}

#[tokio::test(start_paused = true)]
async fn one_bad_frame_sets_off_the_repair_of_a_whole_node() {
    let rig = filled(3).await;
    rig.nodes[0].disk.lock().corrupt(|_| Some(100));
    rig.nodes[1..].iter().for_each(|node| node.set(|link| link.latency = Duration::from_millis(5)));
    sleep(10 * GRACE).await;
    assert_whole(&rig).await;
    sleep(10 * GRACE).await;
    assert!(repaired(&rig).await >= 6 * (MIB as u64 + 1000));
    rig.settle().await;
}

#[tokio::test(start_paused = true)]
async fn replicas_damaged_in_different_frames_make_a_sound_block() {
    let (rig, whole) = (Rig::start(3).await, data(1, MIB));
    rig.put("key", &whole).await.unwrap();
    rig.settle().await;
    for (index, node) in rig.nodes.iter().enumerate() {
        node.disk.lock().corrupt(|size| (size > MIB).then_some(1000 + index * 200_000));
    }
    rig.assert_holds("key", &whole).await;
    rig.settle().await;
}

#[tokio::test(start_paused = true)]
async fn bytes_that_are_sound_nowhere_fail_the_read_and_are_named() {
    let rig = Rig::start(3).await;
    rig.put("sound", &data(1, MIB / 2)).await.unwrap();
    rig.put("rotten", &data(2, MIB)).await.unwrap();
    rig.settle().await;
    rig.nodes.iter().for_each(|node| node.disk.lock().corrupt(|size| (size > MIB).then_some(900_000)));
    assert!(matches!(rig.get("rotten").await, Err(Error::Damaged(_))));
    let page = rig.engine().verify(VerifyCursor::default()).await.unwrap();
    let findings: Vec<_> =
        page.findings.iter().map(|finding| (finding.key.as_str(), finding.fault)).collect();
    assert_eq!((page.objects, findings), (2, vec![("rotten", Fault::Damaged)]));
    sleep(10 * GRACE).await;
    assert_eq!(rig.engine().status().await.unwrap().blocks_without_sound_copy, 1);
    assert_eq!(rig.holders(&rig.content("rotten").await), [[0, 1, 2]]);
}

#[tokio::test(start_paused = true)]
async fn a_wiped_disk_is_left_alone_until_it_is_replaced() {
    let rig = filled(3).await;
    rig.nodes[2].reboot(Disk::wipe);
    rig.put("meanwhile", &data(9, MIB)).await.unwrap();
    sleep(2 * rig.tuning.replace_after).await;
    assert_eq!(rig.engine().nodes().await.unwrap().nodes[2].health, "foreign");
    assert!(rig.nodes[2].disk.lock().replicas().is_empty());
    rig.engine().replace_node("n2", false).await.unwrap();
    rig.settle().await;
    assert_whole(&rig).await;
}

#[tokio::test(start_paused = true)]
async fn a_node_is_drained_only_when_the_count_can_be_kept() {
    let rig = filled(3).await;
    let engine = rig.engine();
    assert!(engine.drain_node("n0").await.unwrap_err().to_string().contains("2 working nodes"));
    assert!(engine.remove_node("n0").await.is_err());
    engine.add_node(spec(3)).await.unwrap();
    engine.drain_node("n0").await.unwrap();
    rig.eventually(async || {
        (engine.nodes().await.unwrap().nodes[0].state == "drained").then_some(()).ok_or("draining".into())
    })
    .await;
    assert!(rig.nodes[0].disk.lock().replicas().is_empty());
    engine.remove_node("n0").await.unwrap();

    // The settings still name it.
    rig.crash_and_restart().await;
    let names: Vec<_> = rig.engine().nodes().await.unwrap().nodes.into_iter().map(|node| node.name).collect();
    assert_eq!(names, ["n1", "n2", "n3"]);
    rig.settle().await;
    assert_whole(&rig).await;
}

#[tokio::test(start_paused = true)]
async fn the_replica_count_follows_the_nodes_up_to_three() {
    let rig = filled(1).await;
    for (node, count) in [(1, 2), (2, 3), (3, 3)] {
        rig.engine().add_node(spec(node)).await.unwrap();
        rig.settle().await;
        assert_eq!(rig.holders(&rig.content("0").await)[0].len(), count);
    }
    assert!(rig.engine().set_replicas("STANDARD", 5).await.is_err());
    assert!(
        rig.engine()
            .add_node(anabranch_config::NodeSpec { location: "test://alias/1".into(), ..spec(7) })
            .await
            .is_err()
    );
}

#[tokio::test(start_paused = true)]
async fn replicas_are_spread_over_zones() {
    let zones = |rig: &mut Rig| {
        (0..6).for_each(|node| rig.specs[node].zone = Some(["a", "a", "a", "a", "b", "c"][node].into()))
    };
    let rig = Rig::start_with(6, 0, zones).await;
    rig.put("key", &data(1, 8 * MIB)).await.unwrap();
    rig.settle().await;
    assert!(rig.holders(&rig.content("key").await).iter().all(|holders| holders[1..] == [4, 5]));
}

#[tokio::test(start_paused = true)]
async fn a_full_pool_refuses_writes_and_takes_them_again_after_deletes() {
    let capacities = |rig: &mut Rig| {
        (0..4).for_each(|node| rig.nodes[node].disk.lock().capacity = ([2, 12, 12, 12][node] * MIB) as u64)
    };
    let rig = Rig::start_with(4, 0, capacities).await;
    let mut stored = 0;
    let refusal = loop {
        match rig.put(&stored.to_string(), &data(stored, MIB / 2)).await {
            Ok(()) => stored += 1,
            Err(error) => break error,
        }
        sleep(Duration::from_millis(700)).await;
    };
    assert!(matches!(refusal, Error::Full) && stored >= 22, "{refusal} after {stored} objects");
    for value in 0..stored {
        rig.assert_holds(&value.to_string(), &data(value, MIB / 2)).await;
        rig.delete(&value.to_string()).await.unwrap();
    }
    rig.settle().await;
    sleep(5 * GRACE).await;
    rig.put("again", &data(0, 4 * MIB)).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_copy_whose_fsync_failed_does_not_count() {
    let rig = Rig::start(3).await;
    rig.nodes[..2].iter().for_each(|node| node.disk.lock().failing_syncs = true);
    assert!(matches!(rig.put("key", &data(1, MIB)).await, Err(Error::Unavailable(_))));
}

/// The failures that status says are survived, and whether it says that every block has its copies.
async fn promised(rig: &Rig) -> (usize, bool) {
    let status = rig.engine().status().await.unwrap();
    (status.erasure.failures_survived, status.summary.contains("every block has"))
}

#[tokio::test(start_paused = true)]
async fn status_promises_nothing_that_the_census_has_yet_to_find_out() {
    let rig = filled(4).await;
    let engine = rig.engine();
    let comes_to = async |promise| {
        engine.set_paused("census", false).await.unwrap();
        rig.eventually(async || match promised(&rig).await {
            now if now == promise => Ok(()),
            now => Err(format!("{now:?}")),
        })
        .await;
        engine.set_paused("census", true).await.unwrap();
    };
    comes_to((2, true)).await;

    let Node { id, name, .. } = rig.record_at(&spec(0).location).await.unwrap();
    engine.set_paused("check", true).await.unwrap();
    rig.nodes[0].reboot(Disk::wipe);
    engine.replace_node(&name, false).await.unwrap();
    assert_eq!(promised(&rig).await, (1, false));
    comes_to((2, true)).await;

    engine.set_replicas("STANDARD", 4).await.unwrap();
    assert!(!promised(&rig).await.1);
    engine.set_replicas("STANDARD", 3).await.unwrap();
    comes_to((2, true)).await;

    // As a gateway leaves it that dies once it has given the node up.
    rig.nodes[0].set(|link| link.down = true);
    sleep(Duration::from_secs(10)).await;
    engine.catalog().remember(&format!("request/census/{id}"), ()).await.unwrap();
    let lose = engine.catalog().change_nodes(move |nodes| {
        nodes.iter_mut().for_each(|node| node.lost = node.id == id);
        Ok(())
    });
    lose.await.unwrap();
    assert_eq!(promised(&rig).await, (1, false));
    comes_to((2, false)).await;
}

#[tokio::test(start_paused = true)]
async fn disks_that_were_swapped_for_a_moment_say_nothing_of_the_catalog_or_of_each_other() {
    let rig = filled(3).await;
    let swap = || {
        let aside = crate::rig::node::Node::new();
        aside.reboot(|disk| disk.copy_from(&rig.nodes[0].disk.lock()));
        rig.nodes[0].reboot(|disk| disk.copy_from(&rig.nodes[1].disk.lock()));
        rig.nodes[1].reboot(|disk| disk.copy_from(&aside.disk.lock()));
    };
    // One falls behind the other in its progress.
    rig.nodes[0].set(|link| link.down = true);
    for _ in 0..5 {
        rig.put("small", &data(7, 100)).await.unwrap();
        sleep(Duration::from_secs(3)).await;
    }
    rig.nodes[0].set(|link| link.down = false);
    for _ in 0..3 {
        sleep(Duration::from_secs(30)).await;
        rig.put("small", &data(7, 100)).await.unwrap();
        swap();
        sleep(Duration::from_secs(1)).await;
        swap();
    }
    sleep(Duration::from_secs(10)).await;
    assert!(!rig.engine().status().await.unwrap().deletes_held);
    assert!(rig.engine().catalog().nodes().await.unwrap().iter().all(|node| node.rolled_back.is_none()));
    rig.settle().await;
    assert_whole(&rig).await;
}
