//! What lifecycle rules do, and when, by the injected clock.

use anabranch_catalog::{
    Attributes, BucketSettings, Due, Error, Filter, LifecycleRule, NewObject, Noncurrent, Object, Progress,
    Retention, RetentionMode, Timestamp, Versioning,
};

use crate::{DAY, Fixture, fixture, new};

async fn ruled(versioning: Versioning, rules: impl IntoIterator<Item = LifecycleRule>) -> Fixture {
    fixture(BucketSettings {
        versioning,
        lifecycle: rules.into_iter().collect(),
        ..BucketSettings::default()
    })
    .await
}

fn rule() -> LifecycleRule {
    LifecycleRule { enabled: true, ..LifecycleRule::default() }
}

impl Fixture {
    /// Moves the clock, and makes a whole pass in small pages. Returns the moves that are due.
    async fn pass_after(&self, milliseconds: i64) -> Vec<(Object, String)> {
        self.advance(milliseconds);
        let (mut progress, mut moves) = (Some(Progress::START), Vec::new());
        while let Some(from) = progress {
            let aged = self.catalog.age(self.bucket, from, 2).await.unwrap();
            moves.extend(aged.moves);
            progress = aged.next;
        }
        moves
    }

    /// The size of each version, and `None` for a delete marker.
    async fn sizes(&self) -> Vec<Option<u64>> {
        self.versions().await.iter().map(|object| (!object.delete_marker).then_some(object.size)).collect()
    }
}

#[tokio::test]
async fn expiry_comes_at_midnight_and_only_to_what_the_filter_picks() {
    let tags = [("a".to_owned(), "b".to_owned())];
    let filter = Filter {
        prefix: Some("logs/".into()),
        tags: tags.clone().into(),
        larger_than: Some(1),
        smaller_than: Some(9),
        ..Filter::default()
    };
    let disabled = LifecycleRule { enabled: false, expiry: Some(Due::Date(Timestamp(0))), ..rule() };
    let fixture =
        ruled(Versioning::Never, [LifecycleRule { filter, expiry: Some(Due::Days(2)), ..rule() }, disabled])
            .await;
    for (key, size) in [("logs/large", 9), ("logs/picked", 5), ("logs/small", 1), ("other", 4)] {
        let attributes = Attributes { tags: tags.clone().into(), ..Attributes::default() };
        fixture.put(NewObject { attributes, ..new(key, size) }).await.unwrap();
    }
    fixture.put(new("logs/untagged", 3)).await.unwrap();
    fixture.pass_after(2 * DAY + DAY / 2 - 1).await;
    assert_eq!(fixture.sizes().await, [9, 5, 1, 3, 4].map(Some));
    fixture.pass_after(1).await;
    assert_eq!(fixture.sizes().await, [9, 1, 3, 4].map(Some));
}

#[tokio::test]
async fn a_versioned_object_leaves_by_stages() {
    let noncurrent_expiry = Some(Noncurrent { days: 3, keep: None });
    let fixture = ruled(
        Versioning::Enabled,
        [LifecycleRule { expiry: Some(Due::Days(1)), noncurrent_expiry, ..rule() }],
    )
    .await;
    fixture.put(new("k", 1)).await.unwrap();
    for (days, sizes) in [(2, &[None, Some(1)][..]), (3, &[None, Some(1)]), (1, &[None]), (1, &[])] {
        fixture.pass_after(days * DAY).await;
        assert_eq!(fixture.sizes().await, sizes);
    }
}

#[tokio::test]
async fn the_newest_noncurrent_versions_and_needed_markers_are_kept() {
    let noncurrent_expiry = Some(Noncurrent { days: 1, keep: Some(2) });
    let fixture =
        ruled(Versioning::Enabled, [LifecycleRule { noncurrent_expiry, expire_markers: true, ..rule() }])
            .await;
    for size in 1..=5 {
        fixture.put(new("k", size)).await.unwrap();
    }
    fixture.delete("k", None).await.unwrap();
    fixture.delete("lone", None).await.unwrap();
    fixture.pass_after(9 * DAY).await;
    assert_eq!(fixture.sizes().await, [None, Some(5), Some(4)]);
}

#[tokio::test]
async fn locked_versions_outlast_their_rule() {
    let noncurrent_expiry = Some(Noncurrent { days: 1, keep: None });
    let fixture = ruled(Versioning::Enabled, [LifecycleRule { noncurrent_expiry, ..rule() }]).await;
    let until = Timestamp(fixture.catalog.now().0 + 10 * DAY);
    let retained = Attributes {
        retention: Some(Retention { mode: RetentionMode::Governance, until }),
        ..Attributes::default()
    };
    let held = Attributes { legal_hold: Some(true), ..Attributes::default() };
    for (size, attributes) in (1..).zip([held, retained, Attributes::default(), Attributes::default()]) {
        fixture.put(NewObject { attributes, ..new("k", size) }).await.unwrap();
    }
    fixture.pass_after(9 * DAY).await;
    assert_eq!(fixture.sizes().await, [4, 2, 1].map(Some));
    fixture.pass_after(DAY).await;
    assert_eq!(fixture.sizes().await, [4, 1].map(Some));
}

#[tokio::test]
async fn abandoned_uploads_are_aborted() {
    let filter = Filter { prefix: Some("tmp/".into()), ..Filter::default() };
    let fixture =
        ruled(Versioning::Never, [LifecycleRule { filter, abort_after_days: Some(1), ..rule() }]).await;
    let mut uploads = Vec::new();
    for (key, wait) in [("other", 0), ("tmp/a", 0), ("tmp/a", 0), ("tmp/b", DAY), ("tmp/young", 0)] {
        uploads.push((key, fixture.catalog.create_upload(fixture.bucket, new(key, 0)).await.unwrap()));
        fixture.advance(wait);
    }
    fixture.pass_after(DAY).await;
    for (key, id) in uploads {
        let is_open = fixture.catalog.upload(fixture.bucket, key.into(), id).await.is_ok();
        assert_eq!(is_open, matches!(key, "other" | "tmp/young"), "{key}");
    }
}

#[tokio::test]
async fn the_latest_due_transition_wins_and_none_goes_back() {
    let transitions = vec![(Due::Days(1), "WARM".into()), (Due::Days(5), "COLD".into())];
    let noncurrent_transitions = vec![(Noncurrent { days: 0, keep: None }, "OLD".into())];
    let fixture =
        ruled(Versioning::Enabled, [LifecycleRule { transitions, noncurrent_transitions, ..rule() }]).await;
    let large = 128 << 10;
    for object in [
        new("a", large),
        new("a", large),
        NewObject { tier: "COLD".into(), ..new("b", large) },
        new("small", 1),
    ] {
        fixture.put(object).await.unwrap();
    }
    for (days, tiers) in [(0, &["OLD"][..]), (2, &["WARM", "OLD"]), (4, &["COLD", "OLD"])] {
        let moves = fixture.pass_after(days * DAY).await;
        assert_eq!(moves.iter().map(|(_, tier)| tier).collect::<Vec<_>>(), tiers);
    }

    // The noncurrent version becomes current between the pass and its move.
    let [(latest, _), (older, tier)] = &fixture.pass_after(0).await[..] else { panic!() };
    fixture.delete("a", Some(latest.version)).await.unwrap();
    let moved = fixture.catalog.transition(fixture.bucket, older.clone(), tier.clone(), None).await;
    assert_eq!(moved, Err(Error::PreconditionFailed));
}

#[tokio::test]
async fn a_clock_that_has_jumped_expires_nothing_until_it_has_lasted() {
    let fixture = ruled(Versioning::Never, [LifecycleRule { expiry: Some(Due::Days(30)), ..rule() }]).await;
    fixture.put(new("k", 1)).await.unwrap();
    fixture.set_clock_error(365 * DAY);
    for wait in [0, 9 * 60_000] {
        fixture.pass_after(wait).await;
        assert_eq!(fixture.sizes().await, [Some(1)]);
    }
    fixture.pass_after(60_000).await;
    assert_eq!(fixture.sizes().await, []);
}
