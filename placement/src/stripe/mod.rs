//! Erasure coding: which blocks make up the next stripe, and on which nodes.
//!
//! Each stripe is as wide as the nodes with room allow. The small nodes then fill first, and in the end all are full but
//! the largest few, which is the most that any layout could store.

mod pool;
mod seating;

use std::cmp::Reverse;
use std::collections::BTreeSet;

pub use self::pool::{Piece, Pool, Site};
use crate::NodeId;

/// Blocks whose sizes differ by less than about a sixteenth are alike, and keep their order.
const CLASSES_AN_E_FOLD: f64 = 16.0;
/// A stripe is as good as can be hoped for if it is of full width, and its blocks fill this part of it.
const WELL_FILLED: f64 = 0.9;
/// A poorer one must save this part of the bytes that it takes reading.
const LEAST_GAIN: f64 = 0.1;
const MOST_TRIED: usize = 32;

/// Blocks that are coded together or not at all: one that has replicas, or the living members of a stripe.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Group {
    pub pieces: Vec<Piece>,
    /// The room that it takes now.
    pub stored: u64,
    /// The nodes that hold any of that.
    pub nodes: Vec<NodeId>,
    pub urge: Urge,
}

/// What a new stripe must achieve to be worth making for a group.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Urge {
    /// It must be as good as can be hoped for, since better partners may come.
    Patient,
    /// It must save a good deal.
    Willing,
    /// The group's stripe holds deleted blocks, so any saving will do.
    Due,
    /// The group's stripe cannot stay, whatever that costs.
    Forced,
}

/// A group, and one of its pieces.
pub type Member = (usize, usize);

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Plan {
    /// The groups that it takes up.
    pub groups: Vec<usize>,
    /// The new stripe, if any. A block is copied to its node unless it is there.
    pub data: Vec<(Member, NodeId)>,
    pub parity: Vec<NodeId>,
    /// Blocks that get replicas instead.
    pub loosened: Vec<Member>,
}

/// The order in which to try groups as the seed of a plan: the largest blocks first, since smaller ones can join them at
/// no cost.
pub fn size_class(group: &Group) -> Reverse<i64> {
    let largest = group.pieces.iter().map(|piece| piece.size).max().unwrap_or(1);
    Reverse(((largest as f64).ln() * CLASSES_AN_E_FOLD).round() as i64)
}

/// A stripe of up to `width` blocks for the group `seed`, filled up with other groups. Of like ones, the earlier is taken.
pub fn plan(pool: &Pool, width: usize, groups: &[Group], seed: usize) -> Option<Plan> {
    let piece = |&(group, piece): &Member| &groups[group].pieces[piece];
    let pieces = |members: &[Member]| members.iter().map(piece).collect::<Vec<_>>();
    let members_of = |group: usize| (0..groups[group].pieces.len()).map(move |piece| (group, piece));
    let lenders = |taken: &[usize]| -> BTreeSet<_> {
        taken.iter().flat_map(|group| groups[*group].nodes.iter().copied()).collect()
    };
    let (mut taken, mut members, mut loosened) = (vec![seed], Vec::new(), Vec::new());
    let mut own: Vec<_> = members_of(seed).collect();
    own.sort_by_key(|member| Reverse(piece(member).size));
    for member in own {
        members.push(member);
        if members.len() > width || pool.seat(&pieces(&members), &lenders(&taken)).is_none() {
            loosened.extend(members.pop());
        }
    }
    members.sort_unstable();
    let class = size_class(&groups[seed]).0;
    let mut partners: Vec<_> =
        (0..groups.len()).filter(|group| *group != seed && loosened.is_empty()).collect();
    partners.sort_by_key(|group| {
        let above = size_class(&groups[*group]).0 - class;
        (above > 1, above.abs(), Reverse(groups[*group].pieces.len()))
    });
    let mut failures = 0;
    for partner in partners {
        if members.len() + groups[partner].pieces.len() > width || failures == MOST_TRIED {
            continue;
        }
        let wider: Vec<_> = members.iter().copied().chain(members_of(partner)).collect();
        let is_gain = cost(pool, &pieces(&wider)) < cost(pool, &pieces(&members)) + groups[partner].stored;
        taken.push(partner);
        if is_gain && pool.seat(&pieces(&wider), &lenders(&taken)).is_some() {
            members = wider;
        } else {
            taken.pop();
            failures += 1;
        }
    }
    if members.len() < 2 {
        loosened.append(&mut members);
    }
    let (coded, replicated) = (pieces(&members), pieces(&loosened));
    let after = cost(pool, &coded) + replicated.iter().map(|piece| cost(pool, &[piece])).sum::<u64>();
    let gain = taken.iter().map(|group| groups[*group].stored).sum::<u64>() as f64 - after as f64;
    let bytes = coded.iter().map(|piece| piece.size).sum::<u64>() as f64;
    let is_worth_it = match groups[seed].urge {
        Urge::Patient => gain > 0.0 && bytes >= WELL_FILLED * (width as u64 * longest(&coded)).max(1) as f64,
        Urge::Willing => gain > LEAST_GAIN * bytes,
        Urge::Due => gain > 0.0,
        Urge::Forced => true,
    };
    if !is_worth_it || !pool.can_replicate(&replicated) {
        return None;
    }
    let mut nodes = if coded.is_empty() { Vec::new() } else { pool.seat(&coded, &lenders(&taken))? };
    let parity = nodes.split_off(members.len());
    Some(Plan { groups: taken, data: members.into_iter().zip(nodes).collect(), parity, loosened })
}

/// The room that a stripe of these takes. For one block, that is the room of its replicas.
fn cost(pool: &Pool, pieces: &[&Piece]) -> u64 {
    pieces.iter().map(|piece| piece.size).sum::<u64>() + pool.parity() as u64 * longest(pieces)
}

fn longest(pieces: &[&Piece]) -> u64 {
    pieces.iter().map(|piece| piece.size).max().unwrap_or(0)
}

#[cfg(test)]
mod tests;
