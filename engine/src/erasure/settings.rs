//! Whether blocks are coded, and when.

use std::time::Duration;

use anabranch_config::{Erasure, LONGEST_CODE_AFTER};
use serde_json::json;

use crate::pool::view::View;
use crate::{Engine, Error, Result};

const CODE_AFTER: Duration = Duration::from_hours(24);
/// In a tier that is fuller than this, blocks are coded after no more than the time below.
const TIGHT: f64 = 0.7;
const CODE_AFTER_WHEN_TIGHT: Duration = Duration::from_mins(5);

impl Engine {
    /// What is `None` stays as it is.
    pub async fn set_erasure(&self, mode: Option<Erasure>, code_after: Option<Duration>) -> Result<()> {
        if code_after.is_some_and(|after| after.is_zero() || after > LONGEST_CODE_AFTER) {
            return Err(Error::Refused("code_after must be more than zero, and at most 3650 days".into()));
        }
        let (before, is_on) = (self.refresh().await?, mode.map(|mode| mode == Erasure::Auto));
        let cluster = &before.cluster;
        if is_on.is_none_or(|it| it == cluster.erasure)
            && code_after.is_none_or(|it| it == before.code_after())
        {
            return Ok(());
        }
        self.change_cluster(move |cluster| {
            (cluster.erasure, cluster.code_after) =
                (is_on.unwrap_or(cluster.erasure), code_after.or(cluster.code_after));
        })
        .await?;
        let view = self.0.pool.view();
        let summary = match view.cluster.erasure {
            true => {
                format!("Blocks are coded once unread for {}", humantime::format_duration(view.code_after()))
            }
            false => "Erasure coding is off".into(),
        };
        self.decided("operator", summary, json!({ "was_on": cluster.erasure }));
        Ok(())
    }
}

impl View {
    pub fn code_after(&self) -> Duration {
        self.cluster.code_after.unwrap_or(CODE_AFTER)
    }

    pub fn is_tight(&self, tier: &str) -> bool {
        let (free, empty) = self.room(tier);
        (free as f64) < (1.0 - TIGHT) * empty as f64
    }

    /// How long a block of a tier must have gone unread, as full as that is now.
    pub fn cooling(&self, tier: &str) -> Duration {
        if self.is_tight(tier) { self.code_after().min(CODE_AFTER_WHEN_TIGHT) } else { self.code_after() }
    }
}
