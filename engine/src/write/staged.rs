//! Bytes that are stored but not yet published.

use anabranch_catalog as catalog;
use anabranch_catalog::{Block, Content, Extent, NewContent, Timestamp};
use bytes::Bytes;

use super::placed::Placed;
use crate::{Engine, Key, Result};

/// Dropping it publishes nothing, and has its blocks collected.
pub struct Staged {
    size: u64,
    /// `None` if it is what `written` holds.
    content: Option<NewContent>,
    written: Option<Written>,
}

/// The blocks of one write, in order.
pub(crate) struct Written {
    engine: Engine,
    extents: Vec<Extent>,
    /// The last of them, which the catalog does not know yet.
    unregistered: Vec<Placed>,
}

impl Staged {
    /// Refers to stored bytes again, and moves none. Inline content can only be shared whole.
    pub fn shared(content: &Content) -> Self {
        let (size, content) = match content {
            Content::Inline { stored, range } => {
                (range.end - range.start, NewContent::Inline(stored.clone()))
            }
            Content::Extents(located) => {
                let extents: Vec<_> = located.iter().map(|(extent, _)| *extent).collect();
                (
                    extents.iter().map(|extent| extent.length).sum(),
                    NewContent::Extents { extents, fresh: Vec::new() },
                )
            }
        };
        Self { size, content: Some(content), written: None }
    }

    /// Object bytes.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Hands the content to the one catalog operation that publishes it.
    pub async fn commit<T, F>(mut self, publish: impl FnOnce(NewContent) -> F) -> Result<T>
    where
        F: Future<Output = catalog::Result<T>>,
    {
        let Some(written) = &mut self.written else {
            let content = self.content.unwrap_or_else(|| NewContent::Inline(Bytes::new()));
            return Ok(publish(content).await?);
        };
        // Taken out, so that nothing is cleaned up if this future is dropped with the outcome unknown.
        let mut placed = std::mem::take(&mut written.unregistered);
        let extents = std::mem::take(&mut written.extents);
        let outcome = publish(NewContent::Extents { extents, fresh: as_of_now(&mut placed) }).await;
        match &outcome {
            Ok(_) => record_stragglers(&written.engine, placed),
            Err(catalog::Error::Unavailable(_)) => {}
            Err(_) => written.unregistered = placed,
        }
        Ok(outcome?)
    }

    pub(crate) fn inline(bytes: Bytes, key: Option<&Key>) -> Self {
        let size = bytes.len() as u64;
        let stored = key.map_or(bytes.clone(), |key| key.seal(&bytes).into());
        Self { size, content: Some(NewContent::Inline(stored)), written: None }
    }

    pub(crate) fn written(written: Written) -> Self {
        Self {
            size: written.extents.iter().map(|extent| extent.length).sum(),
            content: None,
            written: Some(written),
        }
    }
}

impl Written {
    pub fn new(engine: Engine) -> Self {
        Self { engine, extents: Vec::new(), unregistered: Vec::new() }
    }

    pub fn push(&mut self, placed: Placed) {
        let block = &placed.block;
        self.extents.push(Extent { block: block.id, skip: 0, length: block.length });
        self.unregistered.push(placed);
    }

    pub fn unregistered(&self) -> usize {
        self.unregistered.len()
    }

    /// Tells the catalog of the blocks that it does not know, and has it keep them until `until`. If that
    /// fails they count as registered all the same: a commit checks that they are.
    pub async fn register(&mut self, until: Timestamp) -> Result<()> {
        let mut placed = std::mem::take(&mut self.unregistered);
        self.engine.0.catalog.register_blocks(as_of_now(&mut placed), until).await?;
        record_stragglers(&self.engine, placed);
        Ok(())
    }

    /// Has the catalog keep all the blocks until `until`.
    pub async fn hold(&mut self, until: Timestamp) -> Result<()> {
        if self.extents.is_empty() {
            return Ok(());
        }
        let blocks = self.extents.iter().map(|extent| extent.block).collect();
        self.engine.0.catalog.hold_blocks(blocks, until).await?;
        self.register(until).await
    }
}

impl Drop for Written {
    /// Registers the blocks of a failed write as unreferenced, which frees them sooner than a sweep would.
    fn drop(&mut self) {
        if self.unregistered.is_empty() {
            return;
        }
        let (engine, mut placed) = (self.engine.clone(), std::mem::take(&mut self.unregistered));
        self.engine.follow_up(async move {
            for placed in &mut placed {
                placed.finish().await;
            }
            if let Err(error) = engine.0.catalog.register_blocks(as_of_now(&mut placed), engine.now()).await {
                tracing::debug!(%error, "the blocks of a failed write are left to the sweeper");
            }
        });
    }
}

/// The blocks with the copies that have landed so far.
fn as_of_now(placed: &mut [Placed]) -> Vec<Block> {
    placed.iter_mut().for_each(Placed::catch_up);
    placed.iter().map(|placed| placed.block.clone()).collect()
}

/// Records the slower copies of blocks that the catalog now knows, and hands over to repair what did not land.
fn record_stragglers(engine: &Engine, placed: Vec<Placed>) {
    for mut placed in placed.into_iter().filter(|placed| !placed.is_complete()) {
        let catalog = engine.0.catalog.clone();
        engine.follow_up(async move {
            let landed = placed.finish().await;
            if let Err(error) = catalog.settle_replicas(placed.block.id, landed).await {
                tracing::debug!(%error, "a late copy is left for repair to find");
            }
        });
    }
}
