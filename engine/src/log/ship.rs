//! Takes the catalog's records to the nodes.

use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::Duration;

use anabranch_catalog::{CommitLog, LogTerm, NodeId, Reach, Shortfall};
use anabranch_nodes::StoreError;
use anabranch_nodes::log::{Entry, MOST_AT_ONCE, SegmentName};
use anabranch_placement::log::{Shipment, Shipping, Verdict};
use bytes::Bytes;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep_until, timeout};

use crate::Engine;
use crate::engine::Core;
use crate::pool::member::Member;

/// How long a stop waits for the last holder.
const STOP_PATIENCE: Duration = Duration::from_secs(1);

type Reply = oneshot::Sender<Result<(), Shortfall>>;

/// The catalog's way in. The engine owns the catalog, so this must not own the engine.
struct Inlet {
    core: Weak<Core>,
    records: mpsc::Sender<Record>,
}

struct Record {
    term: LogTerm,
    sequence: u64,
    stored: Bytes,
    reply: Reply,
}

struct Shipper {
    engine: Engine,
    shipping: Shipping<Bytes>,
    origin: Instant,
    /// The epoch and the term of the records that are kept.
    series: (u64, LogTerm),
    reply: Option<Reply>,
    calls: FuturesUnordered<BoxFuture<'static, (NodeId, Result<(), StoreError>)>>,
    /// The last failure since the open record came, and whether any was for lack of room.
    last_error: Option<String>,
    lacks_room: bool,
}

impl Engine {
    /// From now on the catalog's commits go through the log.
    pub(crate) fn attach_log(&self) {
        // The catalog waits for each record's verdict before it sends the next.
        let (records, received) = mpsc::channel(1);
        let (shipping, series, reply, calls, last_error, lacks_room) = Default::default();
        let shipper = Shipper {
            engine: self.clone(),
            shipping,
            origin: Instant::now(),
            series,
            reply,
            calls,
            last_error,
            lacks_room,
        };
        tokio::spawn(self.0.stopped.clone().run_until_cancelled_owned(shipper.run(received)));
        self.0.catalog.attach_log(Arc::new(Inlet { core: Arc::downgrade(&self.0), records }));
    }

    /// Logs all that has been committed, and gives every holder a moment to get it.
    pub(crate) async fn drain_log(&self) -> crate::Result<()> {
        self.0.catalog.flush_log().await?;
        let _ = timeout(STOP_PATIENCE, self.0.log.lags.subscribe().wait_for(|lags| !lags)).await;
        Ok(())
    }
}

impl CommitLog for Inlet {
    fn reach(&self) -> Reach {
        match self.core.upgrade().map(Engine) {
            Some(engine) => engine.log_audience(&engine.0.pool.view()).reach(),
            None => Reach::Short(Shortfall::Blocked("it is shutting down".into())),
        }
    }

    fn append(
        &self,
        term: LogTerm,
        sequence: u64,
        record: Vec<u8>,
    ) -> oneshot::Receiver<Result<(), Shortfall>> {
        let (reply, verdict) = oneshot::channel();
        let Some(core) = self.core.upgrade() else { return verdict };
        // A key that exists only on the gateway's disk would be lost with it.
        let is_sealed = core.pool.view().cluster.key_held;
        let payload = if is_sealed { core.master.seal(&record) } else { record }.into();
        match (Entry { sequence, is_sealed, payload }).encode() {
            Some(stored) => _ = self.records.try_send(Record { term, sequence, stored, reply }),
            None => _ = reply.send(Err(Shortfall::Off("a commit was too large for it".into()))),
        }
        verdict
    }
}

impl Shipper {
    async fn run(mut self, mut records: mpsc::Receiver<Record>) {
        let (engine, mut look) = (self.engine.clone(), None);
        loop {
            tokio::select! {
                biased;
                Some((node, outcome)) = self.calls.next() => self.answered(node, outcome),
                () = engine.0.log.closing.notified() => self.shipping.close_segments(),
                Some(record) = records.recv() => self.open(record),
                () = sleep_until(self.origin + look.unwrap_or_default()), if look.is_some() => {}
            }
            look = self.advance();
        }
    }

    fn open(&mut self, Record { term, sequence, stored, reply }: Record) {
        let series = (self.engine.0.pool.view().cluster.epoch, term);
        if std::mem::replace(&mut self.series, series) != series {
            self.shipping.begin_term();
        }
        self.shipping.open(sequence, stored);
        (self.reply, self.last_error, self.lacks_room) = (Some(reply), None, false);
    }

    fn answered(&mut self, node: NodeId, outcome: Result<(), StoreError>) {
        self.shipping.answered(node, outcome.is_ok(), self.origin.elapsed());
        if let Err(error) = outcome {
            let core = &self.engine.0;
            self.last_error = Some(format!("on node {}, {error}", core.pool.view().name_of(node)));
            self.lacks_room |= error == StoreError::Full;
            if error == StoreError::Superseded {
                core.log.is_in_doubt.store(true, Ordering::Relaxed);
            }
        }
    }

    /// Gives the verdict if there is one, sends what is due, and says when to look again.
    fn advance(&mut self) -> Option<Duration> {
        let (view, now, board) = (self.engine.0.pool.view(), self.origin.elapsed(), &self.engine.0.log);
        let mut audience = self.engine.log_audience(&view);
        let barred = match audience.reach() {
            Reach::Ready { .. } if view.cluster.epoch == self.series.0 => None,
            Reach::Ready { .. } => Some(Shortfall::Blocked("the epoch has changed".into())),
            Reach::Short(shortfall) => Some(shortfall),
        };
        audience.offers.retain(|_| barred.is_none());
        let verdict =
            self.shipping.verdict(&audience.offers, audience.least, now).map(|verdict| match verdict {
                Verdict::Counts => Ok(()),
                Verdict::Fails(taking) => {
                    Err(barred.unwrap_or_else(|| audience.shortfall(taking, self.lacks_room)))
                }
            });
        let (epoch, LogTerm { number: term, parent, base }) = self.series;
        for Shipment { node, first, serial, offset, records } in
            self.shipping.shipments(&audience.offers, now)
        {
            let (member, name) =
                (view.members[&node].clone(), SegmentName { epoch, term, parent, base, first, serial });
            let stored = if let [one] = &records[..] { one.clone() } else { records.concat().into() };
            self.calls
                .push(async move { (node, member.append_log(term, name, offset, stored).await) }.boxed());
        }
        let look = self.shipping.next_look(now);
        board.lags.send_if_modified(|lags| std::mem::replace(lags, look.is_some()) != look.is_some());
        // There are none for a moment after all have failed.
        if !self.shipping.holders().is_empty() {
            self.shipping.holders().clone_into(&mut board.holders.lock());
        }
        if let Some((verdict, reply)) = verdict.and_then(|verdict| Some((verdict, self.reply.take()?))) {
            board.failures.fetch_add(verdict.is_err().into(), Ordering::Relaxed);
            *board.failure.lock() = self.last_error.take().filter(|_| verdict.is_err());
            // The catalog may have been closed.
            let _ = reply.send(verdict);
        }
        look
    }
}

impl Member {
    /// `term` is the one that the catalog is in.
    pub(crate) async fn append_log(
        &self,
        term: u64,
        name: SegmentName,
        mut offset: u64,
        stored: Bytes,
    ) -> Result<(), StoreError> {
        let store = self.store()?;
        for piece in stored.chunks(MOST_AT_ONCE) {
            self.call(store.append_log(term, name, offset, stored.slice_ref(piece))).await?;
            offset += piece.len() as u64;
            self.state.lock().written += piece.len() as u64;
        }
        Ok(())
    }
}
