//! The queues of buckets that are replicated.

use anabranch_catalog::{
    BucketSettings, Errand, RemoteCopy, Replication, ReplicationRule, Versioning, failures_of,
};

use super::{Fixture, fixture, new};

impl Fixture {
    async fn set_rule(&self, enabled: bool) {
        let rule = ReplicationRule { enabled, ..ReplicationRule::default() };
        let rules = Replication { role: "site".into(), rules: vec![rule], ..Replication::default() };
        let set = move |settings: &mut BucketSettings| {
            settings.replication = Some(rules.clone());
            Ok::<_, ()>(())
        };
        self.catalog.update_bucket(self.bucket, set).await.unwrap().unwrap();
    }

    /// Empties the queue and retries the failures. Returns how many are then queued, and how many set aside.
    async fn retry(&self) -> (u64, u64) {
        let Self { catalog, bucket, .. } = self;
        let queued = catalog.entries::<Errand>(*bucket, 0, 100).await.unwrap();
        catalog.finish_entries(*bucket, queued.iter().map(|entry| entry.id).collect(), false).await.unwrap();
        let failures = catalog.entries(failures_of(*bucket), 0, 100).await.unwrap();
        catalog.retry_failures(*bucket, failures).await.unwrap();
        let standing = catalog.standings(vec![*bucket]).await.unwrap().remove(0);
        (standing.waiting, standing.failed)
    }
}

#[tokio::test]
async fn a_failure_is_forgotten_once_no_rule_wants_its_version() {
    let it = fixture(BucketSettings { versioning: Versioning::Enabled, ..BucketSettings::default() }).await;
    it.set_rule(true).await;
    let rules = it.catalog.queue(it.bucket).await.unwrap().unwrap().source.unwrap().rules;
    let (unsent, sent) = (it.put(new("unsent", 1)).await.unwrap(), it.put(new("sent", 1)).await.unwrap());
    let copy = RemoteCopy { at: rules.place, version: "there".into() };
    it.catalog.record_copy(it.bucket, sent.clone(), copy, None).await.unwrap();
    for object in [unsent, sent] {
        it.catalog.record_failure(it.bucket, object, "refused".into()).await.unwrap();
    }
    assert_eq!(it.retry().await, (2, 2));
    it.set_rule(false).await;
    assert_eq!(it.retry().await, (0, 0));
}
