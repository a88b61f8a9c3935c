//! Reading and changing the cluster's settings.

use crate::catalog::Effect;
use crate::drivers::sql::Tx;
use crate::rows::cluster::settings::NAME;
use crate::rows::meta;
use crate::{Catalog, Cluster, Error, Result};

impl Cluster {
    pub async fn load(catalog: &Catalog) -> Result<Self> {
        catalog.value(NAME).await?.ok_or_else(|| Error::Corrupt("the cluster has no record".into()))
    }

    pub async fn update(
        catalog: &Catalog,
        change: impl Fn(&mut Self) -> Result<()> + Send + 'static,
    ) -> Result<Self> {
        let update = move |tx: &mut Tx<'_>| {
            let mut cluster = meta::get(tx, NAME)?.unwrap_or_default();
            change(&mut cluster)?;
            meta::set(tx, NAME, &cluster).map(|()| cluster)
        };
        catalog.write(Effect::Pool, update).await
    }

    /// Records that another catalog has taken over, although this one takes no other write any more.
    pub async fn record_superseded(catalog: &Catalog, epoch: u64) -> Result<()> {
        let record = move |tx: &mut Tx<'_>| {
            let cluster: Self = meta::get(tx, NAME)?.unwrap_or_default();
            let superseded = cluster.superseded.max(Some(epoch)).filter(|epoch| *epoch > cluster.epoch);
            meta::set(tx, NAME, &Self { superseded, ..cluster })
        };
        catalog.write_unfenced(Effect::Pool, record).await
    }
}
