//! Reading: verified bytes in order, from all of a block's replicas at once.

pub mod driver;
pub mod layout;
pub mod sources;
pub mod window;

use std::collections::VecDeque;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use anabranch_catalog::{Block, Content, Extent};
use anabranch_nodes::block::FRAME;
use bytes::Bytes;
use futures::Stream;
use futures::future::BoxFuture;
use tokio::sync::mpsc;

use self::driver::Driver;
use crate::pool::class::Class;
use crate::state::memory::Reservation;
use crate::{Engine, Error, Key, Result, TracedFetch};

#[derive(Debug, Clone, Default)]
pub struct ReadOptions {
    /// The data key, for an encrypted object.
    pub key: Option<Key>,
    /// The SLA profile.
    pub profile: Option<String>,
}

/// A stream of verified bytes. It ends in an error unless it gave them all.
pub struct Reading {
    ready: VecDeque<Bytes>,
    more: Option<mpsc::Receiver<Result<Vec<Bytes>>>>,
    remaining: u64,
    _memory: Reservation,
}

impl Engine {
    /// Returns once the first bytes have verified, so that most failures can still be answered properly.
    pub async fn read(&self, content: Content, options: ReadOptions) -> Result<Reading> {
        let class = match content {
            Content::Inline { .. } => Class::DEFAULT,
            Content::Extents(_) => self.admit(options.profile.as_deref()),
        };
        self.read_as(class, content, options.key).await
    }

    /// As [`Self::read`], behind all clients.
    pub async fn read_in_background(&self, content: Content, key: Option<Key>) -> Result<Reading> {
        self.read_as(Class::BACKGROUND, content, key).await
    }

    /// Reads content as a client would, and tells which node sent which bytes. It needs no key.
    pub async fn trace(&self, content: Content) -> Result<Vec<TracedFetch>> {
        let Content::Extents(extents) = content else { return Ok(Vec::new()) };
        Driver::new(self.clone(), extents, None, self.admit(None)).await?.trace().await
    }

    pub(crate) async fn read_as(&self, class: Class, content: Content, key: Option<Key>) -> Result<Reading> {
        let extents = match content {
            Content::Extents(extents) => extents,
            Content::Inline { stored, range } => {
                let whole = key.map_or(Ok(stored.clone()), |key| key.open(&stored).map(Bytes::from))?;
                let part = whole.get(range.start as usize..range.end as usize);
                let part =
                    part.ok_or_else(|| Error::Damaged("an inline object is shorter than its size".into()))?;
                return Ok(Reading::whole(vec![whole.slice_ref(part)], Reservation::default()));
            }
        };
        self.read_blocks(class, extents, key).await
    }

    /// Boxed, so that an inline read does not carry its state.
    fn read_blocks(
        &self,
        class: Class,
        extents: Vec<(Extent, Block)>,
        key: Option<Key>,
    ) -> BoxFuture<'_, Result<Reading>> {
        Box::pin(async move {
            if extents.iter().any(|(_, block)| block.encrypted != key.is_some()) {
                return Err(Error::WrongKey);
            }
            let remaining = extents.iter().map(|(extent, _)| extent.length).sum();
            let driver = Driver::new(self.clone(), extents, key, class).await?;
            if driver.is_small() {
                let (bytes, memory) = driver.gather().await?;
                return Ok(Reading::whole(bytes, memory));
            }
            // A task of its own keeps the fetches and the hold going while the client is not reading.
            let (sender, mut more) = mpsc::channel(1);
            tokio::spawn(driver.stream(sender));
            let first = more.recv().await.unwrap_or_else(|| Err(cut_short()))?;
            Ok(Reading { ready: first.into(), more: Some(more), remaining, _memory: Reservation::default() })
        })
    }
}

impl Reading {
    /// The bytes that it has yet to give.
    pub fn remaining(&self) -> u64 {
        self.remaining
    }

    /// The next bytes, as many as are ready.
    pub fn poll_batch(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Vec<Bytes>>>> {
        ready!(self.poll_ready(cx))?;
        let mut batch = Vec::from(std::mem::take(&mut self.ready));
        // A reading is dropped once it has given its last byte, and with it the memory that its bytes count against.
        if self.remaining > 2 * FRAME && self.remaining == length_of(&batch) && batch.len() > 1 {
            self.ready.extend(batch.pop());
        }
        self.remaining -= length_of(&batch);
        Poll::Ready((!batch.is_empty()).then_some(Ok(batch)))
    }

    fn whole(mut bytes: Vec<Bytes>, memory: Reservation) -> Self {
        bytes.retain(|bytes| !bytes.is_empty());
        Self { remaining: length_of(&bytes), ready: bytes.into(), more: None, _memory: memory }
    }

    /// Waits until there are bytes to give, or none remain.
    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<()>> {
        while self.remaining > 0 && self.ready.is_empty() {
            let batch = match &mut self.more {
                Some(more) => ready!(more.poll_recv(cx)),
                None => None,
            };
            let batch = batch.unwrap_or_else(|| Err(cut_short()));
            self.ready = batch.inspect_err(|_| self.remaining = 0)?.into();
        }
        Poll::Ready(Ok(()))
    }
}

impl Stream for Reading {
    type Item = Result<Bytes>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        ready!(self.poll_ready(cx))?;
        let bytes = self.ready.pop_front();
        self.remaining -= length_of(bytes.as_slice());
        Poll::Ready(bytes.map(Ok))
    }
}

fn length_of(pieces: &[Bytes]) -> u64 {
    pieces.iter().map(|bytes| bytes.len() as u64).sum()
}

fn cut_short() -> Error {
    Error::Unavailable("the read was cut short".into())
}
