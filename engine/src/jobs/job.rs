//! The one shape of a job, which gives each its status, pacing, pausing and shutdown.

use std::time::Duration;

use anabranch_catalog::Catalog;
use async_trait::async_trait;

use crate::{Engine, Result};

#[async_trait]
pub trait Job: Send + 'static {
    fn about(&self) -> About;

    /// Does a bounded piece of work. It may be dropped at any await. Where the job runs on one gateway only,
    /// `catalog` refuses writes once that is another.
    async fn step(&mut self, engine: &Engine, catalog: &Catalog) -> Result<Step>;

    /// What has failed in its work, though its steps succeed.
    fn trouble(&self) -> Option<String> {
        None
    }
}

#[derive(Clone, Copy)]
pub struct About {
    pub name: &'static str,
    pub description: &'static str,
    pub scope: Scope,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    /// On every gateway, and never paused: serving depends on it.
    Vital,
    EveryGateway,
    OneGateway,
}

pub struct Step {
    pub wait: Duration,
    pub doing: Option<String>,
}

impl Step {
    pub fn idle(wait: Duration) -> Self {
        Self { wait, doing: None }
    }

    /// Rests for a multiple of the time worked: a far larger one while clients are active.
    pub fn paced(engine: &Engine, worked: Duration, doing: String) -> Self {
        Self { wait: if engine.is_busy() { worked * 3 } else { Duration::ZERO }, doing: Some(doing) }
    }
}
