//! Clients, who check every answer against what they were told before.

use std::time::Duration;

use anabranch_catalog::{Error as CatalogError, Found, Selection};
use anabranch_engine::{Error, ReadOptions, Result, Staged};
use futures::TryStreamExt;
use rand::RngExt;
use rand_pcg::Pcg64Mcg;
use tokio::time::sleep;

use super::history::Value;
use super::{Gateway, KEYS, Run};
use crate::rig::{GRACE, MIB, PAST_THE_HORIZON, data};

impl Run {
    pub async fn client(&self, mut rng: Pcg64Mcg) {
        while self.is_on() {
            // Some clients have not heard of the last restore.
            let all = self.all();
            let at = &*all[all.len() - 1 - usize::from(all.len() > 1 && rng.random_bool(0.2))];
            let [key, other] = [(); 2].map(|()| rng.random_range(0..KEYS).to_string());
            // A failure is allowed while nodes fail. A wrong answer never is.
            let _ = match rng.random_range(0..20) {
                0..7 => {
                    let most = [5000, 300_000, 300_000, 5 * MIB / 2][rng.random_range(0..4)];
                    self.write(at, &key, rng.random_range(0..most), Duration::ZERO).await
                }
                7..12 => self.read(at, &key, None, Duration::ZERO).await,
                12..15 => {
                    self.read(
                        at,
                        &key,
                        Some((rng.random_range(0..100_000), rng.random_range(0..MIB as u64))),
                        Duration::ZERO,
                    )
                    .await
                }
                15 => self.read(at, &key, None, 2 * GRACE).await,
                16..18 => self.copy(at, &other, &key).await,
                _ => self.change(at, &key, None, at.rig.delete(&key)).await,
            };
            sleep(Duration::from_millis(rng.random_range(0..2000))).await;
        }
    }

    /// Stores its blocks, and then takes so long to commit that the sweeper may have been at them.
    pub async fn dawdler(&self, mut rng: Pcg64Mcg) {
        let _ = self
            .write(
                &self.current(),
                "late",
                100_000,
                PAST_THE_HORIZON + Duration::from_secs(rng.random_range(0..10)),
            )
            .await;
    }

    pub async fn write(&self, at: &Gateway, key: &str, size: usize, pause: Duration) -> Result<()> {
        let value = self.values.replace(self.values.get() + 1);
        let staged = at.rig.stage(&data(value, size)).await?;
        sleep(pause).await;
        self.change(at, key, Some(value), at.rig.publish(key, &value.to_string(), staged)).await
    }

    async fn copy(&self, at: &Gateway, from: &str, to: &str) -> Result<()> {
        let Some((value, found)) = self.find(at, from, Selection::All).await? else { return Ok(()) };
        self.change(
            at,
            to,
            Some(value),
            at.rig.publish(to, &found.object.etag, Staged::shared(&found.content.unwrap())),
        )
        .await
    }

    pub async fn change(
        &self,
        at: &Gateway,
        key: &str,
        value: Value,
        change: impl Future<Output = Result<()>>,
    ) -> Result<()> {
        let invoked = at.history.borrow_mut().invoke(key, value);
        let outcome = change.await;
        let is_unknown = matches!(outcome, Err(Error::Catalog(CatalogError::Unavailable(_))));
        at.history.borrow_mut().conclude(key, invoked, (!is_unknown).then_some(outcome.is_ok()));
        at.had.borrow_mut().extend(value);
        outcome.inspect(|()| self.count("writes acknowledged"))
    }

    async fn find(&self, at: &Gateway, key: &str, selection: Selection) -> Result<Option<(u64, Found)>> {
        let started = at.history.borrow_mut().now();
        let found = match at.rig.find(key, selection).await {
            Err(Error::Catalog(CatalogError::NoSuchKey)) => None,
            Err(Error::Catalog(CatalogError::Corrupt(reason))) => panic!("{reason}"),
            found => found.map(|found| Some((found.object.etag.parse().unwrap(), found)))?,
        };
        at.history.borrow_mut().follow_rebuilds(at.rebuilds());
        at.history.borrow_mut().check(key, found.as_ref().map(|(value, _)| *value), started);
        Ok(found)
    }

    /// Checks each byte as it comes, so that one from a read that fails later counts too.
    pub async fn read(
        &self,
        at: &Gateway,
        key: &str,
        range: Option<(u64, u64)>,
        pause: Duration,
    ) -> Result<()> {
        let selection = range
            .map_or(Selection::All, |(first, more)| Selection::Range { first, last: Some(first + more) });
        let Some((value, Found { object, range: Some(range), content: Some(content), .. })) =
            self.find(at, key, selection).await?
        else {
            return Ok(());
        };
        let mut expected = data(value, object.size as usize).slice(range.start as usize..range.end as usize);
        let mut reading = at.rig.engine().read(content, ReadOptions::default()).await?;
        sleep(pause).await;
        while let Some(bytes) = reading.try_next().await? {
            assert!(expected.split_to(bytes.len()) == bytes, "{key} gave wrong bytes");
        }
        assert!(expected.is_empty(), "{key} was cut short without an error");
        self.count("objects read");
        Ok(())
    }
}
