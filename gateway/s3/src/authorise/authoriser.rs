//! Looks up buckets and their policies.

use std::collections::HashMap;
use std::sync::Arc;

use anabranch_catalog::{Bucket, Error as CatalogError, Timestamp, Website};
use anabranch_engine::Engine;
use parking_lot::Mutex;

use crate::Policy;
use crate::authenticate::Caller;
use crate::wire::error::{Error, Result};

pub struct Authoriser {
    pub(super) engine: Engine,
    /// Parsed policies by their text, so that a changed policy needs no invalidation.
    pub(super) bucket_policies: Policies,
    key_policies: Policies,
}

impl Authoriser {
    pub fn new(engine: Engine) -> Self {
        Self { engine, bucket_policies: Policies::default(), key_policies: Policies::default() }
    }

    pub fn settled_now(&self) -> Timestamp {
        self.engine.catalog().settled_now()
    }

    pub(super) async fn bucket(&self, name: &str) -> Result<Arc<Bucket>> {
        let bucket =
            if s3s::path::check_bucket_name(name) { self.engine.catalog().bucket(name).await? } else { None };
        bucket.ok_or_else(|| Error::from(CatalogError::NoSuchBucket).detail("BucketName", name))
    }

    /// A website's rules are no secret, since they take effect for anyone.
    pub async fn website(&self, bucket: &str) -> Result<Option<Website>> {
        Ok(self.bucket(bucket).await?.settings.website.clone())
    }

    /// Those of the caller's key or role, and of its session.
    pub(super) fn key_policies(&self, caller: &Caller) -> Result<Vec<Arc<Policy>>> {
        let texts = caller.credentials().into_iter().flat_map(|credentials| credentials.policies());
        texts.map(|text| self.key_policies.get(text, || Policy::for_key(text))).collect()
    }
}

#[derive(Default)]
pub(super) struct Policies(Mutex<HashMap<String, Arc<Policy>>>);

impl Policies {
    const CAPACITY: usize = 256;

    /// A stored policy that cannot be read is an error, so that it lets nobody in.
    pub(super) fn get(
        &self,
        text: &str,
        parse: impl Fn() -> Result<Policy, crate::PolicyError>,
    ) -> Result<Arc<Policy>> {
        if let Some(policy) = self.0.lock().get(text) {
            return Ok(policy.clone());
        }
        let policy = Arc::new(parse().map_err(Error::internal)?);
        let mut policies = self.0.lock();
        if policies.len() >= Self::CAPACITY {
            policies.clear();
        }
        policies.insert(text.to_owned(), policy.clone());
        Ok(policy)
    }
}
