//! Typed settings from TOML, flags and environment.

mod specs;

pub use specs::{AccountSpec, MasterKey, NodeSpec, ProfileSpec, STANDARD_TIER, Secret, Tuning};
