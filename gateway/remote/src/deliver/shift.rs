//! The work on one queue, for as long as this gateway may do it and its target stays the same.

use std::sync::Arc;
use std::time::Duration;

use anabranch_catalog::{Catalog, Queue};
use anabranch_config::Secret;
use anabranch_engine::{DELIVERY_JOB, Engine, Error, Result};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

/// How often a queue is looked at.
pub const POLL: Duration = Duration::from_millis(200);
/// When the job has not run for this long, another gateway may be about to take it over, so nothing more is begun.
const DOUBT: Duration = Duration::from_secs(3);
/// And after this long, what is on its way is given up.
const CERTAINTY: Duration = Duration::from_secs(60);

/// When the job last ran on this gateway.
pub type Pulse = Arc<Mutex<Instant>>;

pub struct Shift {
    pub engine: Engine,
    /// It refuses writes once the job is another gateway's.
    pub catalog: Catalog,
    pub queue: Queue,
    pub pulse: Pulse,
    /// Why a walk over the bucket is stuck.
    pub walk_trouble: Mutex<Option<String>>,
}

impl Shift {
    /// Whatever was read before this says yes was queued under the target and the rules that the shift has.
    pub async fn goes_on(&self) -> Result<bool> {
        loop {
            let silence = self.pulse.lock().elapsed();
            if self.engine.is_paused(DELIVERY_JOB) || silence > CERTAINTY {
                return Ok(false);
            } else if silence < DOUBT {
                return Ok(self.catalog.queue(self.queue.id).await?.as_ref() == Some(&self.queue));
            }
            sleep(POLL).await;
        }
    }
}

pub fn unseal(engine: &Engine, sealed: &Option<String>) -> Result<Option<Secret>> {
    let opened = sealed.as_ref().map(|sealed| engine.master_key().open_secret(sealed)).transpose();
    opened.map_err(|_| {
        Error::Refused("its secrets are under a master key that was given up; define it again".into())
    })
}
