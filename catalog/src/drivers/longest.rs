//! The longest time that was noted lately.

use std::time::{Duration, Instant};

const SECONDS: usize = 10;

pub(crate) struct Longest {
    origin: Instant,
    /// The second since the origin that each place is for, and the longest in it.
    recent: [(u64, Duration); SECONDS],
}

impl Longest {
    pub fn new(origin: Instant) -> Self {
        Self { origin, recent: Default::default() }
    }

    pub fn note(&mut self, took: Duration, now: Instant) {
        let second = (now - self.origin).as_secs();
        let place = &mut self.recent[second as usize % SECONDS];
        *place = (second, if place.0 == second { place.1.max(took) } else { took });
    }

    /// Of the last ten seconds.
    pub fn get(&self, now: Instant) -> Duration {
        let second = (now - self.origin).as_secs();
        let recent = self.recent.iter().filter(|(then, _)| then + SECONDS as u64 > second);
        recent.map(|(_, took)| *took).max().unwrap_or_default()
    }
}

#[test]
fn a_long_time_is_forgotten_after_ten_seconds() {
    let (origin, second) = (Instant::now(), Duration::from_secs(1));
    let mut longest = Longest::new(origin);
    for (took, at) in [(5, 1), (3, 1), (2, 4)] {
        longest.note(took * second, origin + at * second);
    }
    assert_eq!([10, 11, 14].map(|at| longest.get(origin + at * second).as_secs()), [5, 2, 0]);
}
