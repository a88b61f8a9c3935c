//! Buckets.

use std::collections::HashMap;
use std::sync::Arc;

use super::uploads;
use crate::catalog::Effect;
use crate::drivers::sql::values;
use crate::rows::namespace::buckets::{insert, named, read, set_settings, settings};
use crate::rows::namespace::imported;
use crate::rows::outbox::{targets, walks};
use crate::rows::totals::Total;
use crate::{Bucket, BucketId, BucketSettings, Catalog, Error, Result, Usage};

impl Catalog {
    /// Never stale, and cached where that allows.
    pub async fn bucket(&self, name: &str) -> Result<Option<Arc<Bucket>>> {
        let load = async {
            let name = name.to_owned();
            self.read(move |tx| named(tx, &name)).await
        };
        self.shared.buckets.get(name, load).await
    }

    /// All buckets, or those of one account, in name order.
    pub async fn buckets(&self, owner: Option<String>) -> Result<Vec<Bucket>> {
        let all = "SELECT id, name, owner, created, settings FROM buckets WHERE owner = COALESCE(?1, owner)";
        let mut buckets = self.read(move |tx| tx.all(all, values![owner], read)).await?;
        buckets.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(buckets)
    }

    pub async fn bucket_usage(&self) -> Result<HashMap<BucketId, Usage>> {
        self.read(|tx| Total::Bucket.all(tx)).await
    }

    pub async fn create_bucket(
        &self,
        name: String,
        owner: String,
        settings: BucketSettings,
    ) -> Result<Bucket> {
        self.write(Effect::Settings, move |tx| {
            if let Some(Bucket { owner, .. }) = named(tx, &name)? {
                return Err(Error::BucketExists { owner });
            }
            let (id, created) = (tx.next_id()?, tx.now);
            let bucket =
                Bucket { id, name: name.clone(), owner: owner.clone(), created, settings: settings.clone() };
            insert(tx, &bucket).map(|()| bucket)
        })
        .await
    }

    /// Changes a bucket's settings atomically. If `update` declines with an error of the caller's
    /// own, nothing changes.
    pub async fn update_bucket<E: Send + 'static>(
        &self,
        id: BucketId,
        update: impl Fn(&mut BucketSettings) -> Result<(), E> + Send + 'static,
    ) -> Result<Result<(), E>> {
        self.write(Effect::Settings, move |tx| {
            let mut settings = settings(tx, id)?;
            let before = settings.replication.clone();
            let outcome = update(&mut settings);
            if outcome.is_ok() {
                let site = settings
                    .replication
                    .as_ref()
                    .map(|rules| targets::named(tx, rules.site()))
                    .transpose()?;
                walks::follow_rules(
                    tx,
                    id,
                    before.as_ref(),
                    settings.replication.as_mut(),
                    site.flatten().as_ref(),
                )?;
                set_settings(tx, id, &settings)?;
            }
            Ok(outcome)
        })
        .await
    }

    /// Deletes a bucket that holds no version, and aborts its open uploads.
    pub async fn delete_bucket(&self, id: BucketId) -> Result<()> {
        self.write(Effect::Settings, move |tx| {
            settings(tx, id)?;
            if tx.exists("SELECT 1 FROM versions WHERE bucket = ?1 LIMIT 1", values![id])? {
                return Err(Error::BucketNotEmpty);
            }
            let open = "SELECT key, id FROM uploads WHERE bucket = ?1";
            for (key, upload) in tx.all(open, values![id], |row| Ok((row.key()?, row.take()?)))? {
                uploads::abort(tx, id, &key, upload)?;
            }
            imported::bucket_deleted(tx, id)?;
            walks::remove_all(tx, id)?;
            [Total::Bucket, Total::Delivered].into_iter().try_for_each(|total| total.clear(tx, id))?;
            tx.execute("DELETE FROM buckets WHERE id = ?1", values![id]).map(drop)
        })
        .await
    }
}
