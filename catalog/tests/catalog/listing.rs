//! Random histories of writes and deletes, listed in random pages, against a simple model.

use std::collections::BTreeMap;

use anabranch_catalog::{BucketSettings, ListQuery, VersionId, Versioning};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::{Fixture, fixture, new};

/// Each key's versions, newest first, and whether each is a delete marker.
type Model = BTreeMap<String, Vec<(VersionId, bool)>>;
/// A key and version, or a common prefix.
type Entry = (String, Option<VersionId>);

/// Few letters make many collisions. These sort differently in UTF-8 and UTF-16, and include both extremes.
fn text(rng: &mut Pcg64Mcg, lengths: std::ops::RangeInclusive<usize>) -> String {
    let letters = ['\0', '/', '/', 'a', '\u{ffff}', char::MAX];
    (0..rng.random_range(lengths)).map(|_| letters.choose(rng).unwrap()).collect()
}

async fn live_a_history(fixture: &Fixture, rng: &mut Pcg64Mcg) -> Model {
    let (mut model, mut versioning) = (Model::new(), Versioning::Never);
    for step in 0..120 {
        if step % 30 == 29 {
            versioning = *[Versioning::Enabled, Versioning::Suspended].choose(rng).unwrap();
            let update = move |settings: &mut BucketSettings| {
                settings.versioning = versioning;
                Ok::<_, ()>(())
            };
            fixture.catalog.update_bucket(fixture.bucket, update).await.unwrap().unwrap();
        }
        let key = text(rng, 1..=3);
        let history = model.entry(key.clone()).or_default();
        let added = match (rng.random_range(0..5), history.choose(rng).copied()) {
            (0, Some((version, _))) => {
                fixture.delete(&key, Some(version)).await.unwrap();
                history.retain(|(other, _)| *other != version);
                continue;
            }
            (1, _) => fixture.delete(&key, None).await.unwrap().version.map(|version| (version, true)),
            _ => Some((fixture.put(new(&key, 1)).await.unwrap().version, false)),
        };
        if versioning != Versioning::Enabled {
            history.retain(|(version, _)| *version != VersionId::Null);
        }
        history.splice(0..0, added);
    }
    model
}

fn expected(model: &Model, query: &ListQuery, all_versions: bool) -> Vec<Entry> {
    let mut entries = Vec::new();
    for (key, history) in model {
        let Some(rest) = key.strip_prefix(&query.prefix) else { continue };
        let cut = rest.find(&query.delimiter).filter(|_| !query.delimiter.is_empty());
        let shown = history
            .iter()
            .enumerate()
            .filter(|(age, (_, is_marker))| all_versions || (*age == 0 && !is_marker));
        entries.extend(shown.map(|(_, (version, _))| match cut {
            Some(at) => (format!("{}{}{}", query.prefix, &rest[..at], query.delimiter), None),
            None => (key.clone(), Some(*version)),
        }));
    }
    entries.dedup();
    entries.retain(|(name, _)| *name > query.after);
    entries
}

async fn listed(fixture: &Fixture, mut query: ListQuery, all_versions: bool) -> Vec<Entry> {
    let (mut entries, mut after_version) = (Vec::new(), None);
    loop {
        let page = match all_versions {
            true => {
                fixture.catalog.list_versions(fixture.bucket, query.clone(), after_version).await.unwrap()
            }
            false => fixture.catalog.list_objects(fixture.bucket, query.clone()).await.unwrap(),
        };
        let mut found: Vec<Entry> =
            page.entries.into_iter().map(|object| (object.key, Some(object.version))).collect();
        found.extend(page.prefixes.into_iter().map(|prefix| (prefix, None)));
        found.sort_by(|a, b| a.0.cmp(&b.0));
        assert!(found.len() == query.limit || (found.len() < query.limit && page.next.is_none()));
        assert!(entries.is_empty() || !found.is_empty(), "the page before promised more");
        after_version = found.last().and_then(|(_, version)| *version);
        entries.extend(found);
        let Some(next) = page.next else { return entries };
        query.after = next;
    }
}

#[tokio::test]
async fn listings_agree_with_a_model() {
    for seed in 0..8 {
        let (fixture, rng) = (fixture(BucketSettings::default()).await, &mut Pcg64Mcg::seed_from_u64(seed));
        let model = live_a_history(&fixture, rng).await;
        for all_versions in [false, true].repeat(30) {
            let (prefix, delimiter) = (text(rng, 0..=1), text(rng, 0..=2));
            let query =
                ListQuery { prefix, delimiter, after: text(rng, 0..=2), limit: rng.random_range(1..12) };
            let found = listed(&fixture, query.clone(), all_versions).await;
            assert_eq!(found, expected(&model, &query, all_versions), "seed {seed}, {query:?}");
        }
        let objects = model.values().flatten().filter(|(_, is_marker)| !is_marker).count() as u64;
        let usage = fixture.catalog.bucket_usage().await.unwrap()[&fixture.bucket];
        assert_eq!((usage.bytes, usage.items), (objects, objects), "seed {seed}");
    }
}

#[tokio::test]
async fn long_and_short_reads_that_arrive_together_each_get_their_own_answer() {
    let fixture = fixture(BucketSettings::default()).await;
    for folder in 0..20 {
        fixture.put(new(&format!("{folder:02}/key"), folder)).await.unwrap();
    }
    let folders = async |limit| {
        let query = ListQuery { delimiter: "/".into(), limit, ..ListQuery::default() };
        fixture.catalog.list_objects(fixture.bucket, query).await.unwrap().prefixes.len()
    };
    let counts = futures::future::join_all((1..=20).map(folders)).await;
    assert_eq!(counts, (1..=20).collect::<Vec<_>>());
}
