//! The uses of access keys that have yet to be saved.

use std::collections::HashMap;

use anabranch_catalog::Timestamp;
use parking_lot::Mutex;

/// Holds one time for each key that has signed a request, so no client can make it grow.
#[derive(Default)]
pub(crate) struct KeyUses(Mutex<HashMap<String, Timestamp>>);

impl KeyUses {
    pub fn note(&self, key: &str, now: Timestamp) {
        let mut uses = self.0.lock();
        match uses.get_mut(key) {
            Some(time) => *time = now.max(*time),
            None => _ = uses.insert(key.to_owned(), now),
        }
    }

    pub fn unsaved(&self) -> HashMap<String, Timestamp> {
        self.0.lock().clone()
    }

    /// Keeps the uses that came while `saved` was being written.
    pub fn forget(&self, saved: &HashMap<String, Timestamp>) {
        self.0.lock().retain(|key, time| saved.get(key) != Some(time));
    }
}
