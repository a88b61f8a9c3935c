//! Going on without a master key that has been lost.

use std::sync::atomic::{AtomicU64, Ordering};

use anabranch_catalog::{Catalog, Cluster};
use anabranch_config::MasterKey;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::jobs::lead;
use crate::{Engine, Error, Key, Result};

/// The name under which the catalog keeps the count of objects that are under a master key that was given up.
const LOCKED_OUT: &str = "locked-out";

/// Counts versions and uploads.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Recovery {
    pub recovered: u64,
    /// Those under yet another key.
    pub still_locked_out: u64,
}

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
    if lead::is_in_use(catalog).await? {
        return Err(Error::Refused(
            "a gateway is using this catalog, and so has its master key; run `anabranch admin master-key \
             export` there"
                .into(),
        ));
    }
    // In this order, so that it can be done again if it is cut short.
    catalog.drop_wrapped_secrets().await?;
    let (master, supplied) = (Key::from(new.bytes), new.supplied);
    let update = Cluster::update(catalog, move |cluster| {
        (cluster.key_check, cluster.key_held) = (master.wrap(&Key::generate()), supplied);
        Ok(())
    });
    // Before the key changes, so that being cut short cannot leave them unreported.
    catalog.remember(LOCKED_OUT, catalog.count_managed_encryption().await?).await?;
    update.await?;
    count_locked_out(catalog, &Key::from(new.bytes)).await.map(drop)
}

/// Counts anew, if there were any at the last count.
pub(crate) async fn count_locked_out(catalog: &Catalog, master: &Key) -> Result<u64> {
    if catalog.value::<u64>(LOCKED_OUT).await?.unwrap_or(0) == 0 {
        return Ok(0);
    }
    Ok(recover(catalog, master, None).await?.still_locked_out)
}

async fn recover(catalog: &Catalog, master: &Key, former: Option<Key>) -> Result<Recovery> {
    let counts = <[AtomicU64; 2]>::default();
    let rewrap = |wrapped: &str| {
        master.unwrap(wrapped).err()?;
        let key = former.as_ref().and_then(|former| former.unwrap(wrapped).ok());
        counts[usize::from(key.is_none())].fetch_add(1, Ordering::Relaxed);
        key.map(|key| master.wrap(&key))
    };
    catalog.rewrap_data_keys(rewrap).await?;
    let [recovered, still_locked_out] = counts.each_ref().map(|count| count.load(Ordering::Relaxed));
    catalog.remember(LOCKED_OUT, still_locked_out).await?;
    Ok(Recovery { recovered, still_locked_out })
}

impl Engine {
    /// Puts what is encrypted under a master key that was given up, and has turned up, under the current one.
    pub async fn recover_master_key(&self, former: [u8; 32]) -> Result<Recovery> {
        let recovery = recover(&self.0.catalog, &self.0.master, Some(former.into())).await?;
        let summary = format!("A former master key has opened {} objects", recovery.recovered);
        self.decided("operator", summary, recovery);
        Ok(recovery)
    }

    /// As last counted.
    pub(crate) async fn locked_out(&self) -> Result<u64> {
        Ok(self.0.catalog.value(LOCKED_OUT).await?.unwrap_or(0))
    }
}
