//! The lease by which a long transfer keeps its blocks from being collected.

use std::time::Duration;

use tokio::time::Instant;

/// A short transfer needs none: the grace period and the sweeper's horizon outlast it.
pub(crate) struct Hold {
    started: Instant,
    grace: Duration,
    pub due: Instant,
}

impl Hold {
    pub fn new(grace: Duration) -> Self {
        let (started, grace) = (Instant::now(), grace.max(Duration::from_secs(1)));
        Self { started, grace, due: started + grace / 3 }
    }

    /// The term to ask for now. It grows with the transfer's age, so that a huge one renews seldom.
    pub fn renew(&mut self) -> Duration {
        let term = self.grace.max(self.started.elapsed());
        self.due = Instant::now() + term / 3;
        term
    }

    /// A term that outlasts the next renewal.
    pub fn remaining(&self) -> Duration {
        self.due.saturating_duration_since(Instant::now()) + self.grace
    }

    /// Tries again well before the last term ends.
    pub fn failed(&mut self) {
        self.due = Instant::now() + self.grace / 12;
    }
}
