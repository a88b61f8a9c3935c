//! The clock, and how far it is believed.

pub mod belief;
pub mod clock;
