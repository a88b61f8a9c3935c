//! The decayed read load of each block, in bounded memory.

use std::collections::BTreeMap;
use std::f64::consts::LN_2;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// What a request costs a node beside its bytes.
const REQUEST_CHARGE_BYTES: u64 = 16 << 10;

/// The loads of the most read blocks. Times are since the epoch, so that gateways can pool their figures.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(bound(serialize = "K: Serialize", deserialize = "K: Deserialize<'de> + Ord"))]
pub struct Popularity<K> {
    most_blocks: usize,
    half_life: Duration,
    #[serde(with = "pairs")]
    blocks: BTreeMap<K, Heat>,
}

/// How much a block is read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Heat {
    /// Bytes a second, with a fixed charge for each request.
    pub load: f64,
    /// Decayed as the load is.
    pub requests: f64,
    pub last_read: Duration,
}

impl<K: Ord + Clone> Popularity<K> {
    pub fn new(most_blocks: usize, half_life: Duration) -> Self {
        Self { most_blocks, half_life: half_life.max(Duration::from_millis(1)), blocks: BTreeMap::new() }
    }

    /// Counts one request for `bytes` of a block.
    pub fn record(&mut self, block: K, bytes: u64, now: Duration) {
        let load = bytes.saturating_add(REQUEST_CHARGE_BYTES) as f64 * LN_2 / self.half_life.as_secs_f64();
        self.add(block, Heat { load, requests: 1.0, last_read: now });
    }

    /// Adds another gateway's figures.
    pub fn merge(&mut self, other: &Self) {
        for (block, &heat) in &other.blocks {
            self.add(block.clone(), heat);
        }
    }

    /// `None` for a block that was never read, or too little to be remembered.
    pub fn heat(&self, block: &K, now: Duration) -> Option<Heat> {
        self.blocks.get(block).map(|heat| heat.aged(now, self.half_life))
    }

    /// Up to `count` blocks, the hottest first.
    pub fn hottest(&self, count: usize, now: Duration) -> Vec<(K, Heat)> {
        let mut blocks: Vec<(K, Heat)> =
            self.blocks.iter().map(|(block, heat)| (block.clone(), heat.aged(now, self.half_life))).collect();
        blocks.sort_by(|a, b| b.1.load.total_cmp(&a.1.load));
        blocks.truncate(count);
        blocks
    }

    fn add(&mut self, block: K, more: Heat) {
        let heat = self.blocks.entry(block).or_default();
        let last_read = heat.last_read.max(more.last_read);
        let [known, more] = [*heat, more].map(|heat| heat.aged(last_read, self.half_life));
        *heat = Heat { load: known.load + more.load, requests: known.requests + more.requests, last_read };
        if self.blocks.len() > self.most_blocks {
            self.evict(last_read);
        }
    }

    /// Forgets the coldest quarter at once, which spreads the cost and gives newcomers time to warm up.
    fn evict(&mut self, now: Duration) {
        let mut loads: Vec<(f64, usize)> =
            self.blocks.values().map(|heat| heat.aged(now, self.half_life).load).zip(0..).collect();
        let last_evicted = loads.len() / 4;
        let limit =
            *loads.select_nth_unstable_by(last_evicted, |a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1))).1;
        let mut index = 0;
        self.blocks.retain(|_, heat| {
            index += 1;
            (heat.aged(now, self.half_life).load, index - 1) > limit
        });
    }
}

impl Heat {
    /// For a stored heat, whose figures are as of its last read.
    fn aged(self, now: Duration, half_life: Duration) -> Self {
        let left = (-now.saturating_sub(self.last_read).div_duration_f64(half_life)).exp2();
        Self { load: self.load * left, requests: self.requests * left, ..self }
    }
}

/// Writes the map as a list, because JSON takes only strings as keys.
mod pairs {
    use serde::{Deserializer, Serializer};

    use super::{BTreeMap, Deserialize, Heat, Serialize};

    pub(super) fn serialize<K: Serialize, S: Serializer>(
        map: &BTreeMap<K, Heat>,
        to: S,
    ) -> Result<S::Ok, S::Error> {
        to.collect_seq(map)
    }

    pub(super) fn deserialize<'de, K: Deserialize<'de> + Ord, D: Deserializer<'de>>(
        from: D,
    ) -> Result<BTreeMap<K, Heat>, D::Error> {
        Ok(Vec::<(K, Heat)>::deserialize(from)?.into_iter().collect())
    }
}

#[cfg(test)]
mod tests;
