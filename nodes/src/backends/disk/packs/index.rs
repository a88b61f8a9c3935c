//! What a node knows of its packs: where each replica is, and how much of each pack is still needed.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::table::{Place, Table};
use crate::ReplicaName;
use crate::format::pack::Record;

pub(crate) const PACKS: &str = "packs";

#[derive(Default)]
pub(super) struct Index {
    table: Table,
    /// By number, which is the order in which they were made.
    pub packs: BTreeMap<u64, Pack>,
    /// Of all replicas.
    pub bytes: u64,
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Pack {
    /// The file's size, and the room that it takes.
    pub size: u64,
    pub allocated: u64,
    /// Its replicas, and the bytes of their pages.
    pub replicas: u64,
    pub needed: u64,
    /// It holds deleted bytes that could not be erased.
    pub is_soiled: bool,
    /// Its compaction has met something that it could not copy.
    pub is_left_alone: bool,
    /// It may hold replicas that the index lacks, so it is never compacted.
    pub is_damaged: bool,
}

impl Index {
    pub fn get(&self, replica: ReplicaName) -> Option<Place> {
        self.table.get(replica)
    }

    pub fn has(&self, pack: u64, record: Record) -> bool {
        self.get(record.replica) == Some(Place { pack, record })
    }

    pub fn after(&self, after: Option<ReplicaName>) -> impl Iterator<Item = Place> {
        self.table.after(after)
    }

    /// Returns the place that the replica had.
    pub fn insert(&mut self, place: Place) -> Option<Place> {
        let (pack, pages) = (self.pack(place.pack), place.record.pages());
        pack.replicas += 1;
        pack.needed += pages.end - pages.start;
        self.bytes += u64::from(place.record.length);
        self.table.insert(place).inspect(|former| self.uncount(former))
    }

    pub fn remove(&mut self, replica: ReplicaName) -> Option<Place> {
        self.table.remove(replica).inspect(|former| self.uncount(former))
    }

    pub fn pack(&mut self, number: u64) -> &mut Pack {
        self.packs.entry(number).or_default()
    }

    fn uncount(&mut self, place: &Place) {
        let (pack, pages) = (self.pack(place.pack), place.record.pages());
        pack.replicas -= 1;
        pack.needed -= pages.end - pages.start;
        pack.is_left_alone = false;
        self.bytes -= u64::from(place.record.length);
    }
}

impl Pack {
    /// The room that compacting it would give back.
    pub fn waste(&self) -> u64 {
        self.allocated.min(self.size).saturating_sub(self.needed)
    }
}

pub(crate) fn path(pack: u64) -> PathBuf {
    Path::new(PACKS).join(format!("{pack:016x}.pack"))
}

/// Takes only the exact name that [`path`] gives.
pub(super) fn number(name: &str) -> Option<u64> {
    u64::from_str_radix(name.strip_suffix(".pack")?, 16).ok().filter(|pack| path(*pack).ends_with(name))
}
