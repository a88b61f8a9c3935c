//! What a write is for, and how it is to be stored.

use crate::Key;

#[derive(Debug, Clone, Default)]
pub struct WriteOptions {
    /// As far as it is known. It guides the sizes of blocks, and is not enforced.
    pub size: Option<u64>,
    /// Set for a part of a multipart upload, which is never stored inline.
    pub part_number: Option<u32>,
    /// `None` for the standard tier.
    pub tier: Option<String>,
    /// The data key, for an encrypted object.
    pub key: Option<Key>,
    /// The SLA profile.
    pub profile: Option<String>,
}

/// On whose behalf a write is made.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin {
    Client,
    /// Yields to clients.
    Background,
    /// Yields to clients, but may use the space that is kept from them.
    Snapshot,
    /// The same, but it goes to no bucket, and so may get fewer copies.
    NearSnapshot,
}

impl Origin {
    pub(super) fn is_snapshot(self) -> bool {
        matches!(self, Self::Snapshot | Self::NearSnapshot)
    }
}
