//! Carries out one read's schedule: starts and cancels fetches, verifies their frames, and hands them on.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use anabranch_catalog::{Block, Extent, NodeId, Replica, ReplicaState};
use anabranch_nodes::block::{FRAME, FrameDecoder};
use anabranch_nodes::{ByteStream, ReplicaName, StoreError};
use anabranch_placement::least_run;
use anabranch_placement::schedule::{Exhausted, FetchId, Order, Purpose, Schedule, Source};
use anabranch_placement::sla::{Direction, Served};
use bytes::Bytes;
use futures::StreamExt;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, sleep_until};

use super::layout::{Layout, THROUGH_STRIPE};
use super::window::Window;
use super::{sources, window};
use crate::erasure::columns;
use crate::erasure::runs::Runs;
use crate::pool::class::Class;
use crate::pool::member::Presence;
use crate::state::hold::Hold;
use crate::state::memory::Reservation;
use crate::{Engine, Error, Key, Result, TracedFetch};

/// The pauses before the replicas of a block that none could serve are looked up and tried again.
const RETRIES: [Duration; 3] = [Duration::ZERO, Duration::from_millis(100), Duration::from_millis(400)];
const TRACE_LIMIT: usize = 2000;

pub(crate) struct Driver {
    engine: Engine,
    class: Class,
    layout: Layout,
    schedule: Schedule,
    window: Window,
    fetches: Vec<Fetch>,
    /// The nodes that the read's profile is steered to; `None` for all.
    steered: Option<Vec<NodeId>>,
    /// What has been fetched to rebuild coded blocks.
    runs: Option<Arc<Runs>>,
    hold: Hold,
    started: Instant,
    first_byte: Option<Duration>,
    /// The time during which a fetch was under way.
    busy: Duration,
    /// How often the read has run out of replicas since a frame last arrived.
    retries: usize,
    /// Why the last fetch that did not meet damage failed.
    unreachable: Option<String>,
    /// By fetch id.
    trace: Option<Vec<TracedFetch>>,
}

struct Fetch {
    id: FetchId,
    span: usize,
    replica: Replica,
    stream: ByteStream,
    decoder: FrameDecoder,
    end: u64,
}

/// Where the bytes go.
enum Sink<'a> {
    Client(&'a mpsc::Sender<Result<Vec<Bytes>>>),
    Gathered(&'a mut Vec<Bytes>),
    Nowhere,
}

impl Driver {
    pub async fn new(
        engine: Engine,
        extents: Vec<(Extent, Block)>,
        key: Option<Key>,
        class: Class,
    ) -> Result<Self> {
        let (started, hold) = (Instant::now(), Hold::new(engine.0.catalog.grace()));
        let mut layout = Layout::new(extents, key);
        let schedule = Schedule::new(layout.spans(&engine.0.pool.view()));
        let (mut pipes, mut longest_run) = (0, 0);
        for member in &layout.members {
            let reads = member.estimate(Direction::Read);
            let run = least_run(member.positioning(), reads.rate);
            pipes = ((reads.rate * reads.round_trip.as_secs_f64()) as u64)
                .saturating_add(pipes)
                .saturating_add(run / 2);
            longest_run = run.max(longest_run);
        }
        let window = Window::new(&engine.0.memory, schedule.length(), pipes, longest_run).await?;
        let steered = engine.narrow(class, Direction::Read, schedule.length(), &layout.members, 1);
        let (fetches, first_byte, busy, retries, unreachable, trace) = Default::default();
        Ok(Self {
            engine,
            class,
            layout,
            schedule,
            window,
            fetches,
            steered,
            runs: None,
            hold,
            started,
            first_byte,
            busy,
            retries,
            unreachable,
            trace,
        })
    }

    pub fn is_small(&self) -> bool {
        self.schedule.length() <= window::LEAST
    }

    /// For a small read: all its bytes, and the memory that they take.
    pub async fn gather(mut self) -> Result<(Vec<Bytes>, Reservation)> {
        let mut bytes = Vec::new();
        self.run(Sink::Gathered(&mut bytes)).await?;
        Ok((bytes, self.window.memory))
    }

    pub async fn stream(mut self, client: mpsc::Sender<Result<Vec<Bytes>>>) {
        let outcome = tokio::select! {
            biased;
            outcome = self.run(Sink::Client(&client)) => outcome,
            () = client.closed() => return,
        };
        self.fetches.clear();
        match outcome {
            // The last batches keep their memory until the client has them.
            Ok(()) => client.closed().await,
            Err(error) => drop(client.send(Err(error)).await),
        }
    }

    pub async fn trace(mut self) -> Result<Vec<TracedFetch>> {
        self.trace = Some(Vec::new());
        self.run(Sink::Nowhere).await?;
        Ok(self.trace.unwrap_or_default())
    }

    async fn run(&mut self, mut sink: Sink<'_>) -> Result<()> {
        let mut timer = pin!(sleep_until(self.hold.due));
        while self.window.handed() < self.schedule.length() {
            let client = match &mut sink {
                Sink::Client(client) => Some(*client),
                _ if !self.window.has_next() => None,
                Sink::Gathered(bytes) => {
                    bytes.extend(self.window.batch());
                    continue;
                }
                Sink::Nowhere => {
                    self.window.batch();
                    continue;
                }
            };
            let wake = self.plan().await?.min(self.hold.due);
            // A timer that fires early costs less than moving it after every frame.
            if wake < timer.deadline() || timer.is_elapsed() {
                timer.as_mut().reset(wake);
            }
            let (waiting, was_fetching) = (Instant::now(), !self.fetches.is_empty());
            let client = client.filter(|_| self.window.has_next());
            tokio::select! {
                biased;
                Some(room) = async { Some(client?.reserve().await) } => match room {
                    Ok(room) => room.send(Ok(self.window.batch())),
                    Err(_) => return Ok(()),
                },
                (index, next) = next_of(&mut self.fetches) => self.receive(index, next)?,
                () = &mut timer => {}
            }
            self.busy += if was_fetching { waiting.elapsed() } else { Duration::ZERO };
            if Instant::now() >= self.hold.due {
                self.renew_hold().await;
            }
        }
        let (bytes, latency) = (self.schedule.length(), self.first_byte.unwrap_or_default());
        self.engine
            .served(self.class, &Served { direction: Direction::Read, bytes, latency, busy: self.busy });
        Ok(())
    }

    /// Does what the schedule says, and returns when to ask it again.
    async fn plan(&mut self) -> Result<Instant> {
        self.window.adapt(&self.engine.0.memory, self.schedule.limit(), self.schedule.length());
        self.schedule.open_window(self.window.taken(), self.window.size);
        self.schedule.pause(self.window.is_backed_up());
        loop {
            let sources = self.sources();
            let ((orders, exhausted), wake) = {
                let mut concurrency = self.engine.0.control.concurrency.lock();
                let orders = self.schedule.orders(self.started.elapsed(), &sources, &mut concurrency);
                (orders, self.schedule.wake_at(&concurrency))
            };
            orders.into_iter().for_each(|order| self.obey(order));
            match exhausted {
                Some(Exhausted { span }) => self.relocate(span).await?,
                None => return Ok(wake.map_or(self.hold.due, |wake| self.started + wake)),
            }
        }
    }

    fn sources(&self) -> Vec<Source> {
        let coded = self.layout.is_coded.then(|| sources::of_stripes(&self.engine.0.pool.view(), self.class));
        sources::all(&self.layout, coded, self.class, self.steered.as_deref())
    }

    fn obey(&mut self, order: Order) {
        let (id, source, span, range, purpose) = match order {
            Order::Start { fetch, source, span, range, purpose } => (fetch, source, span, range, purpose),
            Order::Cancel(id) => return self.end(id, "cancelled"),
        };
        let (member, shape) = (self.layout.member(source), self.layout.shape(span));
        let Block { id: block, .. } = self.layout.extents[span].1;
        let unrecorded = Replica { node: 0, generation: 0, state: ReplicaState::Intended, spare: false };
        let replica = member.and_then(|member| self.layout.replica(span, member.id)).unwrap_or(unrecorded);
        let (frames, length) = (self.layout.frames_of(span, &range), range.end - range.start);
        let name = ReplicaName { block, generation: replica.generation };
        let stream = match member {
            Some(member) => member.fetch(name, shape.stored_range(frames.clone()), self.class),
            None => {
                let new = || Arc::new(Runs::new(self.engine.clone(), self.class, self.schedule.length()));
                let (runs, stripe) =
                    (self.runs.get_or_insert_with(new), self.layout.extents[span].1.stripe());
                columns::fetch(
                    runs.clone(),
                    stripe.unwrap_or(0),
                    block,
                    frames.clone(),
                    source == THROUGH_STRIPE,
                )
            }
        };
        let decoder = FrameDecoder::new(block, shape, frames.start);
        self.fetches.push(Fetch { id, span, replica, stream, decoder, end: frames.end });
        let core = &self.engine.0;
        match purpose {
            Purpose::Hedge => core.counts.hedges.add(1),
            Purpose::Rescue => core.counts.rescues.add(1),
            Purpose::First if self.class == Class::BACKGROUND => {}
            Purpose::First => {
                let (mut heat, now) = (core.control.heat.lock(), self.engine.now().since_epoch());
                heat.blocks.record(block, length, now);
                member.into_iter().for_each(|member| heat.nodes.record(member.id, length, now));
            }
        }
        if let Some(trace) = self.trace.as_mut().filter(|trace| trace.len() < TRACE_LIMIT) {
            let before: u64 = self.layout.extents[..span].iter().map(|(extent, _)| extent.length).sum();
            trace.push(TracedFetch {
                node: member.map_or_else(|| "(stripe)".into(), |member| member.name()),
                block: block.to_string(),
                offset: (before + frames.start * FRAME).saturating_sub(self.layout.extents[span].0.skip),
                length,
                delivered: 0,
                start_seconds: self.started.elapsed().as_secs_f64(),
                end_seconds: 0.0,
                purpose: format!("{purpose:?}").to_lowercase(),
                outcome: String::new(),
            });
        }
    }

    fn receive(&mut self, index: usize, next: Option<Result<Bytes, StoreError>>) -> Result<()> {
        let Fetch { id, span, replica, end, .. } = self.fetches[index];
        let mut input = next.unwrap_or_else(|| Err(StoreError::Damaged("it ends early".into())));
        let error = loop {
            let decoder = &mut self.fetches[index].decoder;
            let frame = decoder.index();
            if frame == end {
                self.end(id, "finished");
                return Ok(());
            }
            match input.as_mut().map_err(|error| error.clone()).and_then(|bytes| Ok(decoder.decode(bytes)?)) {
                Ok(Some(payload)) => self.arrived(id, span, frame, payload)?,
                Ok(None) => return Ok(()),
                Err(error) => break error,
            }
        };
        self.end(id, "failed");
        self.schedule.failed(id, &mut self.engine.0.control.concurrency.lock());
        match error {
            StoreError::Missing | StoreError::Damaged(_) if replica.state != ReplicaState::Present => {}
            StoreError::Missing | StoreError::Damaged(_) => {
                self.engine.0.board.suspect(self.layout.extents[span].1.id, replica)
            }
            error => self.unreachable = Some(error.to_string()),
        }
        Ok(())
    }

    fn arrived(&mut self, id: FetchId, span: usize, frame: u64, payload: Vec<Bytes>) -> Result<()> {
        let (length, now, core) =
            (self.layout.shape(span).frame_length(frame), self.started.elapsed(), &self.engine.0);
        let Some(position) = self.schedule.arrived(id, length, now, &mut core.control.concurrency.lock())
        else {
            core.counts.duplicate_bytes.add(length);
            return Ok(());
        };
        core.counts.read_bytes.add(length);
        self.first_byte = self.first_byte.or((position == 0).then_some(now));
        self.retries = 0;
        self.window.insert(position, length, self.layout.open(span, frame, payload)?);
        if let Some(traced) = self.traced(id) {
            traced.delivered += length;
        }
        Ok(())
    }

    fn end(&mut self, id: FetchId, outcome: &str) {
        let Some(index) = self.fetches.iter().position(|fetch| fetch.id == id) else { return };
        self.fetches.remove(index);
        let now = self.started.elapsed();
        if let Some(traced) = self.traced(id) {
            (traced.end_seconds, traced.outcome) = (now.as_secs_f64(), outcome.into());
        }
    }

    fn traced(&mut self, id: FetchId) -> Option<&mut TracedFetch> {
        self.trace.as_mut()?.get_mut(id as usize)
    }

    /// No replica serves a span. They may have moved since the read began, or a node may be restarting.
    async fn relocate(&mut self, span: usize) -> Result<()> {
        let block = self.layout.extents[span].1.id;
        let Some(pause) = RETRIES.get(self.retries) else {
            return Err(match self.unreachable.take() {
                Some(reason) => {
                    Error::Unavailable(format!("no node that holds block {block} can serve it: {reason}"))
                }
                None => Error::Damaged(format!("no replica of block {block} verifies")),
            });
        };
        self.retries += 1;
        // A node that never answers leaves no error behind.
        let silent = self
            .layout
            .members
            .iter()
            .find(|member| !member.is_up() && self.layout.replica(span, member.id).is_some());
        self.unreachable = silent.map(|member| format!("node {} is away", member.name()));
        sleep(*pause).await;
        match self.engine.0.catalog.blocks(vec![block]).await?.pop() {
            Some(found) => self.layout.extents[span].1 = found,
            None => self.layout.extents[span].1.replicas.clear(),
        }
        let view = self.engine.refresh().await?;
        // Another gateway may have added a node that this one has yet to meet.
        for member in view.members.values().filter(|member| member.presence() == Presence::Unknown) {
            self.engine.contact(member).await;
        }
        self.schedule.relocate(span, self.layout.holders(span, &view));
        Ok(())
    }

    /// A failure costs nothing yet, and nothing at all unless the object is deleted.
    async fn renew_hold(&mut self) {
        let until = self.engine.now() + self.hold.renew();
        let next = self.schedule.span_at(self.window.handed()).min(self.layout.extents.len());
        let blocks = self.layout.extents[next..].iter().map(|(extent, _)| extent.block).collect();
        if let Err(error) = self.engine.0.catalog.hold_blocks(blocks, until).await {
            tracing::warn!(%error, "a long read could not renew its hold on its blocks");
            self.hold.failed();
        }
    }
}

/// The next bytes of any fetch, the earliest first. Never ready if there is none.
fn next_of(fetches: &mut [Fetch]) -> impl Future<Output = (usize, Option<Result<Bytes, StoreError>>)> {
    poll_fn(|cx| {
        let mut polled = fetches
            .iter_mut()
            .enumerate()
            .map(|(index, fetch)| fetch.stream.poll_next_unpin(cx).map(|next| (index, next)));
        polled.find(Poll::is_ready).unwrap_or(Poll::Pending)
    })
}
