//! When a link slows down with a full pipe, the others run out of window, or of bytes, long before its fetches
//! are overdue. So a source that has nothing else to do takes over what it would deliver clearly sooner.

use std::time::Duration;

use super::{Piece, Schedule, Source};

/// A shorter read is over before the rates could show a change.
const LEAST_READ: u64 = 4 << 20;
/// A smaller gain is within the error of the rates, and not worth bytes that may come twice.
const LEAST_GAIN: Duration = Duration::from_millis(15);

impl Schedule {
    /// The earliest piece that is worth taking over, and the source to do it.
    pub(super) fn relief(&self, sources: &[Source]) -> Option<(usize, usize)> {
        let has_open_range = self.unassigned.first_key_value().is_some_and(|(start, _)| *start < self.limit);
        if has_open_range || self.length() < LEAST_READ {
            return None;
        }
        let offers = self
            .pieces
            .iter()
            .enumerate()
            .filter_map(|(index, piece)| Some((index, self.offer(piece, sources)?)));
        offers.min_by_key(|&(index, _)| self.pieces[index].rest.start)
    }

    fn offer(&self, piece: &Piece, sources: &[Source]) -> Option<usize> {
        let [flight] = &piece.flights[..] else { return None };
        let (rest, current) = (piece.rest.end - piece.rest.start, &sources[flight.source]);
        // Fetches share their link, so this one ends once each has had as many bytes.
        let flights =
            self.pieces.iter().flat_map(|other| other.flights.iter().map(move |flight| (other, flight)));
        let sharing = flights.filter(|(_, other)| other.source == flight.source);
        let queued = sharing.map(|(other, flight)| rest.min(other.rest.end - flight.position)).sum();
        let remaining = Source { queued, latency: Duration::ZERO, ..*current }.cost(0);
        let holders = self.spans[piece.span].holders.iter().filter(|holder| {
            holder.source != flight.source && holder.rank(sources) == 0 && sources[holder.source].runs_dry()
        });
        let best = holders.map(|holder| holder.source).min_by_key(|&source| sources[source].cost(rest))?;
        (sources[best].cost(rest) + LEAST_GAIN < remaining).then_some(best)
    }
}
