//! The catalog's side of the commit log.

use std::path::Path;
use std::sync::Arc;

use crate::catalog::Effect;
use crate::drivers::sqlite::capture;
use crate::drivers::sqlite::session::Session;
use crate::{Catalog, CommitLog, LogState, Result};

impl Catalog {
    /// From now on, changes are committed only as far as `log` allows. Those made before wait for its first record.
    /// PostgreSQL has no use for one.
    pub fn attach_log(&self, log: Arc<dyn CommitLog>) {
        let _ = self.shared.log.set(log);
    }

    /// Succeeds once every commit so far is in the log, or the log is off.
    pub async fn flush_log(&self) -> Result<()> {
        if self.is_shared() { Ok(()) } else { self.write(Effect::Flush, |_| Ok(())).await }
    }

    /// `None` with PostgreSQL.
    pub async fn log_state(&self) -> Result<Option<LogState>> {
        self.read(|tx| tx.sql.log_state()).await
    }

    /// That of a copy. It blocks.
    pub fn log_state_of(file: &Path) -> Result<Option<LogState>> {
        capture::load_state(&Session::read_only(file)?.connection)
    }
}
