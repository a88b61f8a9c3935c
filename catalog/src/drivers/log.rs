//! What the SQLite writer asks of the commit log, and what it keeps of its place there.

use std::hash::{BuildHasher, RandomState};

use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

/// The low bits of a term are random, so that two copies of a catalog do not begin the same one.
const TERM_MARK_BITS: u32 = 20;

/// Takes a record of each commit to the nodes, before the catalog's own file gets it.
pub trait CommitLog: Send + Sync + 'static {
    /// How a record would fare now.
    fn reach(&self) -> Reach;

    /// Starts to store a record. The writer waits for the verdict before it sends another.
    fn append(
        &self,
        term: LogTerm,
        sequence: u64,
        record: Vec<u8>,
    ) -> oneshot::Receiver<Result<(), Shortfall>>;
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Reach {
    /// Without room, only what stores no new data is taken.
    Ready {
        has_room: bool,
    },
    Short(Shortfall),
}

/// Why the log does not take a record.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Shortfall {
    /// Changes are committed without it.
    Off(String),
    /// Changes to users' data are refused.
    Blocked(String),
    /// The same, because the nodes' disks are full.
    Full,
}

/// What an operation needs of the log.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Need {
    /// It goes with a later record.
    Later,
    /// It is logged at once if the log is ready, and else as soon as it is.
    Soon,
    /// It is committed only once it is logged.
    First,
    /// It succeeds once all before it is logged.
    Flush,
}

/// An unbroken series of records, and the record that it follows.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogTerm {
    pub number: u64,
    pub parent: u64,
    pub base: u64,
}

/// A record's place in the log.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogPosition {
    pub term: u64,
    pub sequence: u64,
    /// It covers all records before it too.
    pub checksum: u64,
}

/// It is committed together with the rows. A *gap* is a sequence number that stands for changes which no record has.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct LogState {
    /// That of the catalog, since records name its tables by number.
    pub(crate) format: i64,
    pub term: LogTerm,
    pub last: LogPosition,
    /// Whether `last` is a gap that is still open.
    pub is_in_gap: bool,
    /// Where the last gap ended. Only a snapshot from here on can be brought up to date.
    pub root: u64,
    /// The last record or gap that has more than upkeep, and the last gap in which a user's change was acknowledged.
    pub changed: u64,
    pub unlogged: u64,
    /// Of all records so far.
    pub bytes: u64,
    /// Of the changes that are committed here and wait for a record, and whether those are more than upkeep.
    pub(crate) waiting: u64,
    pub(crate) is_urgent: bool,
}

impl LogState {
    /// With `ends_gap`, records follow again.
    pub(crate) fn begin_term(&mut self, ends_gap: bool) {
        let count = (self.term.number >> TERM_MARK_BITS) + 1;
        let number = (count << TERM_MARK_BITS) | (entropy() >> (64 - TERM_MARK_BITS));
        let mut parent = self.last.term;
        if ends_gap {
            self.last = LogPosition { term: number, sequence: self.last.sequence + 1, checksum: entropy() };
            (self.is_in_gap, self.root, parent) = (false, self.last.sequence, 0);
        }
        self.term = LogTerm { number, parent, base: self.last.sequence };
    }

    pub(crate) fn begin_gap(&mut self) {
        self.last = LogPosition { sequence: self.last.sequence + 1, checksum: entropy(), ..self.last };
        (self.is_in_gap, self.waiting, self.is_urgent) = (true, 0, false);
        self.changed = self.last.sequence;
    }
}

fn entropy() -> u64 {
    RandomState::new().hash_one(())
}
