//! The latest denied requests of this gateway, and the count of all.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering};

use anabranch_catalog::Timestamp;
use parking_lot::Mutex;

use crate::wire::denial::Cause;

/// Denials that involve a real key have a list of their own, so that a scanner cannot push them out.
const KEPT_OF_EACH_KIND: usize = 250;
/// A name that is denied has not always been checked for its length.
const NAME_BYTES: usize = 1024;

/// A denied request. It stands for the earlier ones that had the same caller, operation, bucket and cause.
#[derive(Clone, Debug)]
pub struct Denied {
    pub time: Timestamp,
    pub count: u64,
    pub request_id: String,
    pub operation: &'static str,
    pub bucket: Option<String>,
    pub key: Option<String>,
    pub account: Option<String>,
    pub access_key: Option<String>,
    pub client: IpAddr,
    pub cause: Cause,
    pub reason: String,
}

#[derive(Default)]
pub struct Denials {
    /// Newest first.
    of_keys: Mutex<VecDeque<Denied>>,
    of_strangers: Mutex<VecDeque<Denied>>,
    counts: [AtomicU64; Cause::ALL.len()],
}

impl Denials {
    pub fn record(&self, mut denied: Denied) {
        self.counts[denied.cause as usize].fetch_add(1, Ordering::Relaxed);
        for name in denied.bucket.iter_mut().chain(&mut denied.key).filter(|name| name.len() > NAME_BYTES) {
            *name = name.chars().take(NAME_BYTES / 4).collect();
        }
        let mut kept = if denied.access_key.is_some() { &self.of_keys } else { &self.of_strangers }.lock();
        let earlier = kept.iter().position(|earlier| denied.repeats(earlier));
        denied.count += earlier.and_then(|place| kept.remove(place)).map_or(0, |earlier| earlier.count);
        kept.push_front(denied);
        kept.truncate(KEPT_OF_EACH_KIND);
    }

    /// Newest first.
    pub fn latest(&self) -> Vec<Denied> {
        let mut all = Vec::from(self.of_keys.lock().clone());
        all.extend(self.of_strangers.lock().iter().cloned());
        all.sort_by_key(|denied| std::cmp::Reverse(denied.time));
        all
    }

    pub fn counts(&self) -> Vec<(Cause, u64)> {
        Cause::ALL.map(|cause| (cause, self.counts[cause as usize].load(Ordering::Relaxed))).into()
    }
}

impl Denied {
    fn repeats(&self, earlier: &Self) -> bool {
        (self.cause, self.client, self.operation) == (earlier.cause, earlier.client, earlier.operation)
            && (&self.access_key, &self.account, &self.bucket)
                == (&earlier.access_key, &earlier.account, &earlier.bucket)
            && (self.is_named() || self.reason == earlier.reason)
    }

    /// Only the reason tells unknown keys apart, and the identities that a provider has vouched for.
    fn is_named(&self) -> bool {
        self.cause != Cause::UnknownKey && (self.access_key.is_some() || self.bucket.is_some())
    }
}
