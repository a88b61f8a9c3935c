//! Operations on what clients see: buckets, objects and uploads.

pub mod ageing;
pub mod buckets;
mod joining;
pub mod lifecycle;
pub mod listing;
pub mod objects;
pub mod uploads;
pub mod wrapped;
