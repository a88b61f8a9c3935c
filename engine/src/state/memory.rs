//! The process-wide budget that every transfer draws its buffers from.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::{Error, Result};

const UNIT: u64 = 1024;
/// How long a transfer waits for the least memory that it needs.
const PATIENCE: Duration = Duration::from_secs(10);

pub(crate) struct Budget {
    free: Arc<Semaphore>,
    /// The part of it that may go to making transfers faster, however many there are.
    for_speed: Arc<Semaphore>,
    units: usize,
}

/// Bytes of the budget, given back on drop.
#[derive(Default)]
pub(crate) struct Reservation {
    all: Option<OwnedSemaphorePermit>,
    for_speed: Option<OwnedSemaphorePermit>,
}

/// Why a transfer wants more than its least. The last quarter of the budget is never given for either, so that
/// slow clients cannot keep new ones out.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Claim {
    /// To move one whole block at a time. Granted from the first three eighths.
    Hopeful,
    /// To keep several on their way. All such claims together get an eighth.
    Proven,
}

impl Budget {
    pub fn new(bytes: u64) -> Self {
        let units = (bytes / UNIT).min(u32::MAX.into()) as usize;
        Self { free: Arc::new(Semaphore::new(units)), for_speed: Arc::new(Semaphore::new(units / 8)), units }
    }

    pub fn used(&self) -> u64 {
        (self.units - self.free.available_permits()) as u64 * UNIT
    }

    /// Whether so much is in use that buffers should not be made ahead of their bytes.
    pub fn is_tight(&self) -> bool {
        self.free.available_permits() < self.units / 4 * 3
    }

    /// Waits in turn for what a transfer cannot do without.
    pub async fn reserve(&self, bytes: u64) -> Result<Reservation> {
        tokio::time::timeout(PATIENCE, self.wait_for(bytes)).await.map_err(|_| Error::Busy)
    }

    /// The same, however long it takes.
    pub async fn wait_for(&self, bytes: u64) -> Reservation {
        let permit = self.free.clone().acquire_many_owned(units(bytes).min(self.units as u32));
        Reservation { all: permit.await.ok(), for_speed: None }
    }

    /// Raises a reservation to `bytes` if there is plenty to spare, and says whether it did.
    pub fn extend(&self, reservation: &mut Reservation, bytes: u64, claim: Claim) -> bool {
        let more = units(bytes.saturating_sub(reservation.bytes()));
        if more == 0 {
            return true;
        }
        let kept_eighths = if claim == Claim::Hopeful { 5 } else { 2 };
        if self.free.available_permits() < more as usize + self.units / 8 * kept_eighths {
            return false;
        }
        let for_speed =
            self.for_speed.clone().try_acquire_many_owned(if claim == Claim::Proven { more } else { 0 });
        let (Ok(for_speed), Ok(all)) = (for_speed, self.free.clone().try_acquire_many_owned(more)) else {
            return false;
        };
        for (held, more) in [(&mut reservation.all, all), (&mut reservation.for_speed, for_speed)] {
            match held {
                Some(held) => held.merge(more),
                None => *held = Some(more),
            }
        }
        true
    }
}

impl Reservation {
    pub fn bytes(&self) -> u64 {
        self.all.as_ref().map_or(0, |permit| permit.num_permits() as u64 * UNIT)
    }

    pub fn shrink_to(&mut self, bytes: u64) {
        let excess = (self.bytes().saturating_sub(bytes) / UNIT) as usize;
        for permit in [&mut self.all, &mut self.for_speed].into_iter().flatten().filter(|_| excess > 0) {
            drop(permit.split(excess.min(permit.num_permits())));
        }
    }
}

fn units(bytes: u64) -> u32 {
    bytes.div_ceil(UNIT).try_into().unwrap_or(u32::MAX)
}
