//! Keeps a job from pestering a node that refuses it, and keeps the reason for status.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::time::Duration;

use anabranch_catalog::{NodeId, Timestamp};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::Error;
use crate::pool::member::Member;

const FIRST_WAIT: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_mins(1);
/// For a node that charges for each request.
const FIRST_METERED_WAIT: Duration = Duration::from_secs(5);
const LONGEST_METERED_WAIT: Duration = Duration::from_mins(15);
/// A job that has not tried again this long after it could have has nothing left to do there.
const FORGOTTEN_AFTER: Duration = Duration::from_mins(2);

#[derive(Default)]
pub(crate) struct Setbacks(Mutex<BTreeMap<(&'static str, NodeId), Setback>>);

struct Setback {
    wait: Duration,
    until: Instant,
    reason: String,
    /// When the node had last come up. One that comes up anew gets a fresh start.
    returned: Timestamp,
}

impl Setbacks {
    pub fn allow(&self, job: &'static str, member: &Member) -> bool {
        let (returned, all) = (member.returned(), self.0.lock());
        all.get(&(job, member.id)).is_none_or(|last| !last.stands(returned) || Instant::now() >= last.until)
    }

    /// Notes how an attempt went. Each failure in a row doubles the wait.
    pub fn note<T>(&self, job: &'static str, member: &Member, outcome: Result<T, impl Display>) -> Option<T> {
        let (returned, is_metered) = (member.returned(), member.is_metered());
        let (mut all, now) = (self.0.lock(), Instant::now());
        let last = all.remove(&(job, member.id)).filter(|last| last.stands(returned));
        let reason = match outcome {
            Ok(value) => return Some(value),
            Err(error) => error.to_string(),
        };
        let (first, longest) =
            if is_metered { (FIRST_METERED_WAIT, LONGEST_METERED_WAIT) } else { (FIRST_WAIT, LONGEST_WAIT) };
        let wait = match last {
            // Attempts that were under way together count as one.
            Some(last) if now < last.until => last.wait,
            Some(last) => (last.wait * 2).min(longest),
            None => {
                tracing::debug!(job, node = member.id, "{reason}");
                first
            }
        };
        all.insert((job, member.id), Setback { wait, until: now + wait, reason, returned });
        None
    }

    /// As [`Self::note`], for a copy to the node. One that is no longer wanted says nothing of the node.
    pub fn note_copy<T>(&self, job: &'static str, member: &Member, outcome: Result<T, &Error>) {
        if !matches!(outcome, Err(Error::NotFound(_))) {
            self.note(job, member, outcome);
        }
    }

    /// Has every job try again at once.
    pub fn clear(&self) {
        self.0.lock().clear();
    }

    /// Why the job's last attempt on a node failed, if it did.
    pub fn reason(&self, job: &str, member: &Member) -> Option<String> {
        let (returned, all) = (member.returned(), self.0.lock());
        let mut standing = all.iter().filter(|(_, last)| last.stands(returned));
        standing.find(|(key, _)| **key == (job, member.id)).map(|(_, last)| last.reason.clone())
    }
}

impl Setback {
    fn stands(&self, returned: Timestamp) -> bool {
        self.returned == returned && Instant::now() < self.until + FORGOTTEN_AFTER
    }
}
