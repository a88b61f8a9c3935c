use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::{sleep, timeout};

use super::*;

#[tokio::test(start_paused = true)]
async fn a_backlog_stops_yielding_once_the_higher_priority_has_left() {
    let gate = Gate::default();
    let enter = |priority| gate.enter(priority, Direction::Write, 1 << 20, 20e6);
    drop(enter(1).await);
    let mut backlog: FuturesUnordered<_> = (0..10).map(|_| enter(0)).collect();
    let mut admitted = async || {
        let mut admitted = Vec::new();
        while let Ok(Some(admission)) = timeout(LINGER / 10, backlog.next()).await {
            admitted.push(admission);
        }
        admitted
    };
    let first = admitted().await;
    assert_eq!(first.len(), 1);
    sleep(LINGER).await;
    drop(first);
    // The request that stood at the head of the queue still goes alone.
    assert_eq!(admitted().await.len(), 1);
    assert_eq!(admitted().await.len(), 8);
}
