//! Fenced leases, by which gateways share out background jobs.

use std::sync::Arc;
use std::time::Duration;

use crate::catalog::Effect;
use crate::drivers::sql::values;
use crate::{Catalog, Lease, Result, Timestamp};

/// A lease that has longer to run was taken by a wrong clock.
const LONGEST_TERM: Duration = Duration::from_mins(15);

impl Catalog {
    /// Takes or renews a lease, unless another holder's has yet to expire. A term of zero gives it up.
    pub async fn claim(&self, name: &str, holder: &str, term: Duration) -> Result<Option<Lease>> {
        let (name, holder): (Arc<str>, _) = (name.into(), holder.to_owned());
        self.write(Effect::Upkeep, move |tx| {
            let held = tx.first(
                "SELECT holder, token, expires FROM leases WHERE name = ?1",
                values![*name],
                |row| Ok((row.take::<String>()?, row.take::<i64>()?, row.take::<Timestamp>()?)),
            )?;
            let token = match held {
                Some((other, token, _)) if other == holder => token,
                Some((_, _, expires)) if expires > tx.now && expires.since(tx.now) < LONGEST_TERM => {
                    return Ok(None);
                }
                _ => tx.next_id()?,
            };
            let expires = tx.now + term;
            tx.execute(
                "INSERT INTO leases (name, holder, token, expires) VALUES (?1, ?2, ?3, ?4)
                 ON CONFLICT (name) DO UPDATE SET holder = ?2, token = ?3, expires = ?4",
                values![*name, holder, token, expires],
            )?;
            Ok(Some(Lease { name: name.clone(), token }))
        })
        .await
    }

    /// A handle whose writes fail with [`Error::LeaseLost`] once another holder has the lease.
    pub fn fenced(&self, lease: Lease) -> Self {
        Self { fence: Some(lease), ..self.clone() }
    }
}
