//! Replicates one bucket to a `site`.
//!
//! For each queued version, `order` decides what is sent first, `upload` sends the bytes, and `copy` holds a copy that
//! exists against its original. `feed` queues what no change has: old versions, failures, and what a comparison finds.

pub mod copy;
pub mod feed;
pub mod order;
pub mod site;
pub mod upload;

use std::sync::Arc;

use anabranch_catalog::{Source, Target};
use anabranch_engine::{Error, Result};

use self::site::Site;
use super::pump;
use super::shift::Shift;
use crate::client::pace::Pace;

/// Returns when the shift is over.
pub async fn run(shift: &Arc<Shift>, target: &Target, source: &Source, pace: Arc<Pace>) -> Result<()> {
    source.rules.site_among(Some(target), &source.owner).map_err(Error::Refused)?;
    let site = Arc::new(Site::new(shift, target, source, pace).await?);
    tokio::select! {
        outcome = pump::run(shift, site.clone()) => outcome,
        Err(error) = feed::run(&site, target.backlog_limit) => Err(error),
    }
}
