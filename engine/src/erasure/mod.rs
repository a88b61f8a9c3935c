//! Erasure coding: reading through stripes, and making, mending and thinning them.
//!
//! A coded block has one replica that its stripe counts on, its *home*. Any others are spares.

pub mod columns;
pub mod mend;
pub mod regroup;
pub mod runs;
pub mod salvage;
pub mod settings;
pub mod standing;
