//! Running totals, where many operations share a transaction.

use anabranch_catalog::{BucketSettings, Error, NewContent, NewObject, Usage, VersionId};
use futures::future::join_all;

use super::{fixture, new};

#[tokio::test]
async fn writes_that_share_a_transaction_meet_the_quota_exactly() {
    let it = fixture(BucketSettings { quota_bytes: Some(250), ..BucketSettings::default() }).await;
    let free = it.catalog.create_bucket("free".into(), "owner".into(), Default::default()).await.unwrap().id;
    // A check of the quota stores what earlier writes have added, and its refusal undoes that again.
    let puts = (0..120).map(async |number| {
        let (new, content) = (new(&number.to_string(), 10), NewContent::Inline(vec![0; 10].into()));
        match number % 3 {
            0 => it.put(new).await,
            1 => it.catalog.put_object(free, new, content).await,
            _ => it.put(NewObject { reserved: Some(VersionId::Id(1)), ..new }).await,
        }
    });
    let outcomes = join_all(puts).await;
    let count = |error| outcomes.iter().filter(|outcome| outcome.as_ref().err() == error).count();
    assert_eq!([None, Some(&Error::QuotaExceeded), Some(&Error::Overtaken)].map(count), [65, 15, 40]);
    let usage = it.catalog.bucket_usage().await.unwrap();
    assert_eq!(usage[&it.bucket], Usage { bytes: 250, items: 25 });
    assert_eq!(usage[&free], Usage { bytes: 400, items: 40 });
}
