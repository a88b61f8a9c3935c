//! The lifecycle job in a running engine with two tiers of disks, by an injected clock.

#![allow(clippy::unwrap_used)]

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, SystemTime};

use anabranch_catalog::{
    Attributes, BucketSettings, Catalog, Clock, Due, Encryption, Filter, LifecycleRule, NewObject, Options,
    Selection, Timestamp,
};
use anabranch_config::{MasterKey, NodeSpec, Secret, Tuning};
use anabranch_engine::{Engine, Key, ReadOptions, Setup, Staged, WriteOptions};
use anabranch_nodes::Connector;
use bytes::Bytes;
use futures::TryStreamExt;

const DAY: i64 = 24 * 60 * 60 * 1000;

async fn start(directory: &std::path::Path, skipped: Arc<AtomicI64>) -> Engine {
    let clock =
        Clock::new(move || Timestamp(Timestamp::from(SystemTime::now()).0 + skipped.load(Ordering::Relaxed)));
    let tuning = Tuning::default();
    let catalog = Catalog::sqlite(directory.join("catalog"), Options { clock, grace: tuning.grace_period });
    let node = |tier: &str| {
        std::fs::create_dir(directory.join(tier)).unwrap();
        let (name, location) = (tier.to_lowercase(), directory.join(tier).to_str().unwrap().to_owned());
        NodeSpec {
            name,
            location,
            zone: None,
            tier: tier.into(),
            capacity: None,
            options: Default::default(),
        }
    };
    let setup = Setup {
        catalog: catalog.await.unwrap(),
        connector: Arc::new(Connector::new(Secret::new("unused"))),
        master_key: MasterKey { bytes: [1; 32], supplied: true },
        seed: 1,
        tuning,
        nodes: vec![node("STANDARD"), node("COLD")],
        accounts: Vec::new(),
    };
    Engine::start(setup).await.unwrap()
}

/// Waits until each object has this tier and all its replicas on that tier's node, or is gone for `None`.
async fn settles(engine: &Engine, wanted: &[(&str, Option<&str>)]) {
    for (key, tier) in wanted {
        for attempt in 0.. {
            let report = engine.explain("bucket", key, None).await.ok();
            let is_home = |report: &anabranch_engine::ObjectReport| {
                report
                    .blocks
                    .iter()
                    .flat_map(|block| &block.replicas)
                    .all(|replica| replica.node == report.tier.to_lowercase())
            };
            if report.as_ref().map(|report| report.tier.as_str()) == *tier
                && report.as_ref().is_none_or(is_home)
            {
                break;
            }
            assert!(attempt < 2400, "{key} did not reach {tier:?}: {report:?}");
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn objects_move_to_their_tier_and_then_expire() {
    let (directory, skipped) = (tempfile::tempdir().unwrap(), Arc::new(AtomicI64::new(0)));
    let engine = start(directory.path(), skipped.clone()).await;
    let catalog = engine.catalog();
    let rule = LifecycleRule {
        enabled: true,
        filter: Filter { prefix: Some("aged/".into()), ..Filter::default() },
        transitions: vec![(Due::Days(1), "COLD".into())],
        expiry: Some(Due::Days(5)),
        ..LifecycleRule::default()
    };
    let settings = BucketSettings { lifecycle: vec![rule], ..BucketSettings::default() };
    let bucket = catalog.create_bucket("bucket".into(), "owner".into(), settings).await.unwrap().id;

    // One object is under a key that the gateway does not keep, and another shares its blocks with a copy.
    let (data, key) = (Bytes::from_iter((0..300_000_u32).map(|index| (index % 251) as u8)), Key::generate());
    let new = |name: &str, encryption| NewObject {
        key: name.into(),
        size: data.len() as u64,
        tier: "STANDARD".into(),
        attributes: Attributes { encryption: Some(encryption), ..Attributes::default() },
        ..NewObject::default()
    };
    let managed = Encryption::Managed(engine.master_key().wrap(&key));
    for object in [
        new("aged/customer", Encryption::Customer(Key::generate().wrap(&key))),
        new("aged/shared", managed.clone()),
    ] {
        let options = WriteOptions { key: Some(key.clone()), ..WriteOptions::default() };
        let staged = engine.write(futures::stream::iter([Ok(data.clone())]), options).await.unwrap();
        staged.commit(|content| catalog.put_object(bucket, object, content)).await.unwrap();
    }
    let content = async |name: &str| {
        catalog.object(bucket, name.into(), None, Selection::All, true).await.unwrap().content.unwrap()
    };
    let copy = Staged::shared(&content("aged/shared").await);
    copy.commit(|content| catalog.put_object(bucket, new("copy", managed), content)).await.unwrap();
    let read = async |name| {
        let reading = engine
            .read(content(name).await, ReadOptions { key: Some(key.clone()), profile: None })
            .await
            .unwrap();
        reading.try_collect::<Vec<_>>().await.unwrap().concat()
    };

    skipped.store(2 * DAY, Ordering::Relaxed);
    settles(
        &engine,
        &[("aged/customer", Some("COLD")), ("aged/shared", Some("COLD")), ("copy", Some("STANDARD"))],
    )
    .await;
    assert!(read("aged/customer").await == data && read("aged/shared").await == data);

    skipped.store(6 * DAY, Ordering::Relaxed);
    settles(&engine, &[("aged/customer", None), ("aged/shared", None)]).await;
    assert!(read("copy").await == data);
    engine.shutdown().await.unwrap();
}
