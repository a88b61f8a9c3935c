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
    units: usize,
}

/// Bytes of the budget, given back on drop.
#[derive(Default)]
pub(crate) struct Reservation(Option<OwnedSemaphorePermit>);

/// Why a transfer wants more than its least. The last quarter of the budget is never given for
/// either, so that slow clients cannot keep new ones out.
#[derive(Clone, Copy)]
pub(crate) enum Claim {
    /// It may turn out to be fast. Granted from the first half.
    Hopeful = 2,
    /// It has shown that memory is what holds it back.
    Proven = 4,
}

impl Budget {
    pub fn new(bytes: u64) -> Self {
        let units = (bytes / UNIT).min(u32::MAX.into()) as usize;
        Self { free: Arc::new(Semaphore::new(units)), units }
    }

    pub fn used(&self) -> u64 {
        (self.units - self.free.available_permits()) as u64 * UNIT
    }

    /// Waits in turn for what a transfer cannot do without.
    pub async fn reserve(&self, bytes: u64) -> Result<Reservation> {
        let permit = self.free.clone().acquire_many_owned(units(bytes).min(self.units as u32));
        match tokio::time::timeout(PATIENCE, permit).await {
            Ok(Ok(permit)) => Ok(Reservation(Some(permit))),
            _ => Err(Error::Busy),
        }
    }

    /// Raises a reservation to `bytes` if there is plenty to spare, and says whether it did.
    pub fn extend(&self, reservation: &mut Reservation, bytes: u64, claim: Claim) -> bool {
        let more = units(bytes.saturating_sub(reservation.bytes()));
        if more == 0 {
            return true;
        }
        if self.free.available_permits() < more as usize + self.units / claim as usize {
            return false;
        }
        let Ok(permit) = self.free.clone().try_acquire_many_owned(more) else { return false };
        match &mut reservation.0 {
            Some(held) => held.merge(permit),
            empty => *empty = Some(permit),
        }
        true
    }
}

impl Reservation {
    pub fn bytes(&self) -> u64 {
        self.0.as_ref().map_or(0, |permit| permit.num_permits() as u64 * UNIT)
    }

    pub fn shrink_to(&mut self, bytes: u64) {
        let excess = self.bytes().saturating_sub(bytes) / UNIT;
        drop(self.0.as_mut().and_then(|permit| permit.split(excess as usize)));
    }
}

fn units(bytes: u64) -> u32 {
    bytes.div_ceil(UNIT).try_into().unwrap_or(u32::MAX)
}
