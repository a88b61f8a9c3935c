//! Every decision, as plain functions and state machines.
//!
//! Nothing here does I/O, reads a clock or draws ambient randomness, so the server and the simulator drive
//! the same code. Rates are bytes a second.

mod concurrency;
mod deal;
mod forecast;
pub mod goodness;
mod interval;
pub mod log;
pub mod markov;
mod pace;
mod popularity;
mod proportion;
pub mod rebalance;
pub mod schedule;
mod size;
pub mod sla;
pub mod stripe;

pub use concurrency::{Concurrency, DocDecision, FetchOutcome};
pub use deal::{Candidate, Deal, usable_bytes};
pub use forecast::Forecaster;
pub use goodness::{Goodness, NodeOutlook, Orderings, Weights};
pub use interval::{Interval, IntervalDecision, IntervalPolicy, Slowness};
pub use pace::Pace;
pub use popularity::{Heat, Popularity};
pub use size::{BlockSize, FRAME_BYTES, LEAST_BLOCK, SizeBound, Target, block_size, least_piece, least_run};

/// A node's id in the catalog.
pub type NodeId = i64;
