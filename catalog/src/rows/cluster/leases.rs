//! The right of one gateway to run the jobs.

use std::sync::Arc;

use crate::drivers::sql::{Row, Tx, values};
use crate::{Error, Result};

/// Proof of having held a name. Its token changes whenever the holder does.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Lease {
    pub(crate) name: Arc<str>,
    pub(crate) token: i64,
}

impl Lease {
    pub(crate) fn check(&self, tx: &mut Tx<'_>) -> Result<()> {
        let token =
            tx.steady("SELECT token FROM leases WHERE name = ?1", values![*self.name], Row::take)?.pop();
        if token == Some(self.token) { Ok(()) } else { Err(Error::LeaseLost) }
    }
}
