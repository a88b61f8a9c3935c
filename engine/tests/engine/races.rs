//! Each known race, forced by parking a call or holding a step back. Time is virtual.

use std::time::Duration;

use anabranch_catalog::{Error as CatalogError, NewObject, Part, Stray};
use anabranch_engine::{Error, ReadOptions, Staged, WriteOptions};
use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::sleep;

use crate::rig::disk::Disk;
use crate::rig::node::Call;
use crate::rig::{GRACE, MIB, PAST_THE_HORIZON, Rig, blocks_of, body, data, spec};

/// Lets collection and the sweeper do all that they are allowed to.
async fn collect_and_sweep(rig: &Rig) {
    for _ in 0..2 {
        sleep(PAST_THE_HORIZON).await;
        rig.engine().run_now("check").await.unwrap();
    }
    sleep(5 * GRACE).await;
}

fn expired<T>(outcome: Result<T, Error>) -> bool {
    matches!(outcome, Err(Error::Catalog(CatalogError::BlocksExpired)))
}

#[tokio::test(start_paused = true)]
async fn a_slow_upload_outlives_collection() {
    let (rig, whole) = (Rig::start(3).await, data(1, 5 * MIB));
    let pause = stream::once(collect_and_sweep(&rig)).filter_map(async |()| None);
    let slow = body(&whole.slice(..3 * MIB + 5)).chain(pause).chain(body(&whole.slice(3 * MIB + 5..)));
    let staged = rig.engine().write(slow, WriteOptions::default()).await.unwrap();
    rig.publish("slow", "", staged).await.unwrap();
    rig.settle().await;
    rig.assert_holds("slow", &whole).await;
}

#[tokio::test(start_paused = true)]
async fn a_commit_behind_the_horizon_is_refused() {
    let (rig, old) = (Rig::start(3).await, data(1, MIB));
    rig.put("key", &old).await.unwrap();
    let staged = rig.stage(&data(2, MIB)).await.unwrap();
    collect_and_sweep(&rig).await;
    assert!(expired(rig.publish("key", "", staged).await));
    rig.settle().await;
    rig.assert_holds("key", &old).await;
}

#[tokio::test(start_paused = true)]
async fn a_slow_read_outlives_a_delete_and_a_drain() {
    let (rig, whole) = (Rig::start_with(2, 0, |rig| rig.tuning.replicas = Some(1)).await, data(1, 12 * MIB));
    rig.put("key", &whole).await.unwrap();
    let content = rig.content("key").await;
    let last_holder = rig.holders(&content)[11][0];
    let reading = rig.engine().read(content.clone(), ReadOptions::default()).await.unwrap();
    rig.delete("key").await.unwrap();
    rig.engine().drain_node(&spec(last_holder).name).await.unwrap();
    collect_and_sweep(&rig).await;
    assert_eq!(rig.holders(&content)[11], [1 - last_holder]);
    assert!(reading.try_collect::<Vec<_>>().await.unwrap().concat() == whole);
    rig.settle().await;
    assert!(rig.holders(&content).iter().all(Vec::is_empty));
}

#[tokio::test(start_paused = true)]
async fn a_copy_keeps_the_blocks_of_a_deleted_source_or_is_refused() {
    let (rig, whole) = (Rig::start(3).await, data(1, 2 * MIB));
    rig.put("source", &whole).await.unwrap();
    let content = rig.content("source").await;
    rig.delete("source").await.unwrap();
    rig.publish("in time", "", Staged::shared(&content)).await.unwrap();
    collect_and_sweep(&rig).await;
    rig.assert_holds("in time", &whole).await;

    rig.delete("in time").await.unwrap();
    collect_and_sweep(&rig).await;
    assert!(expired(rig.publish("too late", "", Staged::shared(&content)).await));
    rig.settle().await;
}

#[tokio::test(start_paused = true)]
async fn a_move_that_lands_after_a_delete_leaves_nothing() {
    // The log's first snapshot would keep the block, and no later one can be stored while puts are parked.
    let rig =
        Rig::start_with(2, 0, |rig| (rig.tuning.replicas, rig.tuning.commit_log) = (Some(1), false)).await;
    rig.put("key", &data(1, MIB)).await.unwrap();
    let content = rig.content("key").await;
    let from = rig.holders(&content)[0][0];
    let to = &rig.nodes[1 - from];
    to.set(|link| link.parks = Some(Call::Put));
    rig.engine().drain_node(&spec(from).name).await.unwrap();
    to.until_parked().await;
    rig.delete("key").await.unwrap();
    rig.eventually(async || {
        rig.holders(&content)[0].is_empty().then_some(()).ok_or("it is not collected".into())
    })
    .await;
    to.set(|link| link.parks = None);
    sleep(GRACE).await;
    rig.settle().await;
    assert!(rig.holders(&content)[0].is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_late_delete_spares_a_replica_made_since() {
    let (rig, whole) = (Rig::start(3).await, data(1, MIB));
    rig.put("key", &whole).await.unwrap();
    let (engine, content) = (rig.engine(), rig.content("key").await);
    let copies = async || engine.explain("b", "key", None).await.unwrap().blocks[0].replicas.len();
    rig.nodes.iter().for_each(|node| node.set(|link| link.parks = Some(Call::Delete)));
    for count in [1, 3] {
        engine.set_replicas("STANDARD", count).await.unwrap();
        rig.eventually(async || (copies().await == count).then_some(()).ok_or(format!("not {count} copies")))
            .await;
        futures::future::select_all(rig.nodes.iter().map(|node| Box::pin(node.until_parked()))).await;
    }
    rig.nodes.iter().for_each(|node| node.set(|link| link.parks = None));
    sleep(GRACE).await;
    assert_eq!(rig.holders(&content), [[0, 1, 2]]);
    rig.settle().await;
    assert_eq!(engine.status().await.unwrap().activity.damaged_replicas, 0);
}

#[tokio::test(start_paused = true)]
async fn of_two_completions_of_one_upload_one_decides() {
    let rig = Rig::start(3).await;
    let (engine, bucket) = (rig.engine(), rig.bucket);
    let (catalog, new) = (engine.catalog(), NewObject { key: "key".into(), ..NewObject::default() });
    let upload = catalog.create_upload(bucket, new.clone()).await.unwrap();
    let mut parts = Vec::new();
    for number in [1, 2] {
        let options = WriteOptions { part_number: Some(number), ..WriteOptions::default() };
        let staged = engine.write(body(&data(number.into(), MIB)), options).await.unwrap();
        let part = Part { number, size: staged.size(), ..Part::default() };
        parts.push(
            staged
                .commit(|content| catalog.put_part(bucket, "key".into(), upload, part, content))
                .await
                .unwrap(),
        );
    }
    // All three have read the parts before any of them commits.
    let with = |part: &Part| NewObject {
        size: part.size,
        etag: part.number.to_string(),
        parts: vec![part.clone()],
        ..new.clone()
    };
    let complete = |part| catalog.complete_upload(bucket, upload, with(part));
    let first = complete(&parts[1]).await;
    let (rival, repeated) = tokio::join!(complete(&parts[0]), complete(&parts[1]));
    assert_eq!((rival, repeated), (Err(CatalogError::NoSuchUpload), Ok(first.unwrap())));
    rig.settle().await;
    rig.assert_holds("key", &data(2, MIB)).await;
}

#[tokio::test(start_paused = true)]
async fn an_outdated_catalog_deletes_nothing_until_told() {
    // With the log, the old catalog would take no delete while the nodes are away.
    let rig = Rig::start_with(3, 0, |rig| (rig.postgres, rig.tuning.commit_log) = (None, false)).await;
    let newer = data(2, MIB);
    let (current, copy) = (rig.directory.path().join("current.db"), rig.directory.path().join("copy.db"));
    rig.put("old", &data(1, MIB)).await.unwrap();
    rig.engine().shutdown().await.unwrap();
    std::fs::copy(rig.catalog_file(), &copy).unwrap();
    rig.boot().await;
    rig.put("new", &newer).await.unwrap();
    let contents = [rig.content("old").await, rig.content("new").await];
    rig.engine().halt().await.unwrap();
    std::fs::rename(rig.catalog_file(), &current).unwrap();
    std::fs::rename(&copy, rig.catalog_file()).unwrap();

    // The nodes are away at first, so that the old catalog runs on before it meets them.
    rig.nodes.iter().for_each(|node| node.set(|link| link.down = true));
    rig.boot().await;
    rig.delete("old").await.unwrap();
    sleep(5 * GRACE).await;
    rig.nodes.iter().for_each(|node| node.set(|link| link.down = false));
    collect_and_sweep(&rig).await;
    let holders = || contents.each_ref().map(|content| rig.holders(content)[0].len());
    assert!(rig.engine().status().await.unwrap().deletes_held);
    assert_eq!(holders(), [3, 3]);

    rig.engine().resume_deletes().await.unwrap();
    collect_and_sweep(&rig).await;
    assert_eq!(holders(), [0, 3]);
    assert!(rig.engine().status().await.unwrap().quarantined_bytes > 3 * MIB as u64);
    rig.engine().release_quarantine().await.unwrap();
    rig.settle().await;
    assert_eq!(holders(), [0, 0]);
}

#[tokio::test(start_paused = true)]
async fn an_empty_catalog_touches_no_node() {
    let rig = Rig::on_sqlite(3).await;
    rig.put("key", &data(1, MIB)).await.unwrap();
    rig.engine().shutdown().await.unwrap();
    let files = || rig.nodes.iter().map(|node| node.disk.lock().replicas()).collect::<Vec<_>>();
    let before = files();
    std::fs::remove_file(rig.catalog_file()).unwrap();
    assert!(rig.gateway().await.err().unwrap().to_string().contains("anabranch restore"));
    // Nodes that are away at the start cannot be told from new ones.
    rig.nodes.iter().for_each(|node| node.set(|link| link.down = true));
    rig.boot().await;
    rig.nodes.iter().for_each(|node| node.set(|link| link.down = false));
    collect_and_sweep(&rig).await;
    assert!(matches!(rig.stage(&data(2, MIB)).await, Err(Error::Unavailable(_))));
    assert!(rig.engine().nodes().await.unwrap().nodes.iter().all(|node| node.health == "foreign"));
    assert_eq!(files(), before);
}

#[tokio::test(start_paused = true)]
async fn a_write_follows_a_replica_count_that_changed_before_its_commit() {
    let rig = Rig::start_with(3, 0, |rig| rig.tuning.grace_period = 10 * GRACE).await;
    for count in [2, 3] {
        let staged = rig.stage(&data(1, MIB)).await.unwrap();
        rig.engine().set_replicas("STANDARD", count).await.unwrap();
        sleep(5 * GRACE).await;
        rig.publish("key", "", staged).await.unwrap();
        sleep(5 * GRACE).await;
        assert_eq!(rig.holders(&rig.content("key").await)[0].len(), count);
    }
}

#[tokio::test(start_paused = true)]
async fn a_node_that_is_given_up_while_a_copy_goes_to_it_gets_no_second() {
    let rig =
        Rig::start_with(2, 0, |rig| (rig.tuning.replicas, rig.tuning.commit_log) = (Some(1), false)).await;
    let engine = rig.engine();
    // Only SQLite takes snapshots, whose blocks would be copied too.
    if rig.postgres.is_none() {
        engine.set_paused("snapshot", true).await.unwrap();
    }
    rig.put("key", &data(1, MIB)).await.unwrap();
    let to = &rig.nodes[1 - rig.holders(&rig.content("key").await)[0][0]];
    to.set(|link| (link.parks, link.rate) = (Some(Call::Put), Some(10e6)));
    engine.set_replicas("STANDARD", 2).await.unwrap();
    to.until_parked().await;
    to.set(|link| link.down = true);
    sleep(2 * rig.tuning.replace_after).await;

    // The census would take the node back.
    engine.set_paused("census", true).await.unwrap();
    to.set(|link| (link.parks, link.down) = (None, false));
    sleep(GRACE).await;
    assert_eq!(to.disk.lock().replicas().len(), 1);
    engine.set_paused("census", false).await.unwrap();
    rig.settle().await;
}

#[tokio::test(start_paused = true)]
async fn repairs_that_were_put_off_while_a_far_node_joined_are_made_once_it_is_up() {
    let rig = Rig::start(1).await;
    rig.put("key", &data(1, MIB)).await.unwrap();
    // The node counts from the moment it has its identity, but is up only some round trips later.
    rig.nodes[1].set(|link| link.latency = Duration::from_secs(1));
    rig.engine().add_node(spec(1)).await.unwrap();
    rig.nodes[1].set(|link| link.latency = Duration::ZERO);
    rig.settle().await;
    assert_eq!(rig.holders(&rig.content("key").await), [[0, 1]]);
}

#[tokio::test(start_paused = true)]
async fn a_last_copy_that_is_queued_for_removal_twice_is_spared_twice() {
    let rig = Rig::start(4).await;
    rig.put("k", &data(1, 100_000)).await.unwrap();
    rig.settle().await;
    let (engine, content) = (rig.engine(), rig.content("k").await);
    let (block, last) = (blocks_of(&content)[0], rig.holders(&content)[0][0]);
    let (catalog, name) = (engine.catalog(), spec(last).name);
    let node = catalog.nodes().await.unwrap().into_iter().find(|node| node.name == name).unwrap().id;
    rig.nodes[last].set(|link| link.down = true);
    engine.drain_node(&name).await.unwrap();
    sleep(PAST_THE_HORIZON).await;
    // The drain has queued it, and so does a check that lists the node before it has deleted anything.
    let generation = catalog
        .due_removals(node, 9)
        .await
        .unwrap()
        .iter()
        .find(|due| due.block == block)
        .unwrap()
        .generation;
    let stray = Stray { block, generation, size: 0 };
    assert_eq!(catalog.sweep(node, vec![stray]).await.unwrap().removed, 1);
    (0..4).filter(|other| *other != last).for_each(|other| rig.nodes[other].reboot(Disk::wipe));
    let first = catalog.due_removals(node, 9).await.unwrap().into_iter().find(|due| due.block == block);
    catalog.reinstate(node, first.into_iter().collect()).await.unwrap();
    rig.nodes[last].set(|link| link.down = false);
    sleep(PAST_THE_HORIZON).await;
    rig.assert_holds("k", &data(1, 100_000)).await;
}
