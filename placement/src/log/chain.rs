//! Which of the records on the nodes make up the catalog's history, and where that has too few copies.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::NodeId;

/// An unbroken series of records. A gateway begins a higher term whenever nodes may have a record that its catalog
/// does not: at each start, and after a record that failed.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Term {
    pub number: u64,
    /// The term and the sequence number of the record that its first one follows.
    pub parent: u64,
    pub base: u64,
}

/// How far a copy of the catalog has got.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mark {
    /// Those of its last record.
    pub term: u64,
    pub sequence: u64,
    /// The term that it was in. What lower ones have beyond the mark has failed.
    pub current: u64,
}

/// Consecutive records of one term.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Stretch {
    pub term: Term,
    pub records: Range<u64>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Held {
    pub node: NodeId,
    pub stretch: Stretch,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Plan {
    /// What follows the mark, in order, up to the first record that no node has.
    pub stretches: Vec<Stretch>,
    /// The sequence number that this reaches.
    pub reaches: u64,
    /// Whether a term went on after another had followed it, as happens if two gateways ran on copies of a catalog.
    pub is_forked: bool,
}

/// Records that the same, too few, nodes have.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Thin {
    pub stretch: Stretch,
    pub nodes: BTreeSet<NodeId>,
}

/// The history from `mark` to the end of the highest term that goes back to it.
pub fn plan(mark: Mark, held: &[Held]) -> Plan {
    let mut terms: BTreeMap<u64, (Term, Vec<Range<u64>>)> = BTreeMap::new();
    for Held { stretch: Stretch { term, records }, .. } in held {
        if term.number >= mark.current && !records.is_empty() && records.end - 1 > mark.sequence {
            terms.entry(term.number).or_insert((*term, Vec::new())).1.push(records.clone());
        }
    }
    terms.values_mut().for_each(|(_, ranges)| ranges.sort_by_key(|range| range.start));
    let end = |ranges: &[Range<u64>]| ranges.iter().map(|range| range.end).max().unwrap_or(0);
    let ancestry = |(top, ranges): &(Term, Vec<Range<u64>>)| {
        let (mut line, mut term, mut until) = (Vec::new(), *top, end(ranges));
        loop {
            line.insert(0, Stretch { term, records: term.base.max(mark.sequence).checked_add(1)?..until });
            if term.base <= mark.sequence {
                let follows = (term.parent, term.base) == (mark.term, mark.sequence);
                return (follows || term.number == mark.term).then_some(line);
            }
            let parent = terms.get(&term.parent).filter(|_| term.parent < term.number)?;
            (term, until) = (parent.0, term.base + 1);
        }
    };
    let line = terms.values().rev().find_map(ancestry).unwrap_or_default();
    // A term leaves at most one record behind: the one that failed.
    let is_forked = terms.values().any(|(term, ranges)| {
        let next = line.iter().find(|stretch| stretch.term.number > term.number);
        next.is_some_and(|next| end(ranges) > next.term.base.saturating_add(2))
    });
    let mut plan = Plan { stretches: Vec::new(), reaches: mark.sequence, is_forked };
    for Stretch { term, records } in line {
        let ranges = terms.get(&term.number).map_or(&[][..], |(_, ranges)| ranges);
        let extend = |to: u64, range: &Range<u64>| if range.start <= to { to.max(range.end) } else { to };
        let until = ranges.iter().fold(records.start, extend).min(records.end);
        if until > records.start {
            plan.stretches.push(Stretch { term, records: records.start..until });
            plan.reaches = until - 1;
        }
        if until < records.end {
            break;
        }
    }
    plan
}

/// The first records of `history` that fewer than `wanted` nodes have.
pub fn first_thin(history: &[Stretch], held: &[Held], wanted: usize) -> Option<Thin> {
    history.iter().find_map(|Stretch { term, records }| {
        let mut edges: BTreeMap<u64, Vec<(NodeId, i32)>> = [(records.start, Vec::new())].into();
        for Held { node, stretch } in held.iter().filter(|held| held.stretch.term == *term) {
            let (start, end) = (stretch.records.start.max(records.start), stretch.records.end);
            if start < end {
                edges.entry(start).or_default().push((*node, 1));
                edges.entry(end).or_default().push((*node, -1));
            }
        }
        let mut depths = BTreeMap::<NodeId, i32>::new();
        edges.iter().take_while(|(at, _)| **at < records.end).find_map(|(at, changes)| {
            changes.iter().for_each(|(node, change)| *depths.entry(*node).or_default() += change);
            depths.retain(|_, depth| *depth > 0);
            let next = edges.range(at + 1..).next().map_or(records.end, |(next, _)| records.end.min(*next));
            (depths.len() < wanted).then(|| Thin {
                stretch: Stretch { term: *term, records: *at..next },
                nodes: depths.keys().copied().collect(),
            })
        })
    })
}
