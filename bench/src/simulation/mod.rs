//! Experiments in virtual time that drive the production `placement` code.

pub mod backtest;
pub mod sites;
