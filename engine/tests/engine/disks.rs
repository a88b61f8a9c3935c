//! What changes when a node finds that its disk spins.

use std::time::Duration;

use anabranch_nodes::BlockStore;
use futures::TryStreamExt;
use futures::future::join_all;
use tokio::time::sleep;

use crate::rig::{MIB, Rig, data};

const MINUTE: Duration = Duration::from_secs(60);

/// One node, which has had the time to measure its disk.
async fn on_one_disk(is_slow: bool) -> Rig {
    let prepare = |rig: &mut Rig| {
        (rig.tuning.snapshot_interval, rig.tuning.commit_log) = (600 * MINUTE, false);
        rig.postgres = None;
        rig.nodes[0].disk.lock().is_slow = is_slow;
    };
    let rig = Rig::start_with(1, 0, prepare).await;
    rig.put("first", &data(0, 10_000)).await.unwrap();
    sleep(MINUTE).await;
    assert_eq!(rig.engine().nodes().await.unwrap().nodes[0].spins, is_slow);
    rig
}

#[tokio::test(start_paused = true)]
async fn large_replicas_go_to_packs_only_where_syncs_are_slow() {
    for is_slow in [false, true] {
        let (rig, large) = (on_one_disk(is_slow).await, data(1, 3 * MIB));
        rig.put("large", &large).await.unwrap();
        let packed = rig.nodes[0].store().status().await.unwrap().packs.unwrap().bytes;
        assert_eq!(packed > 3 * MIB as u64, is_slow);
        rig.nodes[0].reboot(|disk| disk.cut_power());
        rig.assert_holds("large", &large).await;
    }
}

#[tokio::test(start_paused = true)]
async fn an_idle_pool_leaves_a_spinning_disk_alone() {
    for is_slow in [false, true] {
        let rig = on_one_disk(is_slow).await;
        let accesses = || {
            let disk = rig.nodes[0].disk.lock();
            disk.pack_reads.len() as u64 + disk.syncs
        };
        let before = accesses();
        sleep(10 * MINUTE).await;
        assert_eq!(accesses() == before, is_slow);
    }
}

#[tokio::test(start_paused = true)]
async fn a_scrub_reads_a_spinning_disk_in_order() {
    let rig = on_one_disk(true).await;
    let keys: Vec<_> = (0..20).map(|key| key.to_string()).collect();
    let content = data(1, 10_000);
    join_all(keys.iter().map(async |key| rig.put(key, &content).await.unwrap())).await;
    // A put that is repeated moves the replica to the end, so this reverses their order.
    let store = rig.nodes[0].store();
    for listed in store.list(None, usize::MAX).await.unwrap().iter().rev() {
        let stored = store.get(listed.replica, 0..u64::MAX).await.unwrap().try_collect::<Vec<_>>();
        store.put(listed.replica, stored.await.unwrap().concat().into()).await.unwrap();
    }
    sleep(MINUTE).await;
    rig.nodes[0].disk.lock().pack_reads.clear();
    rig.engine().run_now("scrub").await.unwrap();
    sleep(MINUTE).await;
    let reads = rig.nodes[0].disk.lock().pack_reads.clone();
    assert!(reads.len() > keys.len() && reads.is_sorted(), "{reads:?}");
}
