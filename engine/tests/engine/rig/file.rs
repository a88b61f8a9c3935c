//! A file of the disk in memory: what can be read of it, and what is on the medium.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::ops::Range;

use bytes::Bytes;
use rand::{Rng, RngExt};

const PAGE: usize = 4 << 10;

#[derive(Clone, Default)]
pub struct Content {
    bytes: Vec<u8>,
    synced: Vec<u8>,
    /// What has changed since the last sync.
    dirty: Vec<Range<usize>>,
    /// Pages that take no room.
    holes: BTreeSet<usize>,
}

impl Content {
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn read(&self, offset: u64, length: usize) -> Bytes {
        let rest = self.bytes.get(offset as usize..).unwrap_or_default();
        Bytes::copy_from_slice(&rest[..length.min(rest.len())])
    }

    pub fn allocated(&self) -> u64 {
        self.bytes.len().saturating_sub(self.holes.len() * PAGE) as u64
    }

    /// Writes as much as there is room for.
    pub fn write(&mut self, offset: usize, bytes: &[u8], free: u64) -> io::Result<()> {
        let fits = bytes.len().min((self.bytes.len() + free as usize).saturating_sub(offset));
        if fits > 0 {
            self.resize(self.bytes.len().max(offset + fits));
            self.bytes[offset..offset + fits].copy_from_slice(&bytes[..fits]);
            self.holes.retain(|page| !(offset / PAGE..(offset + fits).div_ceil(PAGE)).contains(page));
            self.dirty.push(offset..offset + fits);
        }
        if fits < bytes.len() { Err(ErrorKind::StorageFull.into()) } else { Ok(()) }
    }

    pub fn resize(&mut self, size: usize) {
        self.dirty.push(size..self.bytes.len());
        resize(&mut self.bytes, size);
        self.holes.retain(|page| (page + 1) * PAGE <= size);
    }

    pub fn punch(&mut self, range: Range<usize>) {
        let range = range.start..range.end.min(self.bytes.len());
        self.bytes[range.clone()].copy_from_slice(&vec![0; range.len()]);
        self.holes.extend(range.start.div_ceil(PAGE)..range.end / PAGE);
        self.dirty.push(range);
    }

    /// As on Linux, what a failed sync was to write stays readable, and no later sync writes it.
    pub fn sync(&mut self, succeeds: bool) -> io::Result<()> {
        let dirty = std::mem::take(&mut self.dirty);
        if !succeeds {
            return Err(io::Error::other("fsync failed"));
        }
        resize(&mut self.synced, self.bytes.len());
        dirty.into_iter().for_each(|range| self.persist(range));
        Ok(())
    }

    /// Keeps any of the pages that were not synced, and either size.
    pub fn cut_power(&mut self, rng: &mut impl Rng) {
        if rng.random() {
            resize(&mut self.synced, self.bytes.len());
        }
        let share = [0.0, 0.5, 0.95, 1.0][rng.random_range(0..4)];
        for Range { start, end } in std::mem::take(&mut self.dirty) {
            for page in (start / PAGE..end.div_ceil(PAGE)).filter(|_| rng.random_bool(share)) {
                self.persist(start.max(page * PAGE)..end.min((page + 1) * PAGE));
            }
        }
        self.bytes.clone_from(&self.synced);
        self.holes.retain(|page| self.bytes.get(page * PAGE..(page + 1) * PAGE) == Some(&[0; PAGE]));
    }

    pub fn flip(&mut self, at: usize) {
        [self.bytes.get_mut(at), self.synced.get_mut(at)]
            .into_iter()
            .flatten()
            .for_each(|byte| *byte ^= 0x10);
    }

    fn persist(&mut self, range: Range<usize>) {
        let range = range.start..range.end.min(self.bytes.len()).min(self.synced.len());
        if !range.is_empty() {
            self.synced[range.clone()].copy_from_slice(&self.bytes[range]);
        }
    }
}

/// `Vec::resize` writes a byte at a time in a debug build.
fn resize(bytes: &mut Vec<u8>, size: usize) {
    bytes.truncate(size);
    bytes.extend_from_slice(&vec![0; size - bytes.len()]);
}
