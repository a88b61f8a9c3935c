//! What the authoriser hands to an operation. Nothing outside `authorise` can make one.

use std::sync::Arc;

use anabranch_catalog::{
    Account, Attributes, Bucket, BucketId, BucketSettings, Catalog, Cause, Object, Ownership, VersionId,
};
use anabranch_engine::Engine;

use crate::wire::error::{Result, refusal};

/// Proof that the caller may do what was asked in a bucket.
pub struct Permit<'a> {
    pub(super) engine: &'a Engine,
    pub(super) bucket: Arc<Bucket>,
}

/// Proof that the caller may list or create buckets of its own account.
pub struct AccountPermit<'a> {
    pub(super) catalog: &'a Catalog,
    pub(super) account: &'a Account,
}

impl<'a> Permit<'a> {
    pub fn engine(&self) -> &'a Engine {
        self.engine
    }

    pub fn catalog(&self) -> &'a Catalog {
        self.engine.catalog()
    }

    pub fn id(&self) -> BucketId {
        self.bucket.id
    }

    pub fn bucket(&self) -> &Bucket {
        &self.bucket
    }

    pub fn settings(&self) -> &BucketSettings {
        &self.bucket.settings
    }

    /// The id of a version, unless the bucket has never had versions.
    pub fn shown_version(&self, object: &Object) -> Option<VersionId> {
        (self.settings().versioning.has_history() || object.version != VersionId::Null)
            .then_some(object.version)
    }

    /// Who owns what `writer` stored in the bucket.
    pub fn owner_of<'b>(&'b self, writer: &'b str) -> &'b str {
        owner_of(&self.bucket, writer)
    }

    /// Changes the bucket's settings, unless `update` refuses.
    pub async fn update(
        &self,
        update: impl Fn(&mut BucketSettings) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        self.catalog().update_bucket(self.id(), update).await?
    }

    pub async fn set(&self, set: impl Fn(&mut BucketSettings) + Send + 'static) -> Result<()> {
        let update = move |settings: &mut BucketSettings| {
            set(settings);
            Ok(())
        };
        self.update(update).await
    }

    pub async fn set_attributes(
        &self,
        object: &Object,
        cause: Cause,
        set: impl Fn(&mut Attributes) + Send + 'static,
    ) -> Result<()> {
        let update = move |attributes: &mut Attributes| {
            set(attributes);
            Ok(())
        };
        self.update_attributes(object, cause, update).await
    }

    /// Changes the attributes of the very version that the permit was given for.
    pub async fn update_attributes(
        &self,
        object: &Object,
        cause: Cause,
        update: impl Fn(&mut Attributes) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let content = object.content;
        let checked = move |found: &mut Object| match found.content == content {
            true => update(&mut found.attributes),
            false => Err(refusal!(OperationAborted, "The object was replaced meanwhile. Try again.")),
        };
        self.catalog()
            .update_object(self.id(), object.key.clone(), Some(object.version), cause, checked)
            .await?
            .map(drop)
    }
}

impl<'a> AccountPermit<'a> {
    pub fn catalog(&self) -> &'a Catalog {
        self.catalog
    }

    pub fn account(&self) -> &'a Account {
        self.account
    }
}

pub(super) fn owner_of<'a>(bucket: &'a Bucket, writer: &'a str) -> &'a str {
    if bucket.settings.ownership == Some(Ownership::BucketOwnerEnforced) { &bucket.owner } else { writer }
}
