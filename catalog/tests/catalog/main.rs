//! The catalog's conformance suite, which runs on both databases.

#![allow(clippy::unwrap_used)]

mod ageing;
mod database;
mod huge;
mod listing;
mod migrations;
mod outbox;
mod storage;
mod totals;
mod versions;

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use anabranch_catalog::{
    BucketId, BucketSettings, Catalog, Clock, Deleted, Deletion, ListQuery, NewContent, NewObject, Object,
    Options, Result, Timestamp, VersionId,
};

const DAY: i64 = 24 * 60 * 60 * 1000;

/// A bucket in a catalog of its own, whose clock stands at noon until it is moved.
struct Fixture {
    catalog: Catalog,
    bucket: BucketId,
    now: Arc<AtomicI64>,
    /// How far the wall clock has been set ahead of the time that has passed.
    clock_error: Arc<AtomicI64>,
    _directory: tempfile::TempDir,
}

async fn fixture(settings: BucketSettings) -> Fixture {
    let (directory, now) = (tempfile::tempdir().unwrap(), Arc::new(AtomicI64::new(20_000 * DAY + DAY / 2)));
    let clock_error = Arc::new(AtomicI64::new(0));
    let (time, error, uptime) = (now.clone(), clock_error.clone(), now.clone());
    let options = Options {
        clock: Clock::new(move || Timestamp(time.load(Ordering::Relaxed) + error.load(Ordering::Relaxed)))
            .with_uptime(move || Timestamp(uptime.load(Ordering::Relaxed)).since_epoch()),
        grace: Duration::from_secs(60),
    };
    let catalog = database::open(database::fresh_postgres().await, directory.path().join("catalog"), options)
        .await
        .unwrap();
    let bucket = catalog.create_bucket("bucket".into(), "owner".into(), settings).await.unwrap().id;
    Fixture { catalog, bucket, now, clock_error, _directory: directory }
}

fn new(key: &str, size: u64) -> NewObject {
    NewObject {
        key: key.into(),
        size,
        etag: format!("etag-{size}"),
        tier: "STANDARD".into(),
        ..NewObject::default()
    }
}

impl Fixture {
    fn advance(&self, milliseconds: i64) {
        self.now.fetch_add(milliseconds, Ordering::Relaxed);
    }

    fn set_clock_error(&self, milliseconds: i64) {
        self.clock_error.store(milliseconds, Ordering::Relaxed);
    }

    async fn put(&self, new: NewObject) -> Result<Object> {
        let content = NewContent::Inline(vec![0; new.size as usize].into());
        self.catalog.put_object(self.bucket, new, content).await
    }

    async fn delete(&self, key: &str, version: Option<VersionId>) -> Result<Deleted> {
        let deletion = Deletion { key: key.into(), version, ..Deletion::default() };
        self.catalog.delete_objects(self.bucket, vec![deletion]).await?.remove(0)
    }

    /// Every version and delete marker, in the order of a listing.
    async fn versions(&self) -> Vec<Object> {
        let query = ListQuery { limit: 1000, ..ListQuery::default() };
        self.catalog.list_versions(self.bucket, query, None).await.unwrap().entries
    }
}
