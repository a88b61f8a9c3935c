//! One node: its record, whether it answers, and how much room it has.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use anabranch_catalog::{Node, NodeId, NodeState, Timestamp};
use anabranch_metrics::{Estimate, Meter};
use anabranch_nodes::{BlockStore, NodeStatus, StoreError};
use anabranch_placement::sla::Direction;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::gate::Gate;
use super::outlook::Outlook;

/// A node that went away this often within the window is flapping.
const FLAPS: usize = 3;
const FLAP_WINDOW: Duration = Duration::from_secs(600);
/// The size taken for a node that neither states nor reports one.
const UNLIMITED: u64 = 1 << 50;

pub(crate) struct Member {
    pub id: NodeId,
    pub(crate) state: Mutex<State>,
    pub outlook: Mutex<Outlook>,
    pub(crate) meters: [Mutex<Meter>; 2],
    pub(crate) gate: Gate,
    /// The origin of the meters' times.
    pub(crate) since: Instant,
    /// Bytes of writes that were acknowledged without this node, and are still on their way to it.
    pub straggling: AtomicU64,
    /// A transfer has failed, so the node is to be probed at once.
    pub suspect: AtomicBool,
    /// How many replicas it has taken since it was last told the catalog's progress.
    pub stored: AtomicU64,
    /// Whether the catalog was outdated when it was last held against this node.
    pub(crate) is_ahead: AtomicBool,
    /// Whether the commit log has been seen to have its copies since the node came up, or last lost files.
    pub(crate) has_rejoined_log: AtomicBool,
    /// How many nodes had joined when it was last told.
    pub(crate) told_joins: AtomicU64,
    pub(crate) exchanging: tokio::sync::Mutex<()>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) enum Presence {
    #[default]
    Unknown,
    Up,
    Away(String),
    /// It answers, but is not the node that the catalog means.
    Foreign(String),
}

#[derive(Default)]
pub(crate) struct State {
    pub record: Node,
    pub zone: u32,
    /// With the epoch that it speaks for.
    pub store: Option<(Arc<dyn BlockStore>, u64)>,
    pub presence: Presence,
    /// Whether what last answered at its location belongs to another cluster.
    pub is_anothers: bool,
    /// When it last came up.
    returned: Timestamp,
    /// The snapshot that it has been seen to know of since then.
    told: Option<i64>,
    /// What the catalog's snapshots may need of its room.
    snapshot_room: u64,
    /// Whether it has proved its identity, and its progress has been held against the catalog's.
    pub trusted: bool,
    pub status: NodeStatus,
    /// Bytes of writes under way.
    pub booked: u64,
    /// Bytes written since the status was taken.
    pub written: u64,
    pub away_since: Option<Instant>,
    outages: VecDeque<Instant>,
}

/// Room in bytes.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Space {
    pub capacity: u64,
    pub free: u64,
    /// Kept for catalog snapshots, which a full pool needs before it can let go of deleted blocks.
    pub reserve: u64,
}

impl Member {
    pub fn new(id: NodeId) -> Self {
        Self {
            id,
            state: Mutex::new(State { away_since: Some(Instant::now()), ..State::default() }),
            outlook: Mutex::default(),
            meters: Default::default(),
            gate: Gate::default(),
            since: Instant::now(),
            straggling: AtomicU64::new(0),
            suspect: AtomicBool::new(false),
            stored: AtomicU64::new(0),
            is_ahead: AtomicBool::default(),
            has_rejoined_log: AtomicBool::default(),
            told_joins: AtomicU64::default(),
            exchanging: tokio::sync::Mutex::default(),
        }
    }

    pub fn record(&self) -> Node {
        self.state.lock().record.clone()
    }

    pub fn name(&self) -> String {
        self.state.lock().record.name.clone()
    }

    pub fn zone(&self) -> u32 {
        self.state.lock().zone
    }

    pub fn presence(&self) -> Presence {
        self.state.lock().presence.clone()
    }

    pub fn status(&self) -> NodeStatus {
        self.state.lock().status.clone()
    }

    /// What a read costs its disk beyond the bytes, as the node has measured it.
    pub fn positioning(&self) -> Duration {
        let seconds = self.state.lock().status.positioning_seconds.unwrap_or(0.0);
        Duration::try_from_secs_f64(seconds.min(1.0)).unwrap_or_default()
    }

    /// As the node last showed it.
    pub fn epoch(&self) -> u64 {
        self.state.lock().status.identity.as_ref().map_or(0, |identity| identity.epoch)
    }

    pub fn is_anothers(&self) -> bool {
        self.state.lock().is_anothers
    }

    pub fn has_joined(&self) -> bool {
        self.state.lock().record.state != NodeState::Joining
    }

    pub fn returned(&self) -> Timestamp {
        self.state.lock().returned
    }

    pub fn knows_of(&self, snapshot: i64) -> bool {
        self.state.lock().told >= Some(snapshot)
    }

    /// Has its snapshot note read again.
    pub fn doubt_told(&self) {
        self.state.lock().told = None;
    }

    pub fn set_told(&self, snapshot: i64) {
        self.state.lock().told = Some(snapshot);
    }

    pub fn keep_for_snapshots(&self, bytes: u64) {
        self.state.lock().snapshot_room = bytes;
    }

    pub fn is_up(&self) -> bool {
        self.state.lock().presence == Presence::Up
    }

    /// Up, and no transfer has failed since it was last probed.
    pub fn is_sound(&self) -> bool {
        self.is_up() && !self.suspect.load(Ordering::Relaxed)
    }

    pub fn is_metered(&self) -> bool {
        self.store().is_ok_and(|store| store.is_metered())
    }

    pub fn is_flapping(&self) -> bool {
        let state = self.state.lock();
        state.outages.len() == FLAPS && state.outages[0].elapsed() < FLAP_WINDOW
    }

    /// Whether it is away with replicas that still count.
    pub fn is_missed(&self) -> bool {
        let State { presence, record, .. } = &*self.state.lock();
        *presence != Presence::Up && !record.lost && record.usage.items > 0
    }

    pub fn away_for(&self) -> Option<Duration> {
        self.state.lock().away_since.map(|since| since.elapsed())
    }

    pub fn stays_in(&self, tier: &str) -> bool {
        let record = &self.state.lock().record;
        record.tier == tier && matches!(record.state, NodeState::Joining | NodeState::Active)
    }

    /// Whether its replicas count toward the replica count of a tier.
    pub fn counts_for(&self, tier: &str) -> bool {
        let record = &self.state.lock().record;
        record.tier == tier && record.state == NodeState::Active && !record.lost
    }

    pub fn takes_replicas_of(&self, tier: &str) -> bool {
        let state = self.state.lock();
        state.trusted && state.record.state == NodeState::Active && state.record.tier == tier
    }

    pub fn store(&self) -> Result<Arc<dyn BlockStore>, StoreError> {
        let store = self.state.lock().store.as_ref().map(|(store, _)| store.clone());
        store.ok_or_else(|| StoreError::Unavailable("the node could not be opened".into()))
    }

    pub fn estimate(&self, direction: Direction) -> Estimate {
        self.meter(direction).lock().estimate(self.since.elapsed())
    }

    /// How long ago a rate was last sampled.
    pub fn unmeasured_for(&self, direction: Direction) -> Duration {
        self.estimate(direction)
            .measured_at
            .map_or(Duration::MAX, |at| self.since.elapsed().saturating_sub(at))
    }

    pub fn meter(&self, direction: Direction) -> &Mutex<Meter> {
        &self.meters[direction as usize]
    }

    /// What is free once the writes under way have landed.
    pub fn space(&self) -> Space {
        let state = self.state.lock();
        let capacity = state.status.capacity.or(state.record.capacity).unwrap_or(UNLIMITED);
        let free = state.status.free.unwrap_or(capacity.saturating_sub(state.record.usage.bytes));
        let reserve = (capacity / 50).min(1 << 30).max(state.snapshot_room.min(capacity / 4));
        Space { capacity, free: free.saturating_sub(state.booked + state.written), reserve }
    }

    pub(crate) fn set_record(&self, record: Node, zone: u32) {
        let mut state = self.state.lock();
        let reach = |node: &Node| (node.location.clone(), node.capacity, node.wrapped_options.clone());
        if reach(&state.record) != reach(&record) {
            state.store = None;
            self.suspect.store(true, Ordering::Relaxed);
        }
        (state.record, state.zone) = (record, zone);
    }

    /// Returns what it was before.
    pub(crate) fn set_presence(&self, presence: Presence, now: Timestamp) -> Presence {
        let mut state = self.state.lock();
        match &presence {
            Presence::Up if state.presence == Presence::Up => {}
            Presence::Up => {
                (state.away_since, state.trusted, state.returned, state.told) = (None, true, now, None)
            }
            other => {
                self.has_rejoined_log.store(false, Ordering::Relaxed);
                state.trusted &= !matches!(other, Presence::Foreign(_));
                if state.presence == Presence::Up {
                    state.away_since = Some(Instant::now());
                    if state.outages.len() == FLAPS {
                        state.outages.pop_front();
                    }
                    state.outages.push_back(Instant::now());
                }
            }
        }
        std::mem::replace(&mut state.presence, presence)
    }
}

impl Space {
    /// What clients may still fill.
    pub fn for_clients(self) -> u64 {
        self.free.saturating_sub(self.reserve)
    }
}
