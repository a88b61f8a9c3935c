//! Long work: the pace of each node in it, and what is said of its progress.

use std::time::Duration;

use tokio::time::sleep;

use crate::rig::node::Call;
use crate::rig::{Rig, data};

const SECOND: Duration = Duration::from_secs(1);
const SIZE: usize = 20_000;

async fn filled(nodes: usize, objects: u64) -> Rig {
    let rig = Rig::start(nodes).await;
    for value in 0..objects {
        rig.put(&value.to_string(), &data(value, SIZE)).await.unwrap();
    }
    rig.settle().await;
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
    sleep(200 * SECOND).await;
    assert_eq!(rig.engine().activity().scrubbed_bytes, before);

    rig.engine().set_paused("scrub", false).await.unwrap();
    sleep(200 * SECOND).await;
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
