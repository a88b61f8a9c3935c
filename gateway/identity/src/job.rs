//! The background job that fetches the providers' keys, so that a withdrawn one stops counting.

use std::sync::Arc;
use std::time::Duration;

use anabranch_catalog::Catalog;
use anabranch_engine::{About, Engine, Job, Result, Scope, Step};
use async_trait::async_trait;
use futures::future::join_all;

use crate::provider::Providers;

const POLL: Duration = Duration::from_secs(10);
const FRESH_SECONDS: f64 = 300.0;

pub struct KeyKeeper(pub Arc<Providers>);

#[async_trait]
impl Job for KeyKeeper {
    fn about(&self) -> About {
        About {
            name: "providers",
            description: "Fetches the keys of OpenID Connect providers",
            scope: Scope::Vital,
        }
    }

    async fn step(&mut self, _: &Engine, _: &Catalog) -> Result<Step> {
        let due = self.0.all().iter().filter(|provider| {
            let report = provider.report();
            report.error.is_some() || report.keys_age_seconds.is_none_or(|age| age > FRESH_SECONDS)
        });
        join_all(due.map(|provider| provider.refresh()).collect::<Vec<_>>()).await;
        Ok(Step::idle(POLL))
    }

    fn trouble(&self) -> Option<String> {
        let mut reports = self.0.all().iter().map(|provider| provider.report());
        reports.find_map(|report| Some(format!("provider {}: {}", report.name, report.error?)))
    }
}
