//! Writes and reads on nodes that work, or fail in mid-transfer.

use std::time::Duration;

use anabranch_catalog::Selection;
use anabranch_engine::{Error, Key, ReadOptions, Staged, WriteOptions};
use anabranch_nodes::block::FRAME;
use futures::{StreamExt, TryStreamExt, stream};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use tokio::time::sleep;

use crate::rig::{MIB, Rig, blocks_of, body, data};

#[tokio::test(start_paused = true)]
async fn every_range_gives_exactly_its_bytes() {
    let (rig, mut rng) = (Rig::start(4).await, Pcg64Mcg::seed_from_u64(3));
    for (size, key) in [0, 1, 4096, 4097, 65_536, 2 * MIB + 70_000]
        .into_iter()
        .flat_map(|size| [(size, None), (size, Some(Key::generate()))])
    {
        let whole = data(size as u64 % 97, size);
        let staged = rig
            .engine()
            .write(body(&whole), WriteOptions { key: key.clone(), ..WriteOptions::default() })
            .await
            .unwrap();
        rig.publish("key", "", staged).await.unwrap();
        let options = ReadOptions { key, profile: None };
        assert!(rig.read(rig.content("key").await, options.clone()).await.unwrap() == whole);
        assert_eq!(
            blocks_of(&rig.content("key").await).len(),
            if size <= 4096 { 0 } else { size.div_ceil(MIB) }
        );
        for _ in 0..size.min(30) {
            let mut near_an_edge = || {
                let step = [1, FRAME, MIB as u64][rng.random_range(0..3)];
                (rng.random_range(0..=size as u64) / step * step + rng.random_range(0..3))
                    .saturating_sub(1)
                    .min(size as u64 - 1)
            };
            let (a, b) = (near_an_edge(), near_an_edge());
            let found =
                rig.find("key", Selection::Range { first: a.min(b), last: Some(a.max(b)) }).await.unwrap();
            let expected = whole.slice(a.min(b) as usize..=a.max(b) as usize);
            assert!(
                rig.read(found.content.unwrap(), options.clone()).await.unwrap() == expected,
                "{a} to {b} of {size}"
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_shared_range_reads_after_its_source_is_collected() {
    let (rig, whole) = (Rig::start(3).await, data(1, 4 * MIB));
    rig.put("source", &whole).await.unwrap();
    let source = rig.content("source").await;
    let range = rig
        .find("source", Selection::Range { first: MIB as u64 + 5, last: Some(2 * MIB as u64 + 70_000) })
        .await
        .unwrap();
    rig.publish("copy", "", Staged::shared(&range.content.unwrap())).await.unwrap();
    rig.delete("source").await.unwrap();
    rig.settle().await;
    assert_eq!(rig.holders(&source).iter().map(Vec::len).collect::<Vec<_>>(), [0, 3, 3, 0]);
    rig.assert_holds("copy", &whole.slice(MIB + 5..=2 * MIB + 70_000)).await;
}

#[tokio::test(start_paused = true)]
async fn nodes_hold_only_ciphertext_and_repair_needs_no_key() {
    let (rig, whole, key) = (Rig::start(3).await, data(1, 200_000), Key::generate());
    let staged = rig
        .engine()
        .write(body(&whole), WriteOptions { key: Some(key.clone()), ..WriteOptions::default() })
        .await
        .unwrap();
    rig.publish("key", "", staged).await.unwrap();
    rig.nodes[0].disk.lock().corrupt(|_| Some(50));
    rig.settle().await;
    assert!(!rig.nodes[0].disk.lock().holds(&whole[1000..1016]));
    rig.nodes[1..].iter().for_each(|node| node.set(|link| link.down = true));
    let read = async |key| rig.read(rig.content("key").await, ReadOptions { key, profile: None }).await;
    assert!(read(Some(key)).await.unwrap() == whole);
    assert!(matches!(
        (read(None).await, read(Some(Key::generate())).await),
        (Err(Error::WrongKey), Err(Error::WrongKey))
    ));
}

#[tokio::test(start_paused = true)]
async fn a_body_that_fails_leaves_nothing() {
    let rig = Rig::start(3).await;
    let failing = body(&data(1, 3 * MIB)).chain(stream::once(async { Err("reset".into()) }));
    assert!(matches!(rig.engine().write(failing, WriteOptions::default()).await, Err(Error::Body(_))));
    rig.settle().await;
    assert_eq!(rig.engine().status().await.unwrap().memory_used_bytes, 0);
}

#[tokio::test(start_paused = true)]
async fn a_node_that_dies_or_freezes_in_mid_transfer_goes_unnoticed() {
    for freezes in [false, true] {
        let (rig, whole) = (Rig::start(3).await, data(1, 24 * MIB));
        rig.nodes.iter().for_each(|node| node.set(|link| link.rate = Some(50e6)));
        let fail = async |node: usize| {
            sleep(Duration::from_millis(60)).await;
            rig.nodes[node].set(|link| (link.stalled, link.down) = (freezes, !freezes));
        };
        tokio::join!(rig.put("key", &whole), fail(0)).0.unwrap();
        rig.nodes[0].set(|link| (link.stalled, link.down) = (false, false));
        rig.settle().await;
        tokio::join!(rig.assert_holds("key", &whole), fail(1));
        assert!(rig.engine().status().await.unwrap().activity.rescues > 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_far_link_gets_larger_blocks() {
    let rig = Rig::start(3).await;
    rig.nodes.iter().for_each(|node| {
        node.set(|link| (link.rate, link.latency) = (Some(100e6), Duration::from_millis(60)))
    });
    sleep(Duration::from_secs(20)).await;
    rig.put("warm", &data(1, 30 * MIB)).await.unwrap();
    rig.put("key", &data(2, 12 * MIB)).await.unwrap();
    let block = rig.engine().explain("b", "key", None).await.unwrap().blocks.remove(0);
    assert!(block.size_reason == "formula" && (2_500_000..5_500_000).contains(&block.size), "{block:?}");
}

#[tokio::test(start_paused = true)]
async fn stalled_clients_cannot_use_up_the_memory_budget() {
    let (rig, whole) =
        (Rig::start_with(3, 0, |rig| rig.tuning.memory_budget = 32 << 20).await, data(1, 8 * MIB));
    rig.put("key", &whole).await.unwrap();
    let (engine, content) = (rig.engine(), rig.content("key").await);
    let stalled_writes: Vec<_> = (0..30)
        .map(|_| {
            let (engine, body) = (engine.clone(), body(&data(2, 10_000)).chain(stream::pending()));
            tokio::spawn(async move { engine.write(body, WriteOptions::default()).await.map(drop) })
        })
        .collect();
    let mut stalled_reads = Vec::new();
    for _ in 0..50 {
        stalled_reads.push(engine.read(content.clone(), ReadOptions::default()).await.unwrap());
    }
    rig.put("other", &whole).await.unwrap();
    rig.assert_holds("other", &whole).await;

    let refusal = loop {
        match engine.read(content.clone(), ReadOptions::default()).await {
            Ok(reading) => stalled_reads.push(reading),
            Err(error) => break error,
        }
    };
    assert!(matches!(refusal, Error::Busy) && stalled_reads.len() <= 128);
    assert!(stalled_reads.remove(0).try_collect::<Vec<_>>().await.unwrap().concat() == whole);
    assert!(stalled_writes.iter().all(|write| !write.is_finished()));
}
