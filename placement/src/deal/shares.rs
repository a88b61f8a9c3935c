//! Turns weights into each node's part of the blocks, within what zones and free space allow.

use super::seat::{Seat, free_fraction};
use crate::NodeId;
use crate::proportion::fill;

/// While every node is emptier than this, speed alone decides: the space that it can cost is small.
const NEARLY_EMPTY: f64 = 0.95;
/// Lifts a weight above any sum of ordinary ones.
const NEEDED_WEIGHT: f64 = 1e6;

/// The part of the blocks that a node gets.
#[derive(Clone, Copy, Debug)]
pub(super) struct Share {
    pub(super) node: NodeId,
    pub(super) zone: u32,
    pub(super) part: f64,
}

/// The bytes of objects that fit in failure domains with this much `space`, at one replica in each.
pub fn usable_bytes(space: &[u64], replicas: usize) -> u64 {
    let mut space = space.to_vec();
    space.sort_unstable_by(|a, b| b.cmp(a));
    let mut rest: u128 = space.iter().map(|&bytes| u128::from(bytes)).sum();
    // A domain larger than an even share holds one copy of everything, and the rest hold the other copies.
    for (copies, &largest) in (1..=replicas as u128).rev().zip(&space) {
        if u128::from(largest) * copies <= rest {
            return u64::try_from(rest / copies).unwrap_or(u64::MAX);
        }
        rest -= u128::from(largest);
    }
    0
}

/// Marks the nodes whose domain has room for a copy of all that the pool can still take.
pub(super) fn mark_needed(seats: &mut [Seat], replicas: usize) {
    if seats.len() <= replicas || seats.iter().all(|seat| free_fraction(&seat.candidate) > NEARLY_EMPTY) {
        return;
    }
    let mut order: Vec<(u32, usize)> = seats.iter().map(|seat| seat.candidate.zone).zip(0..).collect();
    order.sort_unstable();
    let mut domains: Vec<&[(u32, usize)]> = order.chunk_by(|a, b| a.0 == b.0).collect();
    if domains.len() < replicas {
        domains = order.chunks(1).collect();
    }
    let free = |domain: &&[(u32, usize)]| {
        domain.iter().fold(0, |sum: u64, &(_, seat)| sum.saturating_add(seats[seat].candidate.free))
    };
    let space: Vec<u64> = domains.iter().map(free).collect();
    let usable = usable_bytes(&space, replicas);
    for (domain, space) in domains.iter().zip(space) {
        domain.iter().for_each(|&(_, seat)| seats[seat].needed = space >= usable);
    }
}

/// Shares that add up to the replica count, for seats that are grouped by zone. A zone gets at most 1 if there
/// are enough zones, and otherwise at least 1.
pub(super) fn divide(seats: &[Seat], replicas: usize) -> Vec<Share> {
    let weight = |seat: &Seat| if seat.needed { (seat.weight + 1e-3) * NEEDED_WEIGHT } else { seat.weight };
    let zones: Vec<&[Seat]> = seats.chunk_by(|a, b| a.candidate.zone == b.candidate.zone).collect();
    let replicas = replicas.min(seats.len());
    let scarce = zones.len() < replicas;
    let (each, spare) = if scarce { (1.0, replicas - zones.len()) } else { (0.0, replicas) };
    let claim =
        |zone: &&[Seat]| (zone.iter().map(weight).sum(), if scarce { zone.len() as f64 - 1.0 } else { 1.0 });
    let zone_shares = fill(&zones.iter().map(claim).collect::<Vec<_>>(), spare as f64);
    let of =
        |(seat, part): (&Seat, f64)| Share { node: seat.candidate.node, zone: seat.candidate.zone, part };
    let mut shares = Vec::with_capacity(seats.len());
    for (zone, share) in zones.iter().zip(zone_shares) {
        if let [only] = zone {
            shares.push(of((only, each + share)));
        } else {
            let claims: Vec<_> = zone.iter().map(|seat| (weight(seat), 1.0)).collect();
            shares.extend(zone.iter().zip(fill(&claims, each + share)).map(of));
        }
    }
    shares
}
