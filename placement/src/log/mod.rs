//! The decisions of the commit log: which nodes get a record, when it counts, and what a restore replays.
//!
//! A record counts once any two nodes have synced it, so all nodes but one together have every record that counts.
//! That holds whichever nodes they are. Holders can therefore change at any time, without agreeing on anything.
//! Only a node that is new to the pool has to wait, until a restore would know to ask it.

mod chain;
mod shipping;

pub use chain::{Held, Mark, Plan, Stretch, Term, Thin, first_thin, plan};
pub use shipping::{Offer, Shipment, Shipping, Verdict};

/// The nodes that a record waits for.
pub const QUORUM: usize = 2;
/// The nodes that get it in the end.
pub const HOLDERS: usize = 3;

/// The fewest nodes with which a record counts while others are away. With 0, commits go on without the log.
///
/// `able` nodes can hold the log, and the `others` can hold only blocks. A block needs `majority` copies, or the
/// operator's `min_copies`. Three able nodes can spare one. With fewer, the log stops no write that blocks would take.
pub fn least_copies(able: usize, others: usize, majority: usize, min_copies: Option<usize>) -> usize {
    match able {
        HOLDERS.. => min_copies.map_or(QUORUM, |least| least.clamp(1, QUORUM)),
        _ => min_copies.unwrap_or(majority).saturating_sub(others).min(able),
    }
}

/// How many of the `older` nodes must know that others have joined, before those may take records. A restore can do
/// without one node of three, but not without one of two. An operator who accepts one copy also accepts that none is told.
pub fn introductions(older: usize, min_copies: Option<usize>) -> usize {
    match older {
        _ if min_copies == Some(1) => 0,
        HOLDERS.. => QUORUM,
        _ => older.min(1),
    }
}

#[cfg(test)]
mod simulation_tests;
#[cfg(test)]
mod tests;
