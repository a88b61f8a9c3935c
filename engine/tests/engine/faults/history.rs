//! What clients were told about each key, and which values a read may therefore see.

use std::collections::HashMap;

/// A value's number, or `None` for no object.
pub type Value = Option<u64>;

/// Times are ticks, of which every event takes one.
#[derive(Default)]
pub struct History {
    tick: u64,
    writes: HashMap<String, Vec<Write>>,
    /// How often the catalog has been rebuilt at a start, and when that was last noticed.
    rebuilt: (i64, u64),
}

#[derive(Debug)]
struct Write {
    value: Value,
    invoked: u64,
    outcome: Outcome,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Outcome {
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
        self.of(key).push(Write { value, invoked, outcome: Outcome::Unknown });
        invoked
    }

    pub fn conclude(&mut self, key: &str, invoked: u64, acknowledged: bool) {
        let outcome = if acknowledged { Outcome::Acknowledged(self.now()) } else { Outcome::Refused };
        self.of(key).iter_mut().find(|write| write.invoked == invoked).unwrap().outcome = outcome;
    }

    /// The values that a write which was `invoked` then may have replaced.
    pub fn values_before(&mut self, key: &str, invoked: u64) -> Vec<u64> {
        self.of(key).iter().filter(|write| write.invoked != invoked).filter_map(|write| write.value).collect()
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
                Outcome::Unknown => true,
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
