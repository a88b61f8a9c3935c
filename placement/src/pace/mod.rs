//! Estimates when long work will end, from how much of it was left at each look. In doubt it gives no estimate.

use std::collections::VecDeque;
use std::time::Duration;

/// The pace is that of this much of the past.
const WINDOW: Duration = Duration::from_mins(5);
/// Work that has not moved for this long has no pace. It is longer than any job's rest.
const STALL: Duration = Duration::from_secs(40);
/// One move alone says nothing of the time between moves.
const LEAST_MOVES: usize = 2;

/// When it was looked at, and what was left then.
#[derive(Debug, Clone, Default)]
pub struct Pace(VecDeque<(Duration, u64)>);

impl Pace {
    /// Takes in a look, and returns the time that is left. Work that is added counts against the pace.
    pub fn observe(&mut self, now: Duration, left: u64) -> Option<Duration> {
        let looks = &mut self.0;
        looks.retain(|(at, _)| now.saturating_sub(*at) <= WINDOW);
        looks.push_back((now, left));
        // Neither the time in which the work piled up nor a wait before it began says how fast it goes.
        let peak = (0..looks.len()).max_by_key(|index| looks[*index].1)?;
        looks.drain(..peak);
        let (began, most) = *looks.front()?;
        let (mut moved, mut least, mut moves, mut added, mut last) = (began, most, 0, 0u64, most);
        for &(at, left) in looks.iter() {
            if left < least {
                (moved, least, moves) = (at, left, moves + 1);
            }
            (added, last) = (added.saturating_add(left.saturating_sub(last)), left);
        }
        if now.saturating_sub(moved) >= STALL {
            *looks = [(now, left)].into();
            return None;
        }
        // A queue that only wavers is not on its way to an end.
        if moves < LEAST_MOVES || most - left <= added {
            return None;
        }
        let taken = now.saturating_sub(began).as_secs_f64();
        Duration::try_from_secs_f64(taken * left as f64 / (most - left) as f64).ok()
    }
}

#[cfg(test)]
mod tests;
