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

#[tokio::test(start_paused = true)]
async fn background_work_lets_a_transfer_end_first_but_does_not_wait_long() {
    let (gate, millisecond) = (Gate::default(), Duration::from_millis(1));
    let waited = async |priority, direction, client_takes: u32| {
        let (client, began) = (gate.enter(1, Direction::Read, 1000, 1e6).await, Instant::now());
        let other = async { (gate.enter(priority, direction, 80_000, 1e6).await, began.elapsed()).1 };
        tokio::join!(other, async { drop((sleep(client_takes * millisecond).await, client)) }).0
    };
    let background = Class::BACKGROUND.priority;
    assert_eq!(waited(background, Direction::Read, 10).await, 10 * millisecond);
    assert_eq!(waited(background, Direction::Read, 900).await, 80 * millisecond);
    assert_eq!(waited(background, Direction::Write, 900).await, Duration::ZERO);
    assert_eq!(waited(0, Direction::Read, 900).await, Duration::ZERO);
}
