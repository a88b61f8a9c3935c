//! A sorted map from replicas to their places, in rows of 40 bytes that lie close together.

use std::collections::BTreeMap;

use crate::ReplicaName;
use crate::format::pack::{Key, Record, key, name_of};

const LONGEST_RUN: usize = 256;
const SPARE_ROWS: usize = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Place {
    pub pack: u64,
    pub record: Record,
}

/// Sorted runs of rows, each under a key that none of its own is below.
#[derive(Default)]
pub(super) struct Table(BTreeMap<Key, Vec<Row>>);

#[derive(Clone, Copy)]
struct Row {
    key: Key,
    pack: u64,
    offset: u32,
    length: u32,
}

impl Table {
    pub fn get(&self, replica: ReplicaName) -> Option<Place> {
        let key = key(replica);
        let (_, run) = self.0.range(..=key).next_back()?;
        Some(run[search(run, key).ok()?].place())
    }

    /// Returns the place that the replica had.
    pub fn insert(&mut self, Place { pack, record }: Place) -> Option<Place> {
        let row = Row { key: key(record.replica), pack, offset: record.offset, length: record.length };
        let Some((_, run)) = self.0.range_mut(..=row.key).next_back() else {
            self.0.insert(Key::default(), vec![row]);
            return None;
        };
        match search(run, row.key) {
            Ok(at) => return Some(std::mem::replace(&mut run[at], row).place()),
            Err(at) => {
                run.reserve_exact(if run.len() == run.capacity() { SPARE_ROWS } else { 0 });
                run.insert(at, row);
            }
        }
        if run.len() > LONGEST_RUN {
            let upper = run.split_off(LONGEST_RUN / 2);
            // A copy, since an allocator may keep the whole of what is only shrunk.
            *run = run.clone();
            self.0.insert(upper[0].key, upper);
        }
        None
    }

    pub fn remove(&mut self, replica: ReplicaName) -> Option<Place> {
        let key = key(replica);
        let (&bound, run) = self.0.range_mut(..=key).next_back()?;
        let row = run.remove(search(run, key).ok()?);
        if run.is_empty() {
            self.0.remove(&bound);
        } else if run.capacity() > run.len() + 2 * SPARE_ROWS {
            *run = run.clone();
        }
        Some(row.place())
    }

    /// In name order.
    pub fn after(&self, after: Option<ReplicaName>) -> impl Iterator<Item = Place> {
        let after = after.map(key);
        let first = after.and_then(|after| self.0.range(..=after).next_back()).map(|(bound, _)| *bound);
        let rows = self.0.range(first.unwrap_or_default()..).flat_map(|(_, run)| run);
        rows.skip_while(move |row| Some(row.key) <= after).map(Row::place)
    }
}

impl Row {
    fn place(&self) -> Place {
        let record = Record { replica: name_of(&self.key), offset: self.offset, length: self.length };
        Place { pack: self.pack, record }
    }
}

fn search(run: &[Row], key: Key) -> Result<usize, usize> {
    run.binary_search_by(|row| row.key.cmp(&key))
}
