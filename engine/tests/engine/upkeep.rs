//! Long work: the pace of each node in it, and what is said of its progress.

use std::time::Duration;

use anabranch_engine::{Engine, Progress, ProgressUnit};
use tokio::time::{Instant, sleep};

use crate::rig::node::Call;
use crate::rig::{Rig, data};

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
