//! Gives each shard of a stripe a node of its own, with no zone holding more shards than the stripe can lose.

use std::collections::BTreeSet;

/// Shards and nodes are indexes here.
pub(super) struct Seating<'a> {
    /// By node.
    zones: &'a [u32],
    most_in_a_zone: usize,
    /// The nodes that each shard may take, the best first.
    options: Vec<Vec<usize>>,
    pub seats: Vec<Option<usize>>,
}

impl<'a> Seating<'a> {
    pub fn new(zones: &'a [u32], most_in_a_zone: usize, shards: usize) -> Self {
        Self { zones, most_in_a_zone, options: vec![Vec::new(); shards], seats: vec![None; shards] }
    }

    /// Lets a shard take further nodes, and returns whether it now has one. Others are moved to make way.
    pub fn offer(&mut self, shard: usize, nodes: impl IntoIterator<Item = usize>) -> bool {
        self.options[shard].extend(nodes);
        self.seats[shard].is_some() || self.seat(shard, &mut BTreeSet::new())
    }

    fn seat(&mut self, shard: usize, tried: &mut BTreeSet<usize>) -> bool {
        self.seats[shard] =
            self.options[shard].iter().copied().find(|node| self.in_the_way(*node).is_empty());
        if self.seats[shard].is_some() {
            return true;
        }
        for node in self.options[shard].clone() {
            for other in if tried.insert(node) { self.in_the_way(node) } else { Vec::new() } {
                let former = self.seats[other].take();
                self.seats[shard] = Some(node);
                if self.seat(other, tried) {
                    return true;
                }
                (self.seats[shard], self.seats[other]) = (None, former);
            }
        }
        false
    }

    /// The shards of which one would have to move for another to take this node.
    fn in_the_way(&self, node: usize) -> Vec<usize> {
        if let Some(seated) = self.seats.iter().position(|seat| *seat == Some(node)) {
            return vec![seated];
        }
        let is_in_zone =
            |shard: &usize| self.seats[*shard].is_some_and(|it| self.zones[it] == self.zones[node]);
        let in_zone: Vec<_> = (0..self.seats.len()).filter(is_in_zone).collect();
        if in_zone.len() < self.most_in_a_zone { Vec::new() } else { in_zone }
    }
}
