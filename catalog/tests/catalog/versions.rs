//! What a write or a delete checks as it commits: conditions, quotas and locks.

use std::time::Duration;

use anabranch_catalog::{
    BucketSettings, Condition, DefaultRetention, Deletion, Error, EtagMatch, NewContent, NewObject, Object,
    Part, Period, RetentionMode, Selection, VersionId, Versioning,
};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::{DAY, Fixture, fixture, new};

async fn put_part(fixture: &Fixture, upload: i64, number: u32, size: u64) -> Result<Part, Error> {
    let (part, content) =
        (Part { number, size, ..Part::default() }, NewContent::Extents { extents: vec![], fresh: vec![] });
    fixture.catalog.put_part(fixture.bucket, "k".into(), upload, part, content).await
}

#[tokio::test]
async fn one_of_many_conditional_writers_wins() {
    let fixture = fixture(BucketSettings::default()).await;
    let absent = Condition { if_none_match: Some(EtagMatch::Any), ..Condition::default() };
    let unchanged = Condition { if_match: Some(EtagMatch::Tag("etag-0".into())), ..Condition::default() };
    for condition in [absent, unchanged] {
        let writes =
            (1..=16).map(|size| fixture.put(NewObject { condition: condition.clone(), ..new("k", size) }));
        let (won, lost): (Vec<_>, Vec<_>) =
            futures::future::join_all(writes).await.into_iter().partition(Result::is_ok);
        assert_eq!(lost, vec![Err(Error::PreconditionFailed); 15]);
        assert_eq!(fixture.versions().await, [won[0].clone().unwrap()]);
        fixture.put(new("k", 0)).await.unwrap();
    }
}

#[tokio::test]
async fn writes_that_share_a_transaction_see_what_the_others_did_to_their_key() {
    let all = [Versioning::Never, Versioning::Enabled, Versioning::Suspended];
    for (seed, versioning) in (0..).zip(all) {
        let fixture = fixture(BucketSettings { versioning, ..BucketSettings::default() }).await;
        let (mut rng, mut versions) = (Pcg64Mcg::seed_from_u64(seed), Vec::<Object>::new());
        for _ in 0..10 {
            let plan =
                (0..20).map(|_| (rng.random_range(0..4), rng.random_range(0..3), rng.random_range(0..8)));
            let writes =
                plan.map(async |(kind, key, index): (u8, u8, usize)| match (kind, versions.get(index)) {
                    (0, Some(old)) => drop(fixture.delete(&old.key, Some(old.version)).await.unwrap()),
                    (1, _) => drop(fixture.delete(&key.to_string(), None).await.unwrap()),
                    _ => drop(fixture.put(new(&key.to_string(), 1 + index as u64)).await.unwrap()),
                });
            futures::future::join_all(writes).await;
            versions = fixture.versions().await;
            for history in versions.chunk_by(|one, other| one.key == other.key) {
                let latest: Vec<_> = history.iter().filter(|it| it.superseded.is_none()).collect();
                assert_eq!(latest, [&history[0]]);
                assert!(history.iter().filter(|it| it.version == VersionId::Null).count() <= 1);
            }
            let usage = fixture.catalog.bucket_usage().await.unwrap().remove(&fixture.bucket);
            assert_eq!(usage.unwrap_or_default().bytes, versions.iter().map(|it| it.size).sum::<u64>());
        }
    }
}

#[tokio::test]
async fn a_version_is_not_dated_before_the_last_unless_that_had_a_wrong_clock() {
    let fixture = fixture(BucketSettings::default()).await;
    let first = fixture.put(new("key", 1)).await.unwrap().modified;
    fixture.set_clock_error(-3_000);
    assert_eq!(fixture.put(new("key", 2)).await.unwrap().modified, first);
    fixture.set_clock_error(DAY);
    fixture.put(new("key", 3)).await.unwrap();
    fixture.set_clock_error(0);
    assert_eq!(fixture.put(new("key", 4)).await.unwrap().modified, first);
}

#[tokio::test]
async fn a_quota_stops_growth_and_nothing_else() {
    let fixture = fixture(BucketSettings {
        quota_bytes: Some(10),
        quota_objects: Some(2),
        ..BucketSettings::default()
    })
    .await;
    fixture.put(new("a", 4)).await.unwrap();
    fixture.put(new("b", 4)).await.unwrap();
    assert_eq!(fixture.put(new("c", 0)).await, Err(Error::QuotaExceeded));
    assert_eq!(fixture.put(new("a", 7)).await, Err(Error::QuotaExceeded));
    let kept = fixture.catalog.object(fixture.bucket, "a".into(), None, Selection::All, true).await.unwrap();
    assert_eq!(kept.object.size, 4);
    fixture.put(new("a", 6)).await.unwrap();
    fixture.delete("b", None).await.unwrap();

    let upload = fixture.catalog.create_upload(fixture.bucket, new("k", 0)).await.unwrap();
    put_part(&fixture, upload, 1, 4).await.unwrap();
    assert_eq!(put_part(&fixture, upload, 2, 1).await, Err(Error::QuotaExceeded));
    fixture.catalog.abort_upload(fixture.bucket, "k".into(), upload).await.unwrap();
    fixture.put(new("b", 4)).await.unwrap();
}

#[tokio::test]
async fn a_part_replaced_during_a_completion_fails_it() {
    let fixture = fixture(BucketSettings::default()).await;
    let upload = fixture.catalog.create_upload(fixture.bucket, new("k", 0)).await.unwrap();
    let (stale, fresh) =
        (put_part(&fixture, upload, 1, 3).await.unwrap(), put_part(&fixture, upload, 1, 3).await.unwrap());
    let complete = |part| {
        fixture.catalog.complete_upload(
            fixture.bucket,
            upload,
            NewObject { parts: vec![part], ..new("k", 3) },
        )
    };
    assert_eq!(complete(stale).await, Err(Error::InvalidPart));
    let object = complete(fresh.clone()).await.unwrap();
    assert_eq!(complete(fresh).await.as_ref(), Ok(&object));
    assert_eq!(fixture.versions().await, [object]);
}

#[tokio::test]
async fn a_retention_holds_until_its_date() {
    let default_retention =
        Some(DefaultRetention { mode: RetentionMode::Compliance, period: Period::Days(2) });
    let fixture = fixture(BucketSettings {
        versioning: Versioning::Enabled,
        default_retention,
        ..BucketSettings::default()
    })
    .await;
    let object = fixture.put(new("k", 1)).await.unwrap();
    assert_eq!(
        object.attributes.retention.unwrap().until,
        object.modified + Duration::from_millis(2 * DAY as u64)
    );
    fixture.advance(2 * DAY - 1);
    let forced = Deletion {
        key: "k".into(),
        version: Some(object.version),
        bypass_governance: true,
        ..Deletion::default()
    };
    assert_eq!(
        fixture.catalog.delete_objects(fixture.bucket, vec![forced]).await,
        Ok(vec![Err(Error::Locked)])
    );
    fixture.advance(1);
    fixture.delete("k", Some(object.version)).await.unwrap();
    assert_eq!(fixture.versions().await, []);
}

#[tokio::test]
async fn a_clock_that_has_jumped_ends_no_retention() {
    let default_retention =
        Some(DefaultRetention { mode: RetentionMode::Compliance, period: Period::Days(2) });
    let settings =
        BucketSettings { versioning: Versioning::Enabled, default_retention, ..Default::default() };
    let fixture = fixture(settings).await;
    let object = fixture.put(new("k", 1)).await.unwrap();
    fixture.set_clock_error(365 * DAY);
    assert!(fixture.delete("k", Some(object.version)).await.is_err());
    assert_eq!(fixture.versions().await, [object]);
}
