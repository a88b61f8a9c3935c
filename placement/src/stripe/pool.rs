//! The nodes that stripes can use, and where the shards of one stripe go.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::seating::Seating;
use crate::NodeId;

/// More data blocks would save little, and make each rebuild read more.
const MOST_DATA: usize = 8;
/// Parity goes to the slowest nodes, but a node counts as slower than another only by this factor.
const SLOWER: f64 = 2.0;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Site {
    pub node: NodeId,
    pub zone: u32,
    pub rate: f64,
    /// The bytes that it may take for good.
    pub room: u64,
    /// The bytes that it may take for a while, in place of some that it is about to be rid of.
    pub loan: u64,
}

/// A block that is to be a shard.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Piece {
    pub size: u64,
    /// The nodes that have it, the one where it should stay first.
    pub holders: Vec<NodeId>,
}

/// The nodes of one tier.
#[derive(Debug, Clone)]
pub struct Pool {
    /// Those with most room first.
    sites: Vec<Site>,
    zones: Vec<u32>,
    parity: usize,
    most_in_a_zone: usize,
    turn: usize,
}

impl Pool {
    /// Stripes in it survive what `replicas` copies would.
    pub fn new(mut sites: Vec<Site>, replicas: usize) -> Self {
        sites.sort_by_key(|site| Reverse(site.room));
        let (zones, parity): (Vec<_>, _) =
            (sites.iter().map(|site| site.zone).collect(), replicas.max(1) - 1);
        let has_zones = zones.iter().any(|zone| *zone != zones[0]);
        Self {
            sites,
            zones,
            parity,
            most_in_a_zone: if has_zones { parity.max(1) } else { usize::MAX },
            turn: 0,
        }
    }

    /// The tier has this many zones, though some may have no node here just now.
    pub fn of_zones(self, zones: usize) -> Self {
        Self { most_in_a_zone: if zones > 1 { self.parity.max(1) } else { self.most_in_a_zone }, ..self }
    }

    /// Nodes that are alike take turns at parity, so that a read finds data on all of them.
    pub fn at_turn(self, turn: usize) -> Self {
        Self { turn, ..self }
    }

    pub fn parity(&self) -> usize {
        self.parity
    }

    /// The most data blocks in a stripe. With fewer than two, coding saves nothing.
    pub fn width(&self) -> usize {
        let seats: usize = self.by_zone().values().map(|rooms| rooms.len().min(self.most_in_a_zone)).sum();
        if self.parity == 0 { 0 } else { seats.saturating_sub(self.parity).min(MOST_DATA) }
    }

    /// The bytes of data that fit in the room that is left, if all of it is coded.
    pub fn usable_bytes(&self) -> u64 {
        // Stripes of a total length take at most that from each node, and at most so many times that from a zone.
        let by_zone = self.by_zone();
        let usable = |length: u64| {
            let of_zone = |rooms: &Vec<u64>| {
                let taken: u128 = rooms.iter().map(|room| u128::from(length.min(*room))).sum();
                taken.min(u128::from(length) * self.most_in_a_zone as u128)
            };
            let (taken, length) = (by_zone.values().map(of_zone).sum::<u128>(), u128::from(length));
            taken.saturating_sub(length * self.parity as u128).min(length * MOST_DATA as u128)
        };
        // It rises with the length, and then falls.
        let (mut low, mut high) =
            (0, self.sites.iter().fold(0, |sum: u64, site| sum.saturating_add(site.room)));
        while low < high {
            let middle = low + (high - low) / 2;
            (low, high) =
                if usable(middle + 1) > usable(middle) { (middle + 1, high) } else { (low, middle) };
        }
        usable(low).try_into().unwrap_or(u64::MAX)
    }

    /// Nodes for the shards of a stripe that exists. As many as possible stay where they are. `lenders` are about to be
    /// rid of something.
    pub fn reseat(&self, shards: &[Piece], lenders: &BTreeSet<NodeId>) -> Vec<Option<NodeId>> {
        let mut seating = Seating::new(&self.zones, self.most_in_a_zone, shards.len());
        for (shard, piece) in shards.iter().enumerate() {
            seating.offer(shard, self.holders(piece).take(1));
        }
        if seating.seats.contains(&None) {
            (0..).zip(shards).for_each(|(shard, piece)| _ = seating.offer(shard, self.holders(piece)));
        }
        let mut homeless: Vec<_> =
            (0..shards.len()).filter(|shard| seating.seats[*shard].is_none()).collect();
        // One that only has to be copied comes before one that may be beyond rebuilding.
        homeless.sort_by_key(|shard| shards[*shard].holders.is_empty());
        for shard in homeless {
            seating.offer(shard, self.with_room(shards[shard].size, lenders));
        }
        seating.seats.iter().map(|seat| seat.map(|site| self.sites[site].node)).collect()
    }

    /// Nodes for a new stripe of these blocks: theirs, and then those of its parity. A block is copied only if none of
    /// its holders will do, and parity leaves the nodes whose turn it is only if nothing else will.
    pub(super) fn seat(&self, pieces: &[&Piece], lenders: &BTreeSet<NodeId>) -> Option<Vec<NodeId>> {
        let mut takers: Vec<_> =
            self.with_room(pieces.iter().map(|piece| piece.size).max()?, lenders).collect();
        let mut rates: Vec<_> = takers.iter().map(|site| self.sites[*site].rate).collect();
        rates.sort_by(f64::total_cmp);
        let last_slow = *rates.get(self.parity.checked_sub(1)?)?;
        let most_room = self.sites[takers[0]].room;
        let roomy = takers.partition_point(|site| self.sites[*site].room >= most_room / 2);
        takers[..roomy].sort_by_key(|site| self.sites[*site].node);
        takers[..roomy].rotate_left(self.turn % roomy * self.parity % roomy);
        takers.sort_by_key(|site| {
            let rate = self.sites[*site].rate;
            (rate * SLOWER > last_slow, rate >= last_slow * SLOWER)
        });
        let parity = pieces.len()..pieces.len() + self.parity;
        let mut seating = Seating::new(&self.zones, self.most_in_a_zone, parity.end);
        for shard in parity.clone() {
            takers.iter().find(|site| seating.offer(shard, [**site]))?;
        }
        for (shard, piece) in pieces.iter().enumerate() {
            let mut holders: Vec<_> = self.holders(piece).collect();
            holders.sort_unstable();
            if !seating.offer(shard, holders) && !seating.offer(shard, self.with_room(piece.size, lenders)) {
                for (other, piece) in pieces[..shard].iter().enumerate() {
                    seating.offer(other, self.with_room(piece.size, lenders));
                }
                parity.clone().for_each(|other| _ = seating.offer(other, takers.clone()));
                seating.offer(shard, []).then_some(())?;
            }
        }
        seating.seats.iter().map(|seat| seat.map(|site| self.sites[site].node)).collect()
    }

    /// Whether all of these can be brought to the replica count. Replicas get no loan.
    pub fn can_replicate(&self, pieces: &[&Piece]) -> bool {
        let bytes = pieces.iter().map(|piece| piece.size).sum();
        let takers: BTreeSet<_> = self.with_room(bytes, &BTreeSet::new()).collect();
        pieces.iter().all(|piece| takers.union(&self.holders(piece).collect()).count() > self.parity)
    }

    fn holders(&self, piece: &Piece) -> impl Iterator<Item = usize> {
        piece.holders.iter().filter_map(|node| self.sites.iter().position(|site| site.node == *node))
    }

    fn with_room(&self, size: u64, lenders: &BTreeSet<NodeId>) -> impl Iterator<Item = usize> {
        let room = |site: &Site| if lenders.contains(&site.node) { site.loan } else { site.room };
        (0..self.sites.len()).filter(move |site| room(&self.sites[*site]) >= size)
    }

    fn by_zone(&self) -> BTreeMap<u32, Vec<u64>> {
        let mut rooms = BTreeMap::<_, Vec<_>>::new();
        self.sites.iter().for_each(|site| rooms.entry(site.zone).or_default().push(site.room));
        rooms
    }
}
