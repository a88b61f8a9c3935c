//! A gateway with a catalog of its own, and what its clients have been told.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::atomic::Ordering;

use anabranch_catalog::{BucketId, Catalog, ListQuery, Result};

use super::history::History;
use crate::rig::Rig;

pub struct Gateway {
    pub rig: Rig,
    pub history: RefCell<History>,
    /// The values that its catalog has or may have had.
    pub had: RefCell<BTreeSet<u64>>,
}

impl Gateway {
    /// Of a rig that has been started.
    pub async fn new(rig: Rig) -> Rc<Self> {
        let objects = objects(rig.engine().catalog(), rig.bucket).await.unwrap();
        let had = RefCell::new(objects.values().copied().collect());
        // The history begins after any rebuilding at this start.
        rig.recoveries.store(0, Ordering::Relaxed);
        Rc::new(Self { rig, history: RefCell::new(History::from(objects)), had })
    }

    pub fn rebuilds(&self) -> i64 {
        self.rig.recoveries.load(Ordering::Relaxed)
    }

    /// Whether it runs, and takes itself to be the current one.
    pub async fn is_confident(&self) -> bool {
        let engine = self.rig.engine();
        engine.catalog().halted().is_none()
            && engine.catalog().safeguards().await.is_ok_and(|safeguards| safeguards.hold().is_none())
    }
}

/// Each key with its value.
pub async fn objects(catalog: &Catalog, bucket: BucketId) -> Result<BTreeMap<String, u64>> {
    let listed =
        catalog.list_objects(bucket, ListQuery { limit: usize::MAX, ..ListQuery::default() }).await?;
    Ok(listed.entries.into_iter().map(|object| (object.key, object.etag.parse().unwrap())).collect())
}
