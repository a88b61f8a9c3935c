//! Writing: a stream is cut into blocks, which go to their nodes while more of it arrives.

pub mod options;
pub mod placed;
pub mod spread;
pub mod staged;
pub mod targets;

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use anabranch_catalog::{Block, Layout, SizeReason};
use anabranch_config::STANDARD_TIER;
use anabranch_nodes::block::{BlockBuilder, FRAME, Shape, TAG};
use anabranch_placement::sla::{Direction, Served};
use bytes::{Bytes, BytesMut};
use futures::future::BoxFuture;
use futures::stream::FuturesOrdered;
use futures::{FutureExt, Stream, StreamExt, TryStreamExt};
use tokio::time::{Instant, sleep_until};

use self::options::{Origin, WriteOptions};
use self::placed::Placed;
use self::spread::Spread;
use self::staged::{Staged, Written};
use self::targets::{Plan, Targets};
use crate::pool::class::Class;
use crate::state::hold::Hold;
use crate::state::memory::{Claim, Reservation};
use crate::{BoxError, Engine, Error, Result};

/// Objects up to this size live in the catalog.
const INLINE_LIMIT: u64 = 4 << 10;
/// One write has this many bytes on their way to a quorum, or one block if that is more.
const IN_FLIGHT: u64 = 16 << 20;
/// A larger block is encoded off the runtime.
const QUICK_TO_ENCODE: u64 = 2 << 20;
/// A write registers its blocks whenever it has this many that the catalog does not know.
const REGISTER_AT: usize = 64;

struct Writer {
    engine: Engine,
    options: WriteOptions,
    class: Class,
    targets: Arc<Targets>,
    filling: Option<Filling>,
    flights: FuturesOrdered<BoxFuture<'static, Result<Placed>>>,
    in_flight: u64,
    taken: u64,
    written: Written,
    hold: Hold,
}

/// The block that is being gathered.
struct Filling {
    builder: BlockBuilder,
    plan: Plan,
    memory: Reservation,
}

impl Engine {
    /// Stores a stream, to its end, on a quorum of nodes. Nothing is visible until the result is committed.
    pub async fn write(
        &self,
        body: impl Stream<Item = Result<Bytes, BoxError>> + Send,
        options: WriteOptions,
    ) -> Result<Staged> {
        self.write_for(Origin::Client, body, options).await
    }

    /// As [`write`](Self::write), but it yields to clients.
    pub async fn write_behind_clients(
        &self,
        body: impl Stream<Item = Result<Bytes, BoxError>> + Send,
        options: WriteOptions,
    ) -> Result<Staged> {
        self.write_for(Origin::Background, body, options).await
    }

    pub(crate) async fn write_for(
        &self,
        origin: Origin,
        body: impl Stream<Item = Result<Bytes, BoxError>> + Send,
        options: WriteOptions,
    ) -> Result<Staged> {
        let mut body = pin!(body.map_err(Error::Body).fuse());
        if let Some(tier) =
            options.tier.as_deref().filter(|tier| *tier != STANDARD_TIER && !self.has_tier(tier))
        {
            return Err(Error::NoSuchTier(tier.into()));
        }
        // Until then the nodes may turn out to be another catalog's, and no snapshot could keep a small object.
        if !self.0.pool.view().members.values().any(|member| member.has_joined()) {
            return Err(Error::Unavailable("no node has joined the pool yet".into()));
        }
        let may_inline = options.part_number.is_none() && !origin.is_snapshot();
        let mut head = BytesMut::new();
        let overflow = loop {
            match body.try_next().await? {
                Some(bytes) if may_inline && (head.len() + bytes.len()) as u64 <= INLINE_LIMIT => {
                    head.extend_from_slice(&bytes)
                }
                Some(bytes) => break bytes,
                None if may_inline => return Ok(Staged::inline(head.freeze(), options.key.as_ref())),
                None => break Bytes::new(),
            }
        };
        self.write_blocks(origin, [head.freeze(), overflow], body, options).await
    }

    /// Boxed, so that an inline write does not carry its state, and not generic, so that it is compiled once.
    fn write_blocks<'a>(
        &'a self,
        origin: Origin,
        head: [Bytes; 2],
        mut body: Pin<&'a mut (dyn Stream<Item = Result<Bytes>> + Send + 'a)>,
        options: WriteOptions,
    ) -> BoxFuture<'a, Result<Staged>> {
        Box::pin(async move {
            let class = if origin == Origin::Client {
                self.admit(options.profile.as_deref())
            } else {
                Class::BACKGROUND
            };
            let mut writer = Writer {
                targets: Arc::new(Targets::new(self, &options, class, origin)?),
                engine: self.clone(),
                options,
                class,
                filling: None,
                flights: FuturesOrdered::new(),
                in_flight: 0,
                taken: 0,
                written: Written::new(self.clone()),
                hold: Hold::new(self.0.catalog.grace()),
            };
            let (started, mut waited) = (Instant::now(), Duration::ZERO);
            for bytes in head {
                writer.take(&bytes).await?;
            }
            loop {
                let asked = Instant::now();
                let Some(bytes) = writer.meanwhile(body.try_next()).await?? else { break };
                waited += asked.elapsed();
                writer.take(&bytes).await?;
            }
            let last_byte = Instant::now();
            writer.send(SizeReason::EndOfData).await?;
            writer.drain_to(0).await?;
            let busy = started.elapsed().saturating_sub(waited);
            self.served(
                class,
                &Served {
                    direction: Direction::Write,
                    bytes: writer.taken,
                    latency: last_byte.elapsed(),
                    busy,
                },
            );
            self.0.counts.written_bytes.add(writer.taken);
            Ok(Staged::written(writer.written))
        })
    }
}

impl Writer {
    async fn take(&mut self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            let Some(Filling { builder, plan, memory }) = &mut self.filling else {
                self.filling = Some(self.begin_block().await?);
                continue;
            };
            let filled = builder.shape().length;
            let (now, later) = bytes.split_at(bytes.len().min((plan.size - filled) as usize));
            // Memory is taken as the bytes come, so that a client that stalls holds only what it sent.
            let needed = (filled + now.len() as u64).next_multiple_of(FRAME);
            let claim = if self.flights.is_empty() { Claim::Hopeful } else { Claim::Proven };
            let (now, later) =
                match (self.engine.0.memory.extend(memory, needed, claim), memory.bytes() - filled) {
                    (true, _) => (now, later),
                    (false, 0) if self.flights.is_empty() => {
                        self.send(SizeReason::Memory).await?;
                        continue;
                    }
                    (false, 0) => {
                        self.drain_to(self.in_flight - 1).await?;
                        continue;
                    }
                    (false, room) => bytes.split_at(room as usize),
                };
            builder.push(now);
            self.taken += now.len() as u64;
            bytes = later;
            if builder.shape().length == plan.size {
                let reason = plan.reason;
                self.send(reason).await?;
            }
        }
        Ok(())
    }

    async fn begin_block(&mut self) -> Result<Filling> {
        let rest = self.options.size.and_then(|size| size.checked_sub(self.taken)).filter(|rest| *rest > 0);
        // A part's number says how large its object is at least.
        let scale = self
            .options
            .size
            .unwrap_or(0)
            .max(self.taken)
            .saturating_mul(self.options.part_number.unwrap_or(1).into());
        let plan = self.targets.plan(scale, rest)?;
        let length = plan.size.min(rest.unwrap_or(u64::MAX));
        self.drain_to(IN_FLIGHT.saturating_sub(length).max(length)).await?;
        let engine = self.engine.clone();
        let memory =
            self.meanwhile(engine.0.memory.reserve(length.min(2 * FRAME).next_multiple_of(FRAME))).await??;
        // Spare capacity counts against the process as soon as the allocator reuses pages for it.
        let length = if engine.0.memory.is_tight() { length.min(memory.bytes()) } else { length };
        Ok(Filling {
            builder: BlockBuilder::new(Shape { length, encrypted: self.options.key.is_some() }),
            plan,
            memory,
        })
    }

    /// Sends off the block that is being gathered, if there is one.
    async fn send(&mut self, bound: SizeReason) -> Result<()> {
        let Some(Filling { builder, plan, memory }) = self.filling.take() else { return Ok(()) };
        let (id, Shape { length, encrypted }) = (self.engine.new_block_id(), builder.shape());
        let key = self.options.key.as_ref().map(|key| key.for_block(id));
        let encode = move || {
            builder.finish(id, &|frame, text| key.as_ref().map_or([0; TAG], |key| key.seal(frame, text)))
        };
        let stored = if length <= QUICK_TO_ENCODE {
            encode()
        } else {
            self.meanwhile(tokio::task::spawn_blocking(encode)).await??
        };
        let (tier, formula, layout) = (self.targets.tier.clone(), plan.formula, Layout::Replicated);
        let block = Block { id, length, encrypted, tier, formula, bound, layout, replicas: Vec::new() };
        let spread = Spread::new(self.engine.clone(), self.targets.clone(), block, stored, self.class);
        self.flights.push_back(spread.run(plan.nodes, memory).boxed());
        self.in_flight += length;
        Ok(())
    }

    /// Waits for something else, while blocks go on landing and the hold is kept up.
    async fn meanwhile<T>(&mut self, other: impl Future<Output = T>) -> Result<T> {
        let mut other = pin!(other);
        loop {
            tokio::select! {
                biased;
                Some(placed) = self.flights.next() => self.landed(placed?).await?,
                value = &mut other => return Ok(value),
                () = sleep_until(self.hold.due) => self.renew().await,
            }
        }
    }

    /// Waits until no more than `bytes` are in flight.
    async fn drain_to(&mut self, bytes: u64) -> Result<()> {
        while self.in_flight > bytes {
            tokio::select! {
                biased;
                Some(placed) = self.flights.next() => self.landed(placed?).await?,
                () = sleep_until(self.hold.due) => self.renew().await,
            }
        }
        Ok(())
    }

    async fn landed(&mut self, placed: Placed) -> Result<()> {
        self.in_flight -= placed.block.length;
        self.written.push(placed);
        if Instant::now() >= self.hold.due {
            self.renew().await;
        } else if self.written.unregistered() >= REGISTER_AT {
            self.written.register(self.engine.now() + self.hold.remaining()).await?;
        }
        Ok(())
    }

    /// A failure costs nothing yet: if the blocks are lost for it, the commit is refused.
    async fn renew(&mut self) {
        let until = self.engine.now() + self.hold.renew();
        if let Err(error) = self.written.hold(until).await {
            tracing::warn!(%error, "a long write could not renew its hold on its blocks");
            self.hold.failed();
        }
    }
}
