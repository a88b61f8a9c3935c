//! Maps a read's extents to the scheduler's spans of whole frames, and its replicas to sources.

use std::ops::Range;
use std::sync::Arc;

use anabranch_catalog::{Block, Extent, NodeId, Replica, ReplicaState};
use anabranch_nodes::block::{FRAME, Shape};
use anabranch_placement::schedule::{Holder, Span};
use bytes::{Buf, Bytes};

use crate::key::BlockKey;
use crate::pool::member::Member;
use crate::pool::view::View;
use crate::{Key, Result};

// The schedule cuts pieces at frames, but does not depend on the block format.
const _: () = assert!(anabranch_placement::FRAME_BYTES == FRAME);

/// Span `n` is the frames that extent `n` touches.
pub(crate) struct Layout {
    pub extents: Vec<(Extent, Block)>,
    /// The nodes that hold any of it, by source index.
    pub members: Vec<Arc<Member>>,
    key: Option<Key>,
    block_key: Option<(usize, BlockKey)>,
}

impl Layout {
    pub fn new(extents: Vec<(Extent, Block)>, key: Option<Key>) -> Self {
        Self { extents, members: Vec::new(), key, block_key: None }
    }

    pub fn spans(&mut self, view: &View) -> Vec<Span> {
        let spans = 0..self.extents.len();
        let span = |span| {
            let (frames, length) = (self.frames(span), self.shape(span).length);
            Span {
                length: (frames.end * FRAME).min(length) - frames.start * FRAME,
                holders: self.holders(span, view),
            }
        };
        spans.map(span).collect()
    }

    pub fn holders(&mut self, span: usize, view: &View) -> Vec<Holder> {
        let mut holders: Vec<Holder> = Vec::new();
        for Replica { node, state, .. } in &self.extents[span].1.replicas {
            let Some(member) = view.members.get(node) else { continue };
            let source = self.members.iter().position(|known| known.id == *node).unwrap_or_else(|| {
                self.members.push(member.clone());
                self.members.len() - 1
            });
            let doubtful = *state != ReplicaState::Present;
            match holders.iter_mut().find(|holder| holder.source == source) {
                Some(holder) => holder.doubtful &= doubtful,
                None => holders.push(Holder { source, doubtful }),
            }
        }
        holders
    }

    /// The most promising of a node's replicas of a span's block.
    pub fn replica(&self, span: usize, node: NodeId) -> Option<Replica> {
        let held = self.extents[span].1.replicas.iter().filter(|replica| replica.node == node);
        held.max_by_key(|replica| {
            [ReplicaState::Present, ReplicaState::Retired, ReplicaState::Damaged]
                .map(|state| replica.state == state)
        })
        .copied()
    }

    pub fn shape(&self, span: usize) -> Shape {
        let Block { length, encrypted, .. } = self.extents[span].1;
        Shape { length, encrypted }
    }

    /// The frames of a span's block that hold a range of the span.
    pub fn frames_of(&self, span: usize, range: &Range<u64>) -> Range<u64> {
        let first = self.frames(span).start;
        first + range.start / FRAME..first + range.end.div_ceil(FRAME)
    }

    /// Decrypts a verified frame if there is a key, and cuts it to the span's extent.
    pub fn open(&mut self, span: usize, frame: u64, mut payload: Vec<Bytes>) -> Result<Vec<Bytes>> {
        let extent = self.extents[span].0;
        if let Some(key) = &self.key {
            let cached = self.block_key.take().filter(|(cached, _)| *cached == span);
            let (_, key) =
                self.block_key.insert(cached.unwrap_or_else(|| (span, key.for_block(extent.block))));
            payload = vec![key.open(frame, payload.concat())?.into()];
        }
        let start = frame * FRAME;
        let mut skip = extent.skip.saturating_sub(start) as usize;
        let mut keep = (extent.skip + extent.length - start).min(FRAME) as usize - skip;
        payload.retain_mut(|bytes| {
            let skipped = skip.min(bytes.len());
            bytes.advance(skipped);
            bytes.truncate(keep);
            (skip, keep) = (skip - skipped, keep - bytes.len());
            !bytes.is_empty()
        });
        Ok(payload)
    }

    fn frames(&self, span: usize) -> Range<u64> {
        let Extent { skip, length, .. } = self.extents[span].0;
        skip / FRAME..(skip + length).div_ceil(FRAME)
    }
}
