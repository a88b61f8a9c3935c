//! Deals an object's blocks to nodes: by speed, across zones, and so that unequal nodes fill up together.

mod seat;
mod shares;

use rand::seq::SliceRandom;
use rand::{Rng, RngExt};

use self::seat::{Seat, free_fraction};
use self::shares::Share;
use crate::NodeId;
pub use seat::Candidate;
pub use shares::usable_bytes;

/// Stepping by the golden ratio keeps even a short run of blocks close to the intended proportions.
const GOLDEN_STEP: f64 = 0.618_033_988_749_895;
/// Goodness is a mean of six terms, so even a much slower node scores over half. A power spreads it out.
const GOODNESS_POWER: i32 = 4;
/// No node's weight is zero, so that any can take a replica when the others cannot.
const LEAST_WEIGHT: f64 = 1e-9;

/// The placement of one upload.
#[derive(Clone, Debug)]
pub struct Deal {
    /// Best first.
    seats: Vec<Seat>,
    replicas: usize,
    gateway_rate: Option<f64>,
    single_block: bool,
    /// The nodes in use, zone by zone.
    shares: Vec<Share>,
    offset: Option<f64>,
}

impl Deal {
    /// Plans an upload. With a `gateway_rate`, a large one uses only as many nodes as that link can feed.
    pub fn new<R: Rng + ?Sized>(
        candidates: &[Candidate],
        replicas: usize,
        gateway_rate: Option<f64>,
        single_block: bool,
        rng: &mut R,
    ) -> Self {
        let mut deal = Self {
            seats: seat(candidates, single_block),
            replicas,
            gateway_rate,
            single_block,
            shares: Vec::new(),
            offset: None,
        };
        deal.divide();
        deal.shuffle(rng);
        deal
    }

    /// The targets of the next block: distinct nodes, in as many zones as possible. Fewer than the replica
    /// count only if there are too few candidates.
    pub fn next<R: Rng + ?Sized>(&mut self, rng: &mut R) -> Vec<NodeId> {
        // Systematic sampling: lay the shares end to end, and take the nodes under points one apart. No node
        // spans more than 1, and neither does a zone while there are enough of them.
        if self.offset.is_some() && self.replicas > 1 {
            self.shuffle(rng);
        }
        let offset = self.offset.map_or_else(|| rng.random(), |last| (last + GOLDEN_STEP).fract());
        self.offset = Some(offset);
        // Clear of both ends, where rounding in the sums could gain or lose a target.
        let mut point = offset.clamp(1e-6, 1.0 - 1e-6);
        let mut targets = Vec::with_capacity(self.replicas.min(self.shares.len()));
        for &Share { node, part, .. } in &self.shares {
            point -= part;
            if point < 0.0 {
                targets.push(node);
                point += 1.0;
            }
        }
        targets
    }

    /// The best node for one more copy of a block that `holders` have, in the zone that has fewest.
    pub fn replacement(&self, holders: &[NodeId], excluded: &[NodeId]) -> Option<NodeId> {
        let candidates = || self.seats.iter().map(|seat| &seat.candidate);
        let taken: Vec<u32> = candidates().filter(|c| holders.contains(&c.node)).map(|c| c.zone).collect();
        candidates()
            .filter(|c| !holders.contains(&c.node) && !excluded.contains(&c.node))
            .min_by_key(|c| taken.iter().filter(|&&zone| zone == c.zone).count())
            .map(|c| c.node)
    }

    /// In one fixed order, the same few sets of nodes would share every block, and a read could not shift work
    /// from one set to another. Zones stay together.
    fn shuffle<R: Rng + ?Sized>(&mut self, rng: &mut R) {
        let mut zones: Vec<&mut [Share]> = self.shares.chunk_by_mut(|a, b| a.zone == b.zone).collect();
        zones.shuffle(rng);
        zones.iter_mut().for_each(|zone| zone.shuffle(rng));
        self.shares = zones.into_iter().flatten().map(|share| *share).collect();
    }

    fn divide(&mut self) {
        shares::mark_needed(&mut self.seats, self.replicas);
        let mut chosen = match self.gateway_rate {
            Some(rate) if !self.single_block => self.enough_for(rate),
            _ => self.seats.clone(),
        };
        chosen.sort_by_key(|seat| seat.candidate.zone);
        self.shares = shares::divide(&chosen, self.replicas);
    }

    /// The best nodes, until they span enough zones and can fill the gateway's link in both directions.
    fn enough_for(&self, gateway_rate: f64) -> Vec<Seat> {
        let (mut chosen, mut zones) = (Vec::new(), Vec::new());
        let (mut read, mut write) = (0.0, 0.0);
        for seat in &self.seats {
            let node = &seat.candidate;
            let adds_zone = zones.len() < self.replicas && !zones.contains(&node.zone);
            if adds_zone {
                zones.push(node.zone);
            }
            if adds_zone
                || seat.needed
                || chosen.len() < self.replicas
                || f64::min(read, write) < gateway_rate
            {
                chosen.push(*seat);
                if node.measured {
                    read += node.read_rate;
                    write += node.write_rate;
                }
            }
        }
        chosen
    }
}

fn seat(candidates: &[Candidate], single_block: bool) -> Vec<Seat> {
    let measured = || candidates.iter().filter(|c| c.measured);
    let best_read = measured().map(|c| c.read_rate).fold(1.0, f64::max);
    let best_write = measured().map(|c| c.write_rate).fold(1.0, f64::max);
    // Later reads set the pace, unless the node would hold the upload itself back.
    let pace = |c: &Candidate| f64::min(c.read_rate / best_read, 2.0 * c.write_rate / best_write);
    let average_pace = match measured().count() {
        0 => 1.0,
        count => measured().map(pace).sum::<f64>() / count as f64,
    };
    let emptiest = candidates.iter().map(free_fraction).fold(LEAST_WEIGHT, f64::max);
    let seat = |c: &Candidate| {
        // A node that is fuller than the rest takes less, so that all run out at about the same time.
        let room = (free_fraction(c) / emptiest).powi(2);
        let rank = c.goodness.powi(GOODNESS_POWER) * room;
        let weight = if single_block { rank } else { room * if c.measured { pace(c) } else { average_pace } };
        Seat { candidate: *c, rank, weight: LEAST_WEIGHT.max(weight).min(1.0), needed: false }
    };
    let mut seats: Vec<Seat> = candidates.iter().map(seat).collect();
    seats.sort_by(|a, b| b.rank.total_cmp(&a.rank));
    seats
}

#[cfg(test)]
mod tests;
