//! Reads runs of a block's frames, and remembers them, since the blocks of one stripe are rebuilt from the same ones.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use anabranch_catalog::{Block, BlockId, Replica, ReplicaState};
use anabranch_nodes::block::{FRAME, FrameDecoder};
use anabranch_nodes::{ReplicaName, StoreError};
use anabranch_placement::sla::Direction;
use bytes::{Bytes, BytesMut};
use futures::future::{BoxFuture, WeakShared};
use futures::{FutureExt, TryStreamExt};
use parking_lot::Mutex;

use crate::Engine;
use crate::pool::class::Class;
use crate::pool::member::Member;
use crate::pool::transfer::{SILENCE_LIMIT, shape_of, within};
use crate::state::memory::{Claim, Reservation};

const MOST_FRAMES: u64 = 16;
const MOST_KEPT: u64 = 48 << 20;
const RUNS_OF_A_STEP: u64 = 20;

pub(crate) struct Runs {
    pub engine: Engine,
    pub class: Class,
    /// In one run.
    pub frames: u64,
    most_kept: u64,
    kept: Mutex<Kept>,
}

/// A block, and the number of one of its runs.
type Name = (BlockId, u64);

#[derive(Default)]
struct Kept {
    /// A read that nobody waits for any more is dropped.
    coming: HashMap<Name, WeakShared<BoxFuture<'static, Result<Bytes, StoreError>>>>,
    here: HashMap<Name, Bytes>,
    order: VecDeque<Name>,
    bytes: u64,
    memory: Reservation,
}

impl Runs {
    /// For reading about `length` bytes.
    pub fn new(engine: Engine, class: Class, length: u64) -> Self {
        let most = if engine.0.memory.is_tight() { 2 } else { MOST_FRAMES };
        let frames = length.div_ceil(FRAME).clamp(1, most);
        Self { engine, class, frames, most_kept: MOST_KEPT, kept: Mutex::default() }
    }

    /// For going over one stripe once. It keeps only the runs that two steps may share.
    pub fn forgetful(self) -> Self {
        Self { most_kept: RUNS_OF_A_STEP * self.frames * FRAME, ..self }
    }

    /// The stored bytes of a run, verified.
    pub async fn get(&self, block: &Block, run: u64) -> Result<Bytes, StoreError> {
        let name = (block.id, run);
        let coming = {
            let mut kept = self.kept.lock();
            if let Some(here) = kept.here.get(&name) {
                return Ok(here.clone());
            }
            kept.coming.get(&name).and_then(WeakShared::upgrade).unwrap_or_else(|| {
                let frames = run * self.frames..shape_of(block).frames().min((run + 1) * self.frames);
                let (engine, sources) = (self.engine.clone(), self.sources(block));
                let coming = read(engine, sources, block.clone(), frames, self.class).boxed().shared();
                kept.coming.retain(|_, other| other.upgrade().is_some());
                kept.coming.extend(coming.downgrade().map(|weak| (name, weak)));
                coming
            })
        };
        let outcome = coming.await;
        let mut kept = self.kept.lock();
        if let (Some(_), Ok(stored)) = (kept.coming.remove(&name), &outcome) {
            kept.add(self, name, stored.clone());
        }
        outcome
    }

    /// Whether asking for a run would move no further bytes.
    pub fn has(&self, block: BlockId, run: u64) -> bool {
        let kept = self.kept.lock();
        kept.here.contains_key(&(block, run))
            || kept.coming.get(&(block, run)).is_some_and(|coming| coming.upgrade().is_some())
    }

    /// How long a run would take, if a sound node is known to have the block.
    pub fn cost(&self, block: &Block) -> Option<Duration> {
        let (replica, member) = self.sources(block).into_iter().next()?;
        let is_sound = replica.state == ReplicaState::Present && member.is_sound();
        is_sound.then(|| member.source(self.class, Direction::Read).cost(self.frames * FRAME))
    }

    /// The most promising first.
    fn sources(&self, block: &Block) -> Vec<(Replica, Arc<Member>)> {
        let view = self.engine.0.pool.view();
        let held = block.replicas.iter().filter_map(|it| Some((*it, view.members.get(&it.node)?.clone())));
        let mut sources: Vec<_> = held.collect();
        sources.sort_by_cached_key(|(replica, member)| {
            let cost = member.source(self.class, Direction::Read).cost(self.frames * FRAME);
            (
                !member.is_up(),
                replica.state != ReplicaState::Present,
                !member.is_sound(),
                member.is_metered(),
                cost,
            )
        });
        sources
    }
}

impl Kept {
    fn add(&mut self, Runs { engine, most_kept, .. }: &Runs, name: Name, stored: Bytes) {
        self.bytes += stored.len() as u64;
        self.here.insert(name, stored);
        self.order.push_back(name);
        while (self.bytes > *most_kept
            || !engine.0.memory.extend(&mut self.memory, self.bytes, Claim::Hopeful))
            && let Some(oldest) = self.order.pop_front()
        {
            self.bytes -= self.here.remove(&oldest).map_or(0, |stored| stored.len() as u64);
        }
    }
}

/// Fails unless `stored` is exactly these frames.
pub(super) fn check(block: &Block, frames: Range<u64>, mut stored: Bytes) -> Result<(), StoreError> {
    let mut decoder = FrameDecoder::new(block.id, shape_of(block), frames.start);
    while decoder.decode(&mut stored)?.is_some() {}
    if decoder.index() == frames.end { Ok(()) } else { Err(StoreError::Damaged("it ends early".into())) }
}

async fn read(
    engine: Engine,
    sources: Vec<(Replica, Arc<Member>)>,
    block: Block,
    frames: Range<u64>,
    class: Class,
) -> Result<Bytes, StoreError> {
    let (range, mut failure) = (shape_of(&block).stored_range(frames.clone()), StoreError::Missing);
    for (replica, member) in sources {
        let attempt = async {
            if !member.is_up() {
                return Err(StoreError::Unavailable(format!("node {} is away", member.name())));
            }
            let name = ReplicaName { block: block.id, generation: replica.generation };
            let mut stream = member.fetch(name, range.clone(), class);
            let mut stored = BytesMut::with_capacity((range.end - range.start) as usize);
            while let Some(bytes) = within(SILENCE_LIMIT, stream.try_next()).await? {
                stored.extend_from_slice(&bytes);
            }
            let stored = stored.freeze();
            check(&block, frames.clone(), stored.clone()).map(|()| stored)
        };
        match attempt.await {
            Ok(stored) => return Ok(stored),
            Err(StoreError::Missing | StoreError::Damaged(_)) if replica.state != ReplicaState::Present => {}
            Err(StoreError::Missing | StoreError::Damaged(_)) => engine.0.board.suspect(block.id, replica),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}
