//! A limit on the bytes a second that many transfers share.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

/// Time that went unused is made up for, up to this much.
const BURST: Duration = Duration::from_millis(100);

/// The rate, and when the bytes so far will have been paid for.
pub struct Pace(Mutex<(Option<u64>, Instant)>);

/// Below this, a piece of an object would take longer than a server waits.
pub fn check_rate(rate: Option<u64>) -> Result<(), &'static str> {
    if rate.is_some_and(|rate| rate < 100_000) { Err("it must be at least 100 kB/s") } else { Ok(()) }
}

impl Pace {
    pub fn new(rate: Option<u64>) -> Self {
        Self(Mutex::new((rate, Instant::now())))
    }

    pub fn rate(&self) -> Option<u64> {
        self.0.lock().0
    }

    pub async fn take(&self, bytes: usize) {
        let due = {
            let (Some(rate), paid) = &mut *self.0.lock() else { return };
            let earliest = Instant::now().checked_sub(BURST).unwrap_or(*paid);
            *paid = earliest.max(*paid) + Duration::from_secs_f64(bytes as f64 / (*rate).max(1) as f64);
            *paid
        };
        sleep_until(due).await;
    }
}
