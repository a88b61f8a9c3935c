//! The content of a version or a part: its own bytes, or ranges of blocks.

use std::ops::Range;

use bytes::Bytes;

use super::blocks::Block;
use crate::BlockId;

/// A range of a block.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Extent {
    pub block: BlockId,
    pub skip: u64,
    pub length: u64,
}

/// Bytes that are about to be published.
#[derive(Debug, Clone, PartialEq)]
pub enum NewContent {
    /// As stored, so sealed if the object is encrypted.
    Inline(Bytes),
    /// A block that is not among the `fresh` ones must be in the catalog already.
    Extents { extents: Vec<Extent>, fresh: Vec<Block> },
}

/// A range of stored bytes, with all that it takes to read them.
#[derive(Debug, Clone, PartialEq)]
pub enum Content {
    /// The whole of what is stored, and the range of the object that was asked for.
    Inline { stored: Bytes, range: Range<u64> },
    /// Cut to the range that was asked for.
    Extents(Vec<(Extent, Block)>),
}

impl NewContent {
    pub(crate) fn extents(&self) -> usize {
        if let Self::Extents { extents, .. } = self { extents.len() } else { 0 }
    }

    pub(crate) fn is_inline(&self) -> bool {
        matches!(self, Self::Inline(_))
    }
}
