//! The commit log: each commit of a SQLite catalog is stored on nodes before it counts.
//!
//! `placement::log` makes the decisions. `restore` replays the log.

pub mod audience;
pub mod introduce;
pub mod keep;
pub mod protection;
pub mod read;
pub mod ship;
pub mod vet;
