//! Making a bucket ready for an import.

use std::collections::HashMap;

use crate::catalog::Effect;
use crate::drivers::sql::{Tx, values};
use crate::rows::meta;
use crate::rows::namespace::buckets;
use crate::rows::namespace::imported::{self, DELETED, LEDGER, Ledger};
use crate::{Bucket, BucketSettings, Catalog, Error, ImportOrder, Result};

/// The bucket that an import writes to. In a dry run, the ids of what does not exist yet are 0.
#[derive(Debug, Clone)]
pub struct Destination {
    pub bucket: Bucket,
    pub ledger: Ledger,
    pub is_empty: bool,
}

impl Catalog {
    /// Finds or makes the bucket, and stores the settings that `merge` leaves in it and in its ledger. A dry run
    /// changes nothing. `None` if its copy has been deleted here, and the order does not name it.
    pub async fn prepare_import<T: Send + 'static>(
        &self,
        name: String,
        order: ImportOrder,
        merge: impl Fn(&mut Destination) -> T + Send + 'static,
    ) -> Result<Option<(Destination, T)>> {
        let is_dry = order.dry_run;
        let prepare = move |tx: &mut Tx<'_>| {
            let mut destination = find(tx, &name, &order)?;
            let deleted = format!("{DELETED}{name}");
            if destination.bucket.id == 0
                && order.buckets.is_empty()
                && meta::get::<String>(tx, &deleted)?.is_some()
            {
                return Ok(None);
            }
            let outcome = merge(&mut destination);
            if !is_dry {
                store(tx, &mut destination)?;
                meta::remove(tx, &deleted)?;
            }
            Ok(Some((destination, outcome)))
        };
        if is_dry { self.read(prepare).await } else { self.write(Effect::Settings, prepare).await }
    }

    /// The names of the buckets here that were copied from this server.
    pub async fn buckets_from(&self, source: &str) -> Result<Vec<String>> {
        let ledgers: HashMap<_, _> = self.values::<Ledger>(LEDGER).await?.into_iter().collect();
        let is_copy =
            |bucket: &Bucket| ledgers.get(&bucket.id.to_string()).is_some_and(|it| it.source == source);
        Ok(self.buckets(None).await?.into_iter().filter(is_copy).map(|bucket| bucket.name).collect())
    }
}

fn find(tx: &mut Tx<'_>, name: &str, order: &ImportOrder) -> Result<Destination> {
    if !tx.exists("SELECT 1 FROM accounts WHERE id = ?1", values![order.owner])? {
        return Err(Error::Refused("the account that was to own it has been deleted".into()));
    }
    let bucket = buckets::named(tx, name)?.unwrap_or_else(|| Bucket {
        id: 0,
        name: name.into(),
        owner: order.owner.clone(),
        created: tx.now,
        settings: BucketSettings::default(),
    });
    // Else whoever makes a bucket of the right name first would be given the data.
    if bucket.owner != order.owner {
        let reason =
            "another account owns a bucket of this name here; name it with --owner if it is to get the data";
        return Err(Error::Refused(reason.into()));
    }
    let is_empty = !tx.exists("SELECT 1 FROM versions WHERE bucket = ?1 LIMIT 1", values![bucket.id])?;
    let ledger = match imported::ledger(tx, bucket.id)? {
        Some(Ledger { source, .. }) if source != order.source && !order.moved => {
            return Err(Error::Refused(format!(
                "it was imported from {source}; add --moved if this is that server at a new address, or run \
                 `anabranch admin import forget` to add another server's objects to it"
            )));
        }
        Some(ledger) => ledger,
        None => Ledger { had_objects: !is_empty, ..Ledger::default() },
    };
    Ok(Destination { bucket, ledger: Ledger { source: order.source.clone(), ..ledger }, is_empty })
}

fn store(tx: &mut Tx<'_>, Destination { bucket, ledger, .. }: &mut Destination) -> Result<()> {
    if bucket.id == 0 {
        bucket.id = tx.next_id()?;
        buckets::insert(tx, bucket)?;
    } else {
        buckets::set_settings(tx, bucket.id, &bucket.settings)?;
    }
    if ledger.id == 0 {
        ledger.id = tx.next_id()?;
    }
    meta::set(tx, &format!("{LEDGER}{}", bucket.id), ledger)
}
