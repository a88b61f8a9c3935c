//! Maps a read's extents to the scheduler's spans of whole frames, and its replicas to sources.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use anabranch_catalog::{Block, Extent, NodeId, Replica, ReplicaState, StripeId};
use anabranch_nodes::block::{FRAME, Shape};
use anabranch_placement::schedule::{Holder, Span};
use bytes::{Buf, Bytes};

use crate::key::BlockKey;
use crate::pool::member::Member;
use crate::pool::view::View;
use crate::{Key, Result};

// The schedule cuts pieces at frames, but does not depend on the block format.
const _: () = assert!(anabranch_placement::FRAME_BYTES == FRAME);

/// The first two sources are no nodes. One rebuilds a coded block from the rest of its stripe. The other gives all the
/// blocks of a stripe that lacks some, so that those which are needed for rebuilding are fetched only once.
pub(crate) const REBUILT: usize = 0;
pub(crate) const THROUGH_STRIPE: usize = 1;
const FIRST_NODE: usize = 2;

/// Span `n` is the frames that extent `n` touches.
pub(crate) struct Layout {
    pub extents: Vec<(Extent, Block)>,
    /// The nodes that hold any of it, in the order of their source indexes.
    pub members: Vec<Arc<Member>>,
    /// Whether any of it is coded.
    pub is_coded: bool,
    /// The stripes that are read through.
    lacking: BTreeSet<StripeId>,
    key: Option<Key>,
    block_key: Option<(usize, BlockKey)>,
}

impl Layout {
    pub fn new(extents: Vec<(Extent, Block)>, key: Option<Key>) -> Self {
        Self { extents, members: Vec::new(), is_coded: false, lacking: BTreeSet::new(), key, block_key: None }
    }

    pub fn member(&self, source: usize) -> Option<&Arc<Member>> {
        self.members.get(source.checked_sub(FIRST_NODE)?)
    }

    pub fn spans(&mut self, view: &View) -> Vec<Span> {
        let is_at_hand = |replica: &Replica| {
            replica.state == ReplicaState::Present
                && view.members.get(&replica.node).is_some_and(|it| it.is_sound())
        };
        let mut stripes = BTreeMap::<_, (usize, bool)>::new();
        for (_, block) in &self.extents {
            if let Some((blocks, lacks)) = block.stripe().map(|stripe| stripes.entry(stripe).or_default()) {
                (*blocks, *lacks) = (*blocks + 1, *lacks || !block.replicas.iter().any(is_at_hand));
            }
        }
        self.lacking = stripes
            .into_iter()
            .filter(|(_, (blocks, lacks))| *blocks > 1 && *lacks)
            .map(|(id, _)| id)
            .collect();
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
        let stripe = self.extents[span].1.stripe();
        let is_read_through = stripe.is_some_and(|stripe| self.lacking.contains(&stripe));
        let source = if is_read_through { THROUGH_STRIPE } else { REBUILT };
        let coded = stripe.map(|_| Holder { source, doubtful: false, standby: !is_read_through });
        let mut holders: Vec<Holder> = coded.into_iter().collect();
        self.is_coded |= stripe.is_some();
        for Replica { node, state, .. } in &self.extents[span].1.replicas {
            let Some(member) = view.members.get(node) else { continue };
            let source = FIRST_NODE
                + self.members.iter().position(|known| known.id == *node).unwrap_or_else(|| {
                    self.members.push(member.clone());
                    self.members.len() - 1
                });
            let doubtful = *state != ReplicaState::Present;
            match holders.iter_mut().find(|holder| holder.source == source) {
                Some(holder) => holder.doubtful &= doubtful,
                None => holders.push(Holder { source, doubtful, standby: is_read_through }),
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
