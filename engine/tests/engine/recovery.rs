//! Snapshots of the catalog, and restoring from them.

use std::convert::identity;
use std::time::Duration;

use anabranch_catalog::{Attributes, Encryption, NewObject};
use anabranch_config::{AccountSpec, MasterKey, Secret};
use anabranch_engine::{Error, Key, Restore, Restored, Result, WriteOptions, restore};
use tokio::time::sleep;

use crate::rig::node::Call;
use crate::rig::{GRACE, MIB, PAST_THE_HORIZON, Rig, body, data, spec};

const OTHER_KEY: MasterKey = MasterKey { bytes: [9; 32], supplied: false };

fn abandon_encrypted(request: Restore) -> Restore {
    Restore { abandon_encrypted: true, ..request }
}

/// Loses the gateway's disk, and restores from the nodes with the rig's master key.
async fn lose_and_restore(rig: &Rig, request: impl FnOnce(Restore) -> Restore) -> Result<Restored> {
    rig.engine().halt().await.unwrap();
    std::fs::read_dir(rig.directory.path())
        .unwrap()
        .for_each(|file| std::fs::remove_file(file.unwrap().path()).unwrap());
    let restored = restore(request(rig.restore_request()));
    let restored = restored.await.inspect_err(|_| assert!(!rig.catalog_file().exists()))?;
    rig.boot().await;
    Ok(restored)
}

#[tokio::test(start_paused = true)]
async fn a_restore_brings_back_the_snapshot_wherever_its_blocks_have_gone() {
    let rig = Rig::on_sqlite(3).await;
    let objects = [("inline", data(1, 100)), ("kept", data(2, 3 * MIB)), ("deleted since", data(3, MIB))];
    for (key, data) in &objects {
        rig.put(key, data).await.unwrap();
    }
    let engine = rig.engine();
    engine.run_now("snapshot").await.unwrap();
    engine.set_paused("snapshot", true).await.unwrap();
    rig.delete("deleted since").await.unwrap();
    rig.put("written since", &data(4, MIB)).await.unwrap();
    let unknown = rig.content("written since").await;
    engine.add_node(spec(3)).await.unwrap();
    engine.drain_node("n0").await.unwrap();
    sleep(PAST_THE_HORIZON).await;
    assert!(rig.nodes[0].disk.lock().replicas().is_empty());

    rig.nodes[1].set(|link| link.down = true);
    let nodes = (0..4).map(spec).collect();
    let restored = lose_and_restore(&rig, |request| Restore {
        nodes,
        accept_lost_writes: true,
        without_log: true,
        ..request
    })
    .await
    .unwrap();
    assert_eq!((restored.objects, restored.quarantined, restored.dropped_keys), (3, 2, None));
    assert_eq!(restored.unreachable, ["n1"]);
    for (key, data) in &objects {
        rig.assert_holds(key, data).await;
    }
    rig.nodes[1].set(|link| link.down = false);
    sleep(PAST_THE_HORIZON).await;
    rig.engine().run_now("check").await.unwrap();
    sleep(5 * GRACE).await;
    assert_eq!(rig.holders(&unknown), [[1, 2, 3]]);
    let status = rig.engine().status().await.unwrap();
    assert!(!status.deletes_held && status.repairs_queued == 0, "{status:#?}");
}

#[tokio::test(start_paused = true)]
async fn snapshots_follow_changes_and_a_clean_stop() {
    let rig = Rig::on_sqlite(3).await;
    let taken = async || rig.engine().catalog().snapshot().await.unwrap().unwrap().taken;
    rig.put("first", &data(1, MIB)).await.unwrap();
    sleep(2 * rig.tuning.snapshot_interval).await;
    let first = taken().await;
    sleep(6 * rig.tuning.snapshot_interval).await;
    assert_eq!(taken().await, first);
    rig.put("last", &data(2, MIB)).await.unwrap();
    rig.engine().shutdown().await.unwrap();
    assert_eq!(
        lose_and_restore(&rig, |request| Restore { nodes: vec![spec(2)], ..request }).await.unwrap().objects,
        2
    );
    rig.assert_holds("last", &data(2, MIB)).await;
}

#[tokio::test(start_paused = true)]
async fn a_snapshot_that_nodes_held_up_does_not_put_off_the_next() {
    let rig = Rig::on_sqlite(3).await;
    let park = |call| rig.nodes.iter().for_each(|node| node.set(|link| link.parks = call));
    park(Some(Call::Put));
    rig.nodes[0].until_parked().await;
    sleep(6 * rig.tuning.snapshot_interval).await;
    park(None);
    let written = rig.engine().now();
    rig.put("key", &data(1, 100)).await.unwrap();
    sleep(2 * rig.tuning.snapshot_interval).await;
    assert!(rig.engine().catalog().snapshot().await.unwrap().unwrap().taken >= written);
}

#[tokio::test(start_paused = true)]
async fn snapshots_that_are_always_slow_keep_to_a_twentieth_of_the_time() {
    let rig = Rig::on_sqlite(1).await;
    rig.nodes[0].set(|link| link.latency = Duration::from_secs(1));
    let mut taken = Vec::new();
    while taken.len() < 5 {
        rig.put("key", &data(1, 100)).await.unwrap();
        taken.extend(rig.engine().catalog().snapshot().await.unwrap().map(|snapshot| snapshot.taken));
        taken.dedup();
        sleep(Duration::from_secs(2)).await;
    }
    // Each takes a write, a read and a note.
    assert!(taken[4] >= taken[3] + 20 * Duration::from_secs(3), "{taken:?}");
}

#[tokio::test(start_paused = true)]
async fn an_exported_master_key_encrypts_the_snapshot_and_is_needed() {
    let mut rig = Rig::on_sqlite(1).await;
    rig.put("a-telling-name", &data(1, 100)).await.unwrap();
    rig.engine().run_now("snapshot").await.unwrap();
    assert!(rig.nodes[0].disk.lock().holds(b"a-telling-name"));
    assert_eq!(rig.engine().export_master_key().await.unwrap().expose(), "07".repeat(32));
    sleep(3 * rig.tuning.snapshot_interval).await;
    rig.settle().await;
    assert!(!rig.nodes[0].disk.lock().holds(b"a-telling-name"));

    let right = std::mem::replace(&mut rig.master_key, OTHER_KEY);
    assert!(
        lose_and_restore(&rig, abandon_encrypted)
            .await
            .unwrap_err()
            .to_string()
            .contains("ANABRANCH_MASTER_KEY")
    );
    rig.master_key = right;
    lose_and_restore(&rig, identity).await.unwrap();
    rig.assert_holds("a-telling-name", &data(1, 100)).await;
}

#[tokio::test(start_paused = true)]
async fn without_the_master_key_only_secrets_and_encrypted_objects_are_lost() {
    let mut rig = Rig::on_sqlite(1).await;
    let (engine, key) = (rig.engine(), Key::generate());
    let (access_key, secret_key) = ("access".into(), Secret::new("a-telling-secret"));
    engine
        .create_account(AccountSpec {
            name: "a".into(),
            id: None,
            email: None,
            sla: None,
            access_key,
            secret_key,
            generated: false,
        })
        .await
        .unwrap();
    rig.put("plain", &data(1, MIB)).await.unwrap();
    let attributes = Attributes {
        encryption: Some(Encryption::Managed(engine.master_key().wrap(&key))),
        ..Attributes::default()
    };
    let staged = engine
        .write(body(&data(2, 10)), WriteOptions { key: Some(key), ..WriteOptions::default() })
        .await
        .unwrap();
    let new = NewObject { key: "sealed".into(), size: 10, attributes, ..NewObject::default() };
    staged.commit(|content| engine.catalog().put_object(rig.bucket, new, content)).await.unwrap();
    engine.shutdown().await.unwrap();
    assert!(!rig.nodes[0].disk.lock().holds(b"a-telling-secret"));

    rig.master_key = OTHER_KEY;
    assert!(rig.gateway().await.err().unwrap().to_string().contains("master key"));
    assert!(
        matches!(lose_and_restore(&rig, identity).await, Err(Error::Refused(reason)) if reason.starts_with("1 object is"))
    );
    assert_eq!(lose_and_restore(&rig, abandon_encrypted).await.unwrap().dropped_keys, Some(1));
    rig.assert_holds("plain", &data(1, MIB)).await;
}
