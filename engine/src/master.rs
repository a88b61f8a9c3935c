//! Going on without a master key that has been lost.

use anabranch_catalog::{Catalog, Cluster};
use anabranch_config::MasterKey;

use crate::{Error, Key, Result, jobs};

/// What only the master key can open.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct KeyLoss {
    /// Versions and uploads that are encrypted under it.
    pub objects: u64,
    pub access_keys: u64,
    /// The cloud buckets whose options, and so credentials, it has sealed.
    pub nodes: Vec<String>,
}

impl KeyLoss {
    /// What a catalog would lose. `None` if `found` is its master key after all.
    pub async fn of(catalog: &Catalog, found: Option<&MasterKey>) -> Result<Option<Self>> {
        let cluster = Cluster::load(catalog).await?;
        if found.is_some_and(|found| Key::from(found.bytes).unwrap(&cluster.key_check).is_ok()) {
            return Ok(None);
        }
        let sealed = catalog.nodes().await?.into_iter().filter(|node| node.wrapped_options.is_some());
        Ok(Some(Self {
            objects: catalog.count_managed_encryption().await?,
            access_keys: catalog.access_keys().await?.iter().filter(|key| !key.revoked).count() as u64,
            nodes: sealed.map(|node| node.name).collect(),
        }))
    }
}

/// Puts a catalog under a new master key. Encrypted objects stay where they are, but cannot be read.
pub async fn replace_master_key(catalog: &Catalog, new: &MasterKey) -> Result<()> {
    if jobs::is_in_use(catalog).await? {
        return Err(Error::Refused(
            "a gateway is using this catalog, and so has its master key; run `anabranch admin master-key export` there".into(),
        ));
    }
    // In this order, so that it can be done again if it is cut short.
    catalog.drop_wrapped_secrets().await?;
    let (master, supplied) = (Key::from(new.bytes), new.supplied);
    let update = Cluster::update(catalog, move |cluster| {
        (cluster.key_check, cluster.key_held) = (master.wrap(&Key::generate()), supplied);
        Ok(())
    });
    Ok(update.await.map(drop)?)
}
