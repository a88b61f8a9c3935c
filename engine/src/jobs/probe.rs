//! Keeps in touch with every node, and measures what traffic leaves unmeasured.

use std::collections::HashMap;
use std::sync::atomic::Ordering;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use anabranch_catalog::{BlockId, Catalog, NodeId, Replica, ReplicaState};
use anabranch_nodes::block::{FRAME, Shape};
use anabranch_nodes::{Note, ReplicaName, StoreError};
use anabranch_placement::sla::Direction;
use anabranch_placement::{Interval, IntervalPolicy, Slowness};
use async_trait::async_trait;
use bytes::Bytes;
use futures::TryStreamExt;
use futures::future::join_all;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::job::{About, Job, Scope, Step};
use crate::pool::class::Class;
use crate::pool::member::Member;
use crate::{Engine, Result};

const TICK: Duration = Duration::from_millis(250);
const PROBE_FRAMES: u64 = 4;
const PROBE_PATIENCE: Duration = Duration::from_secs(3);
/// A write probe wears the disk. So it waits until clients have written this much since the last, or for this long.
const WRITTEN_A_PROBE: u64 = 32 * PROBE_FRAMES * FRAME;
const UNWRITTEN_STALE: Duration = Duration::from_secs(3600);

/// Random, since a link or a disk may compress.
static FILLER: LazyLock<Bytes> = LazyLock::new(|| {
    let mut filler = vec![0u8; (PROBE_FRAMES * FRAME) as usize];
    Pcg64Mcg::seed_from_u64(0).fill(&mut filler[..]);
    filler.into()
});

/// How often a node is bothered.
struct Manners {
    contact: IntervalPolicy,
    /// The least time between two notes of the catalog's progress.
    progress: Duration,
    /// The most time between two looks at the node's, by which an idle gateway learns of another.
    look: Duration,
    /// How long a rate may go unmeasured while clients are active, and while they are not.
    stale: [Duration; 2],
}

const OWN: Manners = Manners {
    contact: IntervalPolicy {
        shortest: Duration::from_secs(1),
        longest: Duration::from_secs(5),
        slow: Duration::from_millis(250),
        slowness: Slowness::Shortens,
    },
    progress: Duration::from_secs(2),
    look: Duration::from_secs(10),
    stale: [Duration::from_secs(1), Duration::from_secs(30)],
};

const METERED: Manners = Manners {
    contact: IntervalPolicy {
        shortest: Duration::from_secs(20),
        longest: Duration::from_secs(600),
        slow: Duration::from_secs(2),
        slowness: Slowness::Shortens,
    },
    progress: Duration::from_secs(3600),
    look: Duration::from_secs(3600),
    stale: [Duration::from_secs(600), Duration::from_secs(86_400)],
};

/// Each node has a task of its own, so that one that hangs delays no other.
#[derive(Default)]
pub(crate) struct Probe(HashMap<NodeId, AbortOnDropHandle<()>>);

#[async_trait]
impl Job for Probe {
    fn about(&self) -> About {
        About {
            name: "probe",
            description: "Finds out which nodes are up, and measures idle ones",
            scope: Scope::Vital,
        }
    }

    async fn step(&mut self, engine: &Engine, catalog: &Catalog) -> Result<Step> {
        let view = engine.refresh().await?;
        if catalog.is_shared() {
            catalog.follow_horizon().await?;
        }
        self.0.retain(|node, task| view.members.contains_key(node) && !task.is_finished());
        for (node, member) in &view.members {
            let watch = || AbortOnDropHandle::new(tokio::spawn(watch(engine.clone(), member.clone())));
            self.0.entry(*node).or_insert_with(watch);
        }
        Ok(Step::idle(Duration::from_secs(1)))
    }
}

impl Engine {
    /// Tells every node that is up how far the catalog has got.
    pub(crate) async fn mark_progress(&self) {
        let view = self.0.pool.view();
        join_all(view.up().map(|member| timeout(PROBE_PATIENCE, self.exchange_progress(member)))).await;
    }
}

async fn watch(engine: Engine, member: Arc<Member>) {
    // Only an open store can say whether it is metered.
    if member.store().is_err() {
        engine.contact(&member).await;
    }
    let manners = if member.is_metered() { METERED } else { OWN };
    let mut interval = Interval::new(manners.contact);
    let (mut contacted, mut wait) = (Instant::now(), interval.current());
    let (mut marked, mut marked_changes) = (Instant::now(), engine.0.catalog.changes());
    let mut looked = Instant::now();
    let mut probed: [Option<Instant>; 2] = [None; 2];
    let mut written_at_probe = 0;
    loop {
        // While clients write, the free space changes; and an unexpected failure is followed up at once.
        let due =
            if engine.is_busy() && !member.is_metered() { wait.min(manners.contact.shortest) } else { wait };
        if contacted.elapsed() >= due || member.suspect.load(Ordering::Relaxed) {
            let asked = Instant::now();
            let is_up = engine.contact(&member).await;
            wait = interval.record(u32::from(!is_up), asked.elapsed()).wait;
            contacted = Instant::now();
        }
        let changes = engine.0.catalog.changes();
        let has_news = changes != marked_changes || member.stored.load(Ordering::Relaxed) > 0;
        if member.is_up() && has_news && marked.elapsed() >= manners.progress {
            if matches!(timeout(PROBE_PATIENCE, engine.exchange_progress(&member)).await, Ok(Ok(_))) {
                marked_changes = changes;
            }
            (marked, looked) = (Instant::now(), Instant::now());
        } else if member.is_up() && looked.elapsed() >= manners.look {
            let _ = timeout(PROBE_PATIENCE, engine.look_at_progress(&member)).await;
            looked = Instant::now();
        }
        let sampling = member.outlook.lock().read_rate.sampling_period();
        let stale = if engine.is_busy() { manners.stale[0] } else { manners.stale[1].max(sampling) };
        let written = engine.0.counts.written_bytes.get();
        let is_writing = written >= written_at_probe + WRITTEN_A_PROBE;
        let stale_writes = if is_writing { stale } else { stale.max(UNWRITTEN_STALE) };
        // A probe would keep an idle disk spinning, or wake it.
        let may_sleep = !engine.is_busy() && member.status().spins;
        for (way, stale) in [(Direction::Write, stale_writes), (Direction::Read, stale)] {
            let is_due = probed[way as usize].is_none_or(|at| at.elapsed() >= stale && !may_sleep);
            if is_due
                && member.is_up()
                && member.unmeasured_for(way) >= stale
                && member.estimate(way).in_flight == 0
            {
                let outcome = timeout(PROBE_PATIENCE, measure(&engine, &member, way)).await;
                member.suspect.fetch_or(outcome.is_err() && !member.is_metered(), Ordering::Relaxed);
                probed[way as usize] = Some(Instant::now());
                written_at_probe = if way == Direction::Write { written } else { written_at_probe };
            }
        }
        sleep(TICK).await;
    }
}

/// Writes filler, or reads the start of a real replica, which also spot-checks it. The meters see the outcome.
async fn measure(engine: &Engine, member: &Arc<Member>, way: Direction) -> Result<(), StoreError> {
    if way == Direction::Write {
        return member.write_note(Note::Probe, FILLER.clone()).await;
    }
    let holdings =
        async |after| engine.0.catalog.holdings(member.id, (after, 0), 32).await.unwrap_or_default();
    let oldest = holdings(BlockId::nil()).await;
    let Some(first) = oldest.first().map(|holding| holding.block.timestamp_ms()) else { return Ok(()) };
    let since = engine.0.rng.lock().random_range(first..=first.max(engine.now().0.unsigned_abs()));
    let mut sound = holdings(BlockId::from_parts(since, 0)).await;
    sound.extend(oldest);
    sound.retain(|holding| holding.state == ReplicaState::Present);
    let large = sound.iter().find(|holding| holding.length >= PROBE_FRAMES * FRAME);
    let Some(holding) = large.or_else(|| sound.iter().max_by_key(|holding| holding.length)) else {
        return Ok(());
    };
    let (block, generation, shape) =
        (holding.block, holding.generation, Shape { length: holding.length, encrypted: holding.encrypted });
    let frames = 0..shape.frames().min(PROBE_FRAMES);
    let read = member.frames(ReplicaName { block, generation }, shape, frames, Class::BACKGROUND);
    read.map_ok(drop).try_collect::<()>().await.inspect_err(|error| {
        if matches!(error, StoreError::Missing | StoreError::Damaged(_)) {
            engine.0.board.suspect(
                block,
                Replica { node: member.id, generation, state: ReplicaState::Present, spare: false },
            );
        }
    })
}
