//! A wall clock that is wrong for a while.

use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::time::sleep;

use crate::rig::{MIB, Rig, data};

const YEAR: i64 = 365 * 24 * 3600 * 1000;

async fn jump(rig: &Rig, error: i64, seconds: u64) {
    rig.clock_error.store(error, Ordering::Relaxed);
    sleep(Duration::from_secs(seconds)).await;
    rig.clock_error.store(0, Ordering::Relaxed);
}

#[tokio::test(start_paused = true)]
async fn writes_and_upkeep_go_on_after_the_clock_was_wrong() {
    for (error, seconds) in [(YEAR, 5), (YEAR, 700), (-YEAR, 5)] {
        let rig = Rig::start(3).await;
        rig.put("before", &data(1, MIB)).await.unwrap();
        sleep(Duration::from_secs(5)).await;
        let meanwhile = async {
            sleep(Duration::from_secs(seconds - 2)).await;
            rig.put("before", &data(2, MIB)).await.unwrap();
        };
        tokio::join!(jump(&rig, error, seconds), meanwhile);
        rig.put("after", &data(3, MIB)).await.unwrap();
        rig.crash_and_restart().await;
        rig.put("after", &data(4, MIB)).await.unwrap();
        rig.settle().await;
        rig.assert_holds("before", &data(2, MIB)).await;
    }
}
