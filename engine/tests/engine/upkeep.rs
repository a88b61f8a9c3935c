//! Long work: the pace of each node in it, and what is said of its progress.

use std::sync::atomic::Ordering;
use std::time::Duration;

use anabranch_catalog::{BlockId, Replica, ReplicaState};
use anabranch_engine::{Engine, Progress, ProgressUnit};
use futures::future::{join_all, select_all};
use tokio::time::{Instant, sleep};

use crate::rig::node::Call;
use crate::rig::{Rig, blocks_of, data, spec};

const SECOND: Duration = Duration::from_secs(1);
const SIZE: usize = 100_000;

async fn filled(nodes: usize, objects: u64) -> Rig {
    let rig = Rig::start(nodes).await;
    for value in 0..objects {
        rig.put(&value.to_string(), &data(value, SIZE)).await.unwrap();
    }
    rig.settle().await;
    // Their blocks, which come and go, would be a large part of so small a store.
    if rig.postgres.is_none() {
        rig.engine().set_paused("snapshot", true).await.unwrap();
    }
    rig
}

async fn scrubbed(rig: &Rig) -> Vec<bool> {
    rig.engine().nodes().await.unwrap().nodes.iter().map(|node| node.last_scrub_ms.is_some()).collect()
}

#[tokio::test(start_paused = true)]
async fn a_slow_node_does_not_set_the_pace_of_the_others_scrubs() {
    let rig = filled(3, 60).await;
    for (node, millis) in rig.nodes.iter().zip([1000, 50, 50]) {
        node.set(|link| link.latency = Duration::from_millis(millis));
    }
    rig.engine().run_now("scrub").await.unwrap();
    // With their rests, the fast ones need about 6 s, and the slow one 120 s.
    sleep(15 * SECOND).await;
    assert_eq!(scrubbed(&rig).await, [false, true, true]);

    rig.engine().set_paused("scrub", true).await.unwrap();
    sleep(2 * SECOND).await;
    let before = rig.engine().activity().scrubbed_bytes;
    sleep(20 * SECOND).await;
    assert_eq!(rig.engine().activity().scrubbed_bytes, before);

    rig.engine().set_paused("scrub", false).await.unwrap();
    rig.nodes[0].set(|link| link.latency = Duration::ZERO);
    sleep(10 * SECOND).await;
    assert_eq!(scrubbed(&rig).await, [true; 3]);
}

#[tokio::test(start_paused = true)]
async fn a_node_that_is_slow_to_list_does_not_keep_the_others_from_being_adopted() {
    let rig = filled(3, 3).await;
    let engine = rig.engine();
    rig.nodes[0].set(|link| link.parks = Some(Call::List));
    let all = engine.catalog().change_nodes(|nodes| {
        nodes.iter_mut().for_each(|node| node.adopting = true);
        Ok(())
    });
    all.await.unwrap();
    let adopting = async || -> Vec<_> {
        engine.catalog().nodes().await.unwrap().iter().map(|node| node.adopting).collect()
    };
    rig.nodes[0].until_parked().await;
    sleep(SECOND).await;
    assert_eq!(adopting().await, [true, false, false]);
    rig.nodes[0].set(|link| link.parks = None);
    sleep(SECOND).await;
    assert_eq!(adopting().await, [false; 3]);
}

/// Damages a replica of an object, and waits until its new copy hangs. Returns the block.
async fn hang_a_repair(rig: &Rig, key: &str) -> BlockId {
    let engine = rig.engine();
    rig.nodes.iter().for_each(|node| node.set(|link| link.parks = Some(Call::Put)));
    let block = engine.catalog().blocks(blocks_of(&rig.content(key).await)).await.unwrap().remove(0);
    let damaged = Replica { state: ReplicaState::Damaged, ..block.replicas[0] };
    engine.catalog().settle_replicas(block.id, vec![damaged]).await.unwrap();
    select_all(rig.nodes.iter().map(|node| Box::pin(node.until_parked()))).await;
    block.id
}

#[tokio::test(start_paused = true)]
async fn a_copy_that_hangs_does_not_keep_repair_from_blocks_that_are_queued_later() {
    let rig = filled(3, 2).await;
    let engine = rig.engine();
    let queued = async || engine.catalog().backlog().await.unwrap().queued();
    hang_a_repair(&rig, "0").await;
    engine.catalog().queue_repairs(blocks_of(&rig.content("1").await)).await.unwrap();
    sleep(5 * SECOND).await;
    assert_eq!(queued().await, 1);
    let repair = engine.jobs().into_iter().find(|job| job.name == "repair").unwrap();
    assert!(repair.doing.is_some());

    rig.nodes.iter().for_each(|node| node.set(|link| link.parks = None));
    sleep(5 * SECOND).await;
    assert_eq!(queued().await, 0);
    rig.assert_holds("0", &data(0, SIZE)).await;
}

#[tokio::test(start_paused = true)]
async fn a_copy_that_is_no_longer_wanted_is_not_held_against_its_node() {
    let rig = filled(3, 1).await;
    let (engine, id) = (rig.engine(), hang_a_repair(&rig, "0").await);
    let replicas = engine.catalog().blocks(vec![id]).await.unwrap().remove(0).replicas;
    let intended = replicas.into_iter().find(|replica| replica.state == ReplicaState::Intended).unwrap();
    assert!(engine.catalog().drop_replica(id, intended, Vec::new()).await.unwrap());
    engine.set_paused("repair", true).await.unwrap();
    rig.nodes.iter().for_each(|node| node.set(|link| link.parks = None));
    sleep(SECOND).await;
    assert_eq!(engine.jobs().into_iter().find(|job| job.name == "repair").unwrap().error, None);
}

#[tokio::test(start_paused = true)]
async fn a_paused_repair_begins_no_further_block() {
    let rig = filled(3, 60).await;
    let engine = rig.engine();
    engine.add_node(spec(3)).await.unwrap();
    rig.nodes[3].set(|link| link.parks = Some(Call::Put));
    engine.set_replicas("STANDARD", 4).await.unwrap();
    rig.nodes[3].until_parked().await;
    sleep(SECOND).await;
    engine.set_paused("repair", true).await.unwrap();
    let before = engine.activity().repaired_bytes;
    rig.nodes[3].set(|link| link.parks = None);
    sleep(20 * SECOND).await;
    // Six for each node were under way. The catalog's snapshot may be among them.
    let repaired = (engine.activity().repaired_bytes - before) as usize / SIZE;
    assert!((1..40).contains(&repaired), "{repaired}");
    engine.set_paused("repair", false).await.unwrap();
    rig.settle().await;
}

async fn progress_of(engine: &Engine, job: &str) -> Option<Progress> {
    engine.jobs_anywhere().await.unwrap().into_iter().find(|report| report.name == job).unwrap().progress
}

/// Waits for the first estimate that is given once a third of the work is done.
async fn estimate(progress: impl AsyncFn() -> Option<Progress>) -> Progress {
    for _ in 0..600 {
        if let Some(found) = progress().await.filter(|it| it.share() > 0.33 && it.seconds_left.is_some()) {
            return found;
        }
        sleep(SECOND).await;
    }
    panic!("no time was given: {:?}", progress().await)
}

async fn assert_ends_as_estimated(progress: impl AsyncFn() -> Option<Progress>) {
    let (said, since) = (estimate(&progress).await.seconds_left.unwrap(), Instant::now());
    while let Some(now) = progress().await {
        assert!(since.elapsed().as_secs() <= said * 3 / 2 + 5, "{said} s were too few: {now:?}");
        sleep(SECOND).await;
    }
    assert!(since.elapsed().as_secs() >= said / 2, "{said} s were too many");
}

#[tokio::test(start_paused = true)]
async fn a_scrub_has_the_time_of_its_slowest_node_and_none_while_it_is_paused() {
    let rig = filled(3, 60).await;
    let scrub = async || progress_of(&rig.engine(), "scrub").await;
    assert_eq!(scrub().await, None);
    for (node, millis) in rig.nodes.iter().zip([1000, 50, 50]) {
        node.set(|link| link.latency = Duration::from_millis(millis));
    }
    rig.engine().run_now("scrub").await.unwrap();
    sleep(20 * SECOND).await;
    let running = estimate(scrub).await;
    assert!(running.unit == ProgressUnit::Bytes && running.total >= 3 * 60 * SIZE as u64, "{running:?}");
    assert!((0.66..0.85).contains(&running.share()), "two of three nodes are done: {running:?}");

    rig.engine().set_paused("scrub", true).await.unwrap();
    assert_eq!(scrub().await.unwrap().seconds_left, None);
    rig.crash_and_restart().await;
    sleep(20 * SECOND).await;
    let paused = scrub().await.unwrap();
    assert!(paused.done >= running.done && paused.seconds_left.is_none(), "{paused:?}");

    rig.engine().set_paused("scrub", false).await.unwrap();
    sleep(15 * SECOND).await;
    assert_ends_as_estimated(scrub).await;
}

#[tokio::test(start_paused = true)]
async fn a_drain_and_its_repairs_say_how_far_they_are_on_every_gateway() {
    let rig = filled(4, 100).await;
    let asked = if rig.postgres.is_some() { rig.gateway().await.unwrap() } else { rig.engine() };
    let nodes = asked.nodes().await.unwrap().nodes;
    let (index, node) = nodes.iter().enumerate().max_by_key(|(_, node)| node.stored_bytes).unwrap();
    let drain = async || asked.nodes().await.unwrap().nodes[index].drain;
    asked.set_paused("repair", true).await.unwrap();
    sleep(5 * SECOND).await;
    asked.drain_node(&node.name).await.unwrap();
    sleep(10 * SECOND).await;
    let (waiting, queue) = (drain().await.unwrap(), progress_of(&asked, "repair").await.unwrap());
    assert!(waiting.total >= node.stored_bytes && waiting.seconds_left.is_none(), "{waiting:?}");
    assert!(queue.total >= 75 && queue.unit == ProgressUnit::Blocks, "{queue:?}");
    assert_eq!(progress_of(&asked, "census").await, Some(waiting));

    rig.nodes.iter().for_each(|node| node.set(|link| link.latency = SECOND));
    asked.set_paused("repair", false).await.unwrap();
    let repair = async || progress_of(&asked, "repair").await;
    tokio::join!(assert_ends_as_estimated(drain), assert_ends_as_estimated(repair));
}

#[tokio::test(start_paused = true)]
async fn coding_gives_a_bound_and_its_undoing_an_estimate() {
    let rig = Rig::start_with(4, 0, |rig| rig.tuning.code_after = Some(5 * SECOND)).await;
    let engine = rig.engine();
    engine.set_paused("erasure", true).await.unwrap();
    for value in 0..40 {
        rig.put(&value.to_string(), &data(value, 2 * SIZE)).await.unwrap();
    }
    sleep(30 * SECOND).await;
    let coding = async || progress_of(&engine, "erasure").await;
    assert_eq!(coding().await, None);
    rig.nodes.iter().for_each(|node| node.set(|link| link.latency = SECOND / 2));
    engine.set_paused("erasure", false).await.unwrap();
    let found = estimate(coding).await;
    assert!(found.at_most && (6_000_000..=8_000_000).contains(&found.total), "{found:?}");
    rig.eventually(async || coding().await.map_or(Ok(()), |left| Err(format!("{left:?}")))).await;

    engine.set_erasure(Some(anabranch_config::Erasure::Off), None).await.unwrap();
    assert!(!estimate(coding).await.at_most);
}

#[tokio::test(start_paused = true)]
async fn one_damaged_replica_sets_off_no_scrub_but_two_do() {
    for damaged in [1, 2] {
        let rig = filled(1, 4).await;
        for value in 0..damaged {
            rig.put(&format!("large{value}"), &data(value, 2 * SIZE)).await.unwrap();
        }
        rig.nodes[0].disk.lock().corrupt(|size| (size > 2 * SIZE).then_some(SIZE));
        assert!(rig.get("large0").await.is_err());
        sleep(20 * SECOND).await;
        assert!(rig.engine().activity().damaged_replicas >= damaged);
        assert_eq!(scrubbed(&rig).await, [damaged == 2]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_new_node_relieves_full_ones_of_cold_replicas_and_shards() {
    for (nodes, erasure) in [(3, anabranch_config::Erasure::Off), (4, anabranch_config::Erasure::Auto)] {
        let rig = Rig::start_with(nodes, 0, |rig| rig.tuning.code_after = Some(5 * SECOND)).await;
        let engine = rig.engine();
        engine.set_erasure(Some(erasure), None).await.unwrap();
        for value in 0..40 {
            rig.put(&value.to_string(), &data(value, 3 * SIZE)).await.unwrap();
        }
        sleep(120 * SECOND).await;
        rig.settle().await;
        assert_eq!(engine.status().await.unwrap().erasure.stripes > 0, nodes == 4);
        engine.set_paused("erasure", true).await.unwrap();
        let stored = async || -> Vec<_> {
            engine.nodes().await.unwrap().nodes.iter().map(|it| it.stored_bytes).collect()
        };
        let (before, used) = (stored().await, rig.nodes[0].disk.lock().used());
        rig.nodes[0].disk.lock().capacity = used + used / 10;
        engine.add_node(spec(nodes)).await.unwrap();
        sleep(60 * SECOND).await;
        assert_eq!(engine.activity().rebalanced_bytes, 0, "nothing is cold yet");

        rig.clock_error.store(2 * 3_600_000, Ordering::Relaxed);
        rig.eventually(async || {
            engine.wake_jobs();
            let now = stored().await;
            if now[0] < before[0] * 19 / 20 { Ok(()) } else { Err(format!("{before:?} became {now:?}")) }
        })
        .await;
        rig.settle().await;
        assert!(stored().await[0] > before[0] / 2, "far more was moved than was needed");
        for value in 0..40 {
            rig.assert_holds(&value.to_string(), &data(value, 3 * SIZE)).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn every_gateway_rebuilds_a_lost_node() {
    let rig = Rig::start_with(4, 0, |rig| rig.tuning.replace_after = 5 * SECOND).await;
    let mut gateways = vec![rig.engine()];
    if rig.postgres.is_some() {
        gateways.push(rig.gateway().await.unwrap());
    }
    join_all((0..500).map(async |value| rig.put(&value.to_string(), &data(value, 5_000)).await.unwrap()))
        .await;
    rig.settle().await;
    let nodes = rig.engine().nodes().await.unwrap().nodes;
    let lost = (0..4).max_by_key(|index| nodes[*index].stored_bytes).unwrap();
    let before: Vec<_> = gateways.iter().map(|gateway| gateway.activity().repaired_bytes).collect();
    rig.nodes.iter().for_each(|node| node.set(|link| link.latency = SECOND / 4));
    rig.nodes[lost].set(|link| link.down = true);
    sleep(20 * SECOND).await;
    rig.eventually(async || match rig.engine().status().await.unwrap().blocks_short_of_copies {
        0 => Ok(()),
        short => Err(format!("{short} blocks are short of copies")),
    })
    .await;
    for (gateway, before) in gateways.iter().zip(before) {
        assert!(gateway.activity().repaired_bytes > before);
    }
    rig.nodes[lost].set(|link| link.down = false);
    rig.nodes.iter().for_each(|node| node.set(|link| link.latency = Duration::ZERO));
    rig.settle().await;
}
