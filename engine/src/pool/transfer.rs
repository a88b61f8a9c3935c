//! Transfers to and from a node, admitted by its gate and timed by its meters.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anabranch_catalog::Block;
use anabranch_metrics::{Estimate, Meter, Ticket};
use anabranch_nodes::block::{FRAME, Shape};
use anabranch_nodes::{ByteStream, Note, ReplicaName, StoreError, verified_frames};
use anabranch_placement::least_run;
use anabranch_placement::schedule::Source;
use anabranch_placement::sla::Direction;
use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};

use super::class::Class;
use super::gate::Admission;
use super::member::Member;

pub(crate) fn away(error: impl std::fmt::Display) -> StoreError {
    StoreError::Unavailable(error.to_string())
}

pub(crate) fn shape_of(block: &Block) -> Shape {
    Shape { length: block.length, encrypted: block.encrypted }
}

/// A node that sends nothing of a replica for this long is given up.
pub(crate) const SILENCE_LIMIT: Duration = Duration::from_secs(20);
/// The longest that one call to a node may take: the largest block at about 250 kB a second.
const CALL_LIMIT: Duration = Duration::from_secs(120);
/// How long a job's read keeps a node that clients are using, unless the node is far away.
const PIECE_TIME: Duration = Duration::from_millis(30);
const ROUND_TRIPS_A_PIECE: u32 = 4;

/// Dropping it before its last byte counts as abandoning it.
struct Transfer {
    member: Arc<Member>,
    direction: Direction,
    ticket: Option<Ticket>,
    failed: bool,
    admission: Admission,
    /// With so many bytes left to come, a job's next request can set out, and will arrive as this one ends.
    lead: u64,
}

/// Space that is counted as taken for as long as it lives.
struct Booking(Arc<Member>, u64);

/// Gives up a call to a node that takes too long.
pub(crate) async fn within<T>(
    patience: Duration,
    call: impl Future<Output = Result<T, StoreError>>,
) -> Result<T, StoreError> {
    let late = |_| StoreError::Unavailable(format!("it did not answer within {patience:?}"));
    tokio::time::timeout(patience, call).await.map_err(late)?
}

impl Member {
    /// The node as a transfer of this class would find it.
    pub fn source(&self, class: Class, direction: Direction) -> Source {
        let Estimate { rate, latency, round_trip, queued, in_flight, .. } = self.estimate(direction);
        let positioning = if direction == Direction::Read { self.positioning() } else { Duration::ZERO };
        // However small the requests ahead are, each takes a seek.
        let for_seeks = (f64::from(in_flight) * positioning.as_secs_f64() * rate) as u64;
        let queued = queued.max(for_seeks) + self.gate.waiting(class.priority, direction);
        Source {
            rate,
            latency: latency.max(positioning),
            round_trip,
            positioning,
            queued,
            shunned: !self.is_sound(),
        }
    }

    /// Streams stored bytes, unverified. It ends in an error unless it brought the whole range.
    pub fn fetch(self: &Arc<Self>, replica: ReplicaName, range: Range<u64>, class: Class) -> ByteStream {
        let member = self.clone();
        let open = async move {
            let length = range.end - range.start;
            let mut transfer = Transfer::begin(member, Direction::Read, length, class).await;
            let store = transfer.member.store()?;
            let stored = transfer.judge(store.get(replica, range).await)?;
            transfer.note(Meter::answered);
            Ok::<_, StoreError>(stream::try_unfold(
                (stored, transfer, length),
                |(mut stored, mut transfer, rest)| async move {
                    if rest == 0 {
                        return Ok(None);
                    }
                    let next = stored
                        .next()
                        .await
                        .unwrap_or_else(|| Err(StoreError::Damaged("it ends early".into())));
                    let bytes = transfer.judge(next)?;
                    let length = bytes.len() as u64;
                    transfer.note(|meter, ticket, now| meter.moved(ticket, length, now));
                    let rest = rest.saturating_sub(length);
                    if rest < transfer.lead {
                        transfer.admission.make_way();
                    }
                    Ok(Some((bytes, (stored, transfer, rest))))
                },
            ))
        };
        stream::once(open).try_flatten().boxed()
    }

    /// Streams a run of a replica's frames, each verified.
    pub fn frames(
        self: &Arc<Self>,
        replica: ReplicaName,
        shape: Shape,
        frames: Range<u64>,
        class: Class,
    ) -> BoxStream<'static, Result<Vec<Bytes>, StoreError>> {
        let stored = self.fetch(replica, shape.stored_range(frames.clone()), class);
        verified_frames(stored, replica.block, shape, frames)
    }

    /// The most frames of a block that a job should ask for at once. What has been asked for cannot be held back, so beside
    /// higher priorities it is only as much as a request is worth. A bucket charges for each.
    pub fn frames_at_once(&self, class: Class) -> u64 {
        if self.is_metered() || !self.gate.yields(class.priority) {
            return u64::MAX;
        }
        let Estimate { rate, round_trip, .. } = self.estimate(Direction::Read);
        let time = PIECE_TIME.max(round_trip * ROUND_TRIPS_A_PIECE);
        let bytes = ((rate * time.as_secs_f64()) as u64).max(least_run(self.positioning(), rate));
        bytes.div_ceil(FRAME).max(1)
    }

    /// Stores a replica. Its space is booked at once, before the future is polled.
    pub fn put(
        self: &Arc<Self>,
        replica: ReplicaName,
        stored: Bytes,
        class: Class,
    ) -> impl Future<Output = Result<(), StoreError>> + use<> {
        let length = stored.len() as u64;
        self.state.lock().booked += length;
        let booking = Booking(self.clone(), length);
        async move {
            let member = &booking.0;
            let store = member.store()?;
            member.mark_branch().await?;
            let outcome = member.write(length, class, store.put(replica, stored)).await;
            let mut state = member.state.lock();
            match &outcome {
                Ok(()) => {
                    state.written += length;
                    member.stored.fetch_add(1, Ordering::Relaxed);
                }
                Err(StoreError::Full) => state.status.free = Some(0),
                Err(_) => {}
            }
            outcome
        }
    }

    pub async fn write_note(self: &Arc<Self>, note: Note, content: Bytes) -> Result<(), StoreError> {
        self.write(content.len() as u64, Class::BACKGROUND, self.store()?.write_note(note, content)).await
    }

    /// Has the node check a replica.
    pub async fn verify(&self, replica: ReplicaName) -> Result<(), StoreError> {
        self.call(self.store()?.verify(replica)).await
    }

    /// Bounds the wait for a call, and has the node probed if it fails.
    pub async fn call<T>(&self, call: impl Future<Output = Result<T, StoreError>>) -> Result<T, StoreError> {
        within(CALL_LIMIT, call).await.inspect_err(|error| self.doubt(error))
    }

    async fn write(
        self: &Arc<Self>,
        length: u64,
        class: Class,
        call: impl Future<Output = Result<(), StoreError>>,
    ) -> Result<(), StoreError> {
        let mut transfer = Transfer::begin(self.clone(), Direction::Write, length, class).await;
        transfer.judge(self.call(call).await)?;
        transfer.note(|meter, ticket, now| {
            if length < FRAME / 2 {
                meter.answered(ticket, now);
            }
            meter.moved(ticket, length, now);
        });
        Ok(())
    }

    fn doubt(&self, error: &StoreError) {
        if matches!(error, StoreError::Unavailable(_) | StoreError::WrongNode(_) | StoreError::Superseded) {
            self.suspect.store(true, Ordering::Relaxed);
        }
    }
}

impl Transfer {
    async fn begin(member: Arc<Member>, direction: Direction, bytes: u64, class: Class) -> Self {
        let Estimate { rate, latency, .. } = member.estimate(direction);
        let admission = member.gate.enter(class.priority, direction, bytes, rate).await;
        let lead = if class == Class::BACKGROUND { (rate * latency.as_secs_f64()) as u64 } else { 0 };
        let ticket = member.meter(direction).lock().begin(bytes, member.since.elapsed());
        Self { member, direction, ticket: Some(ticket), failed: false, admission, lead }
    }

    fn note(&mut self, event: impl FnOnce(&mut Meter, &mut Ticket, Duration)) {
        if let Some(ticket) = &mut self.ticket {
            event(&mut self.member.meter(self.direction).lock(), ticket, self.member.since.elapsed());
        }
    }

    fn judge<T>(&mut self, outcome: Result<T, StoreError>) -> Result<T, StoreError> {
        self.failed = outcome.is_err();
        outcome.inspect_err(|error| self.member.doubt(error))
    }
}

impl Drop for Transfer {
    fn drop(&mut self) {
        if let Some(ticket) = self.ticket.take() {
            self.member.meter(self.direction).lock().end(ticket, self.failed, self.member.since.elapsed());
        }
    }
}

impl Drop for Booking {
    fn drop(&mut self) {
        self.0.state.lock().booked -= self.1;
    }
}
