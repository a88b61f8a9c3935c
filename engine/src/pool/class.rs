//! The priority of a transfer.

/// Whose transfer it is, and so what it yields to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Class {
    pub priority: i64,
    /// An index into the configured profiles; `None` for the default one.
    pub(crate) profile: Option<usize>,
}

impl Class {
    /// Repair, scrub and rebalancing.
    pub const BACKGROUND: Self = Self { priority: i64::MIN, profile: None };
    pub const DEFAULT: Self = Self { priority: 0, profile: None };
}
