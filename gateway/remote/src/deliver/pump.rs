//! Works a queue off: many keys at once, each key's entries in order, and with a rest after a failure.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use anabranch_catalog::Entry;
use anabranch_engine::Result;
use serde::de::DeserializeOwned;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use super::shift::{POLL, Shift};

const AT_ONCE: usize = 16;
/// A receiver that answers this quickly keeps only processors busy, so more calls at once would take them from clients.
/// It gets so many, unless the queue falls behind by the time below.
const QUICK: Duration = Duration::from_millis(1);
const AT_ONCE_IF_QUICK: usize = 2;
const BEHIND: Duration = Duration::from_secs(1);
/// Only so many of a queue's oldest entries are looked at.
const WINDOW: usize = 1000;
/// What was delivered is taken off the queue at least this often. A crash repeats the rest.
const SETTLE_EVERY: Duration = Duration::from_secs(1);
const FIRST_REST: Duration = Duration::from_millis(250);
const LONGEST_REST: Duration = Duration::from_secs(15);

pub trait Courier: Send + Sync + 'static {
    type What: DeserializeOwned + Send + Sync + 'static;
    /// Whether a finished entry counts as a delivered event.
    const CARRIES_EVENTS: bool;

    /// By name, since a receiver does not know that a bucket was deleted and made again. Empty if the queue has only one.
    fn bucket_of(_: &Self::What) -> &str {
        ""
    }

    /// `failures` counts the key's since its last success.
    fn deliver(
        &self,
        entry: &Entry<Self::What>,
        failures: u32,
    ) -> impl Future<Output = Result<(), Setback>> + Send;
}

/// Why an entry has to be tried again.
pub enum Setback {
    /// Other keys may get through.
    Key(String),
    /// The target takes nothing just now.
    All(String),
}

/// With the name of its bucket.
type Key = (String, String);

/// One key's entries, oldest first.
type Line<C> = VecDeque<Entry<<C as Courier>::What>>;

/// One that has ended, with the time that it took.
type Call<C> = (Key, Line<C>, Result<(), Setback>, Duration);

#[derive(Clone, Copy)]
struct Rest {
    failures: u32,
    until: Instant,
}

struct Pump<'a, C: Courier> {
    shift: &'a Shift,
    courier: Arc<C>,
    ready: VecDeque<(Key, Line<C>)>,
    running: JoinSet<Call<C>>,
    busy: HashSet<Key>,
    resting: HashMap<Key, Rest>,
    /// Of the whole queue.
    rest: Option<Rest>,
    /// Whether an event of the last page was taken within [`QUICK`].
    is_quick: bool,
    finished: Vec<i64>,
    trouble: Option<String>,
    /// The trouble as the catalog has it.
    told: Option<String>,
}

/// Returns when the shift is over.
pub async fn run<C: Courier>(shift: &Shift, courier: Arc<C>) -> Result<()> {
    let told = shift.catalog.trouble(shift.queue.id).await?;
    let mut pump = Pump {
        shift,
        courier,
        ready: VecDeque::new(),
        running: JoinSet::new(),
        busy: HashSet::new(),
        resting: HashMap::new(),
        rest: None,
        is_quick: false,
        finished: Vec::new(),
        trouble: told.clone(),
        told,
    };
    let (mut next_read, mut next_settling) = (Instant::now(), Instant::now());
    loop {
        let is_read_due = pump.ready.is_empty() && Instant::now() >= next_read;
        if is_read_due || Instant::now() >= next_settling {
            pump.settle().await?;
            if is_read_due {
                let has_more = pump.read().await?;
                next_read = Instant::now() + if has_more { Duration::ZERO } else { POLL };
            }
            if !shift.goes_on().await? {
                return Ok(());
            }
            next_settling = Instant::now() + SETTLE_EVERY;
        }
        pump.start();
        let resumption = pump.rest.map(|rest| rest.until).filter(|until| *until > Instant::now());
        let due = if pump.ready.is_empty() { Some(next_read) } else { resumption };
        tokio::select! {
            biased;
            Some(ended) = pump.running.join_next() => pump.take_back(ended?),
            () = sleep_until(due.map_or(next_settling, |due| due.min(next_settling))) => {}
        }
    }
}

impl<C: Courier> Pump<'_, C> {
    async fn settle(&mut self) -> Result<()> {
        let (catalog, queue) = (&self.shift.catalog, self.shift.queue.id);
        if !self.finished.is_empty() {
            catalog.finish_entries(queue, std::mem::take(&mut self.finished), C::CARRIES_EVENTS).await?;
        }
        let trouble = self.trouble.clone().or_else(|| self.shift.walk_trouble.lock().clone());
        if trouble != self.told {
            if let (None, Some(trouble), Some(target)) = (&self.told, &trouble, &self.shift.queue.target) {
                tracing::warn!(to = target.name, trouble, "a delivery has failed, and will be tried again");
            }
            catalog.set_trouble(queue, trouble.clone()).await?;
            self.told = trouble;
        }
        Ok(())
    }

    /// Always from the head, where no earlier entry of a key can be missing. Returns whether to read again at once.
    async fn read(&mut self) -> Result<bool> {
        let page = self.shift.catalog.entries::<C::What>(self.shift.queue.id, 0, WINDOW).await?;
        let (is_full, mut order, mut lines) =
            (page.len() == WINDOW, Vec::new(), HashMap::<Key, Line<C>>::new());
        for entry in page {
            let line = lines.entry((C::bucket_of(&entry.what).into(), entry.key.clone())).or_insert_with_key(
                |key| {
                    order.push(key.clone());
                    VecDeque::new()
                },
            );
            line.push_back(entry);
        }
        self.is_quick = false;
        self.resting.retain(|key, _| lines.contains_key(key));
        if lines.is_empty() {
            (self.trouble, self.rest) = (None, None);
        }
        let now = Instant::now();
        order.retain(|key| {
            !self.busy.contains(key) && self.resting.get(key).is_none_or(|rest| rest.until <= now)
        });
        self.ready = order.iter().filter_map(|key| lines.remove_entry(key)).collect();
        Ok(is_full && self.ready.len() >= AT_ONCE)
    }

    fn start(&mut self) {
        let next = self.ready.front().and_then(|(_, line)| line.front());
        let is_behind = next.is_some_and(|entry| self.shift.engine.now().since(entry.queued) > BEHIND);
        let places = match self.rest {
            None if self.is_quick && !is_behind => AT_ONCE_IF_QUICK,
            None => AT_ONCE,
            Some(rest) => usize::from(rest.until <= Instant::now()) + self.running.len().min(AT_ONCE - 1),
        };
        while self.running.len() < places
            && let Some((key, line)) = self.ready.pop_front()
        {
            let (courier, failures) =
                (self.courier.clone(), self.resting.get(&key).map_or(0, |rest| rest.failures));
            self.busy.insert(key.clone());
            self.running.spawn(async move {
                let began = Instant::now();
                let outcome = match line.front() {
                    Some(entry) => courier.deliver(entry, failures).await,
                    None => Ok(()),
                };
                (key, line, outcome, began.elapsed())
            });
            // One at a time finds out whether the target is back.
            self.rest = self.rest.map(|rest| Rest::after(Some(rest)));
        }
    }

    fn take_back(&mut self, (key, mut line, outcome, took): Call<C>) {
        self.busy.remove(&key);
        let reason = match outcome {
            Ok(()) => {
                self.finished.extend(line.pop_front().map(|entry| entry.id));
                self.is_quick |= C::CARRIES_EVENTS && took < QUICK;
                self.resting.remove(&key);
                self.rest = None;
                self.trouble.take_if(|_| self.resting.is_empty());
                return self.ready.extend((!line.is_empty()).then_some((key, line)));
            }
            Err(Setback::Key(reason)) => {
                self.rest = None;
                reason
            }
            Err(Setback::All(reason)) => {
                self.rest.get_or_insert_with(|| Rest::after(None));
                reason
            }
        };
        let rest = Rest::after(self.resting.get(&key).copied());
        self.resting.insert(key, rest);
        self.trouble = Some(reason);
    }
}

impl Rest {
    /// Twice as long as the one before.
    fn after(before: Option<Self>) -> Self {
        let failures = before.map_or(0, |before| before.failures);
        let length = FIRST_REST.saturating_mul(2_u32.saturating_pow(failures)).min(LONGEST_REST);
        Self { failures: failures.saturating_add(1), until: Instant::now() + length }
    }
}
