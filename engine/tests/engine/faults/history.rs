//! What clients were told about each key, and which values a read may therefore see.

use std::collections::{BTreeSet, HashMap};

/// A value's number, or `None` for no object.
pub type Value = Option<u64>;

/// Times are ticks, of which every event takes one.
#[derive(Default)]
pub struct History {
    tick: u64,
    writes: HashMap<String, Vec<Write>>,
    /// How often the catalog has been rebuilt at a start, and when that was last noticed.
    rebuilt: (i64, u64),
    /// The values that the writes which have ended may have replaced.
    replaced: BTreeSet<u64>,
}

#[derive(Debug)]
struct Write {
    value: Value,
    invoked: u64,
    outcome: Outcome,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Outcome {
    UnderWay,
    /// It may take effect at any time, or never.
    Unknown,
    Acknowledged(u64),
    Refused,
}

impl History {
    /// Of a catalog that starts out with these objects.
    pub fn from(objects: impl IntoIterator<Item = (String, u64)>) -> Self {
        let first = |value| vec![Write { value: Some(value), invoked: 0, outcome: Outcome::Acknowledged(0) }];
        Self {
            writes: objects.into_iter().map(|(key, value)| (key, first(value))).collect(),
            ..Self::default()
        }
    }

    /// A catalog that is rebuilt takes on what another gateway's clients did, so a key may then have any value.
    pub fn follow_rebuilds(&mut self, count: i64) {
        if count != self.rebuilt.0 {
            self.rebuilt = (count, self.now());
        }
    }

    pub fn now(&mut self) -> u64 {
        self.tick += 1;
        self.tick
    }

    /// Returns the time, by which the write is known.
    pub fn invoke(&mut self, key: &str, value: Value) -> u64 {
        let invoked = self.now();
        self.of(key).push(Write { value, invoked, outcome: Outcome::UnderWay });
        invoked
    }

    /// `acknowledged` is `None` if the client got no answer.
    pub fn conclude(&mut self, key: &str, invoked: u64, acknowledged: Option<bool>) {
        let outcome = match acknowledged {
            Some(true) => Outcome::Acknowledged(self.now()),
            Some(false) => Outcome::Refused,
            None => Outcome::Unknown,
        };
        self.of(key).iter_mut().find(|write| write.invoked == invoked).unwrap().outcome = outcome;
        if outcome != Outcome::Refused {
            self.replaced.extend(values_beside(&self.writes[key], invoked));
        }
    }

    /// The values that a client has deleted or overwritten, or has asked to with no answer. That includes the writes
    /// that still wait for theirs, since a node may have their record already.
    pub fn given_up(&self) -> impl Iterator<Item = u64> {
        let under_way = self.writes.values().flat_map(|writes| {
            let under_way = writes.iter().filter(|write| write.outcome == Outcome::UnderWay);
            under_way.flat_map(|write| values_beside(writes, write.invoked))
        });
        self.replaced.iter().copied().chain(under_way)
    }

    /// A read that `started` then must see a write that no acknowledged write had replaced by that time.
    pub fn check(&mut self, key: &str, seen: Value, started: u64) {
        let rebuilt = self.rebuilt.1;
        let writes = self.of(key);
        let replaced_since = |ended| {
            writes.iter().any(|later| {
                later.invoked > ended && matches!(later.outcome, Outcome::Acknowledged(at) if at < started)
            })
        };
        let is_possible =
            writes.iter().filter(|write| write.value == seen).any(|write| match write.outcome {
                Outcome::UnderWay | Outcome::Unknown => true,
                Outcome::Acknowledged(ended) => !replaced_since(ended),
                Outcome::Refused => false,
            });
        let is_possible = is_possible || (rebuilt > 0 && !replaced_since(rebuilt));
        assert!(is_possible, "a read of {key} that started at {started} saw {seen:?} after {writes:#?}");
    }

    fn of(&mut self, key: &str) -> &mut Vec<Write> {
        let absent = || vec![Write { value: None, invoked: 0, outcome: Outcome::Acknowledged(0) }];
        self.writes.entry(key.into()).or_insert_with(absent)
    }
}

/// The values that the write which was `invoked` then may replace.
fn values_beside(writes: &[Write], invoked: u64) -> impl Iterator<Item = u64> {
    writes.iter().filter(move |write| write.invoked != invoked).filter_map(|write| write.value)
}
