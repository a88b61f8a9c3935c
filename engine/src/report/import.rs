//! How far the running or last import has come.

use anabranch_catalog::{Amount, Import};
use anabranch_config::counted;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::problem::{Problem, Severity};
use crate::{Engine, Result};

pub const IMPORT_JOB: &str = "import";

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct ImportReport {
    /// Tells it from earlier ones.
    pub id: i64,
    pub from: String,
    pub state: ImportState,
    /// In a dry run, `copied` and `updated` say what would be.
    pub dry_run: bool,
    /// Why it is stalled.
    pub error: Option<String>,
    pub started_ms: i64,
    pub ended_ms: Option<i64>,
    pub buckets: usize,
    /// The buckets that this import or an earlier one has yet to copy to their end without a failure.
    pub incomplete: Vec<String>,
    /// The one that it is at.
    pub bucket: Option<String>,
    /// What the source holds. `null` until that has been counted.
    pub total: Option<Counted>,
    /// All that has been dealt with, in whatever way.
    pub done: Counted,
    pub copied: Counted,
    /// What was here already.
    pub present: Counted,
    /// Versions that were here, and have got the source's new metadata, tags or lock.
    pub updated: u64,
    /// Versions whose ETag and checksum could not vouch for them, so that they were read twice.
    pub read_twice: u64,
    /// Differences that remain, and those of them that are failures.
    pub notes: u64,
    pub failed: u64,
    /// The limit, in bytes a second.
    pub rate: Option<u64>,
    pub bytes_per_second: Option<u64>,
    pub seconds_left: Option<u64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum ImportState {
    Running,
    Paused,
    /// It cannot go on just now, and keeps trying.
    Stalled,
    Done,
    Cancelled,
}

/// Each version of an object counts, and each delete marker.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Counted {
    pub versions: u64,
    pub bytes: u64,
}

impl Engine {
    pub async fn import_report(&self) -> Result<Option<ImportReport>> {
        let Some(import) = self.0.catalog.last_import().await? else { return Ok(None) };
        let Import { id, order, access, started, ended, buckets, position, shown, .. } = import;
        let jobs = if ended.is_none() { self.jobs_anywhere().await? } else { Vec::new() };
        let job = jobs.into_iter().find(|job| job.name == IMPORT_JOB).unwrap_or_default();
        let state = match ended {
            Some(_) if import.is_cancelled => ImportState::Cancelled,
            Some(_) => ImportState::Done,
            None if job.paused => ImportState::Paused,
            None if job.error.is_some() => ImportState::Stalled,
            None => ImportState::Running,
        };
        let moves = state == ImportState::Running;
        Ok(Some(ImportReport {
            id,
            from: order.source,
            state,
            dry_run: order.dry_run,
            error: job.error.filter(|_| state == ImportState::Stalled),
            started_ms: started.0,
            ended_ms: ended.map(|time| time.0),
            buckets: buckets.len(),
            incomplete: import.incomplete.into_iter().collect(),
            bucket: buckets.get(position.bucket).filter(|_| ended.is_none()).cloned(),
            total: import.total.map(Counted::from),
            done: shown.done.into(),
            copied: shown.copied.into(),
            present: shown.present.into(),
            updated: shown.updated,
            read_twice: shown.read_twice,
            notes: import.settled.notes,
            failed: import.settled.failed,
            rate: access.and_then(|access| access.rate),
            bytes_per_second: import.bytes_per_second.filter(|_| moves),
            seconds_left: import.seconds_left.filter(|_| moves),
        }))
    }
}

impl ImportReport {
    /// Whoever takes the import for complete may switch off the only server that has the rest.
    pub(crate) fn problem(&self) -> Option<Problem> {
        let first = self.incomplete.first().filter(|_| self.ended_ms.is_some())?;
        let others = match self.incomplete.len() - 1 {
            0 => String::new(),
            count => format!(" and {}", counted(count, "other", "others")),
        };
        Some(Problem {
            severity: Severity::Notice,
            message: format!("The import has not copied all of bucket {first}{others}."),
            remedy: "Keep the source. Read `anabranch admin import notes`, and run the import again. If you \
                     need nothing more of it, run `anabranch admin import forget`."
                .into(),
        })
    }
}

impl From<Amount> for Counted {
    fn from(Amount { versions, bytes }: Amount) -> Self {
        Self { versions, bytes }
    }
}
