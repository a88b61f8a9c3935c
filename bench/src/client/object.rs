//! Objects whose content follows from their key, so that any size can be sent and checked in no memory.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;
use std::sync::LazyLock;

use bytes::Bytes;
use rand::{Rng, SeedableRng};

/// A prime, so that no misplaced frame, block or part lands on the same content.
const CYCLE: usize = 1_048_583;

static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut noise = vec![0; CYCLE];
    rand_pcg::Pcg64::seed_from_u64(0).fill_bytes(&mut noise);
    noise
});

#[derive(Clone, Debug)]
pub struct Object {
    /// Of characters that need no escaping in a URL.
    pub key: String,
    pub size: u64,
    phase: u64,
}

impl Object {
    pub fn new(key: impl Into<String>, size: u64) -> Self {
        let (key, mut hasher) = (key.into(), DefaultHasher::new());
        key.hash(&mut hasher);
        Self { key, size, phase: hasher.finish() % CYCLE as u64 }
    }

    /// `count` objects of one size.
    pub fn set(prefix: &str, count: usize, size: u64) -> Vec<Self> {
        (0..count).map(|index| Self::new(format!("{prefix}/{index}"), size)).collect()
    }

    /// The same content under another key.
    pub fn copied_to(&self, key: String) -> Self {
        Self { key, ..*self }
    }

    pub fn content(&self, mut range: Range<u64>) -> impl Iterator<Item = Bytes> + use<> {
        let phase = self.phase;
        std::iter::from_fn(move || {
            let rest = &NOISE[((phase + range.start) % CYCLE as u64) as usize..];
            let chunk = &rest[..(range.end - range.start).min(rest.len() as u64) as usize];
            range.start += chunk.len() as u64;
            (!chunk.is_empty()).then(|| Bytes::from_static(chunk))
        })
    }

    /// Whether `received` is this object's content at `offset`.
    pub fn holds(&self, offset: u64, mut received: &[u8]) -> bool {
        let end = offset + received.len() as u64;
        end <= self.size
            && self.content(offset..end).all(|chunk| received.split_off(..chunk.len()) == Some(&chunk))
    }
}

#[cfg(test)]
#[path = "object_tests.rs"]
mod tests;
