//! Live estimates for each node, and the Prometheus registry.

mod meter;
mod registry;

pub use meter::{Estimate, Meter, Ticket, Totals};
pub use registry::{Kind, Metrics, Sample, Served};
