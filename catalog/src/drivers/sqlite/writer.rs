//! The one connection that writes. It commits all waiting operations together.

use std::fs;
use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::fs::{FallocateFlags, fallocate};

use super::logging::{Draft, Logging};
use super::session::{LOCK_PATIENCE, Session};
use crate::drivers::lane::{Batch, Connection, Turn, Verdict};
use crate::drivers::log::Shortfall;
use crate::drivers::sql::{Sql, values};
use crate::drivers::sums::Sums;
use crate::{Error, Result};

/// Disk space held back for the day when the disk fills: deleting needs room in the WAL too.
pub(super) const RESERVE: u64 = 32 << 20;
/// Pages in the WAL at which it is copied into the file, and at which readers are waited for so that it can be reused.
const LONG_LOG: i64 = 2000;
const OVERLONG_LOG: i64 = 8000;
const READER_PATIENCE: Duration = Duration::from_millis(250);

pub(super) struct Writer {
    session: Session,
    logging: Logging,
    /// The transaction that waits for the commit log.
    staged: Option<Staged>,
    reserve: PathBuf,
    /// Set while the reserve is given up: when that was, or when it was last asked for again.
    full_since: Option<Instant>,
    /// The page of the WAL at which a reader was waited for in vain, as happens during a snapshot.
    held_at: Option<i64>,
}

/// A transaction that has run, and is yet to be committed.
struct Staged {
    outcomes: Vec<Result<()>>,
    draft: Draft,
    attempt: Attempt,
}

/// What earlier attempts at a batch have met.
#[derive(Clone, Default)]
struct Attempt {
    just_filled: bool,
    shortfall: Option<Shortfall>,
}

impl Connection for Writer {
    fn run(&mut self, batch: &mut Batch) -> Turn {
        self.attempt(batch, Attempt::default())
    }

    fn resume(&mut self, batch: &mut Batch, verdict: Result<(), Shortfall>) -> Turn {
        match (self.staged.take(), verdict) {
            (Some(staged), Ok(())) => self.commit(batch, staged),
            // What needs no log is committed without the rest.
            (staged, verdict) => {
                self.session.roll_back();
                let before = staged.map(|staged| staged.attempt).unwrap_or_default();
                self.attempt(batch, Attempt { shortfall: verdict.err(), ..before })
            }
        }
    }

    /// A checkpoint that fails leaves all in the WAL, so the batch stands.
    fn tidy(&mut self) {
        if self.session.broken.is_none()
            && let Err(error) = self.checkpoint()
        {
            self.session.note_failure(&error);
        }
    }
}

impl Writer {
    pub fn new(session: Session, logging: Logging, reserve: PathBuf) -> Self {
        let full_since = hold(&reserve, RESERVE).is_err().then(Instant::now);
        Self { session, logging, staged: None, reserve, full_since, held_at: None }
    }

    fn attempt(&mut self, batch: &mut Batch, attempt: Attempt) -> Turn {
        match self.stage(batch, attempt.clone()) {
            Ok((staged, None)) => self.commit(batch, staged),
            Ok((staged, Some(verdict))) => {
                // The pages go to the WAL while the nodes sync. If that fails, so does the commit.
                let _ = self.session.connection.cache_flush();
                self.staged = Some(staged);
                Turn::Waits(verdict)
            }
            Err(error) => self.fail(batch, attempt, error),
        }
    }

    fn commit(&mut self, batch: &mut Batch, Staged { outcomes, draft, attempt }: Staged) -> Turn {
        if let Err(error) = self.session.commit() {
            self.logging.doubt();
            return self.fail(batch, attempt, error);
        }
        self.logging.committed(draft);
        Turn::Done(outcomes)
    }

    fn fail(&mut self, batch: &mut Batch, attempt: Attempt, error: Error) -> Turn {
        self.session.roll_back();
        if error != Error::Full || attempt.just_filled {
            return Turn::Done(vec![Err(error); batch.operations.len()]);
        }
        if self.full_since.replace(Instant::now()).is_none() {
            tracing::error!("the catalog's disk is full: new data is refused until there is room");
            let _ = fs::remove_file(&self.reserve);
        }
        self.attempt(batch, Attempt { just_filled: true, ..attempt })
    }

    fn stage(&mut self, batch: &mut Batch, attempt: Attempt) -> Result<(Staged, Option<Verdict>)> {
        if let Some(error) = &self.session.broken {
            return Err(error.clone());
        }
        let may_grow = !attempt.just_filled && self.has_room()?;
        let session = &mut self.session;
        let mut draft = self.logging.prepare(session, attempt.shortfall.clone())?;
        let first_id = session.last_id;
        session.execute("BEGIN IMMEDIATE", &[])?;
        session.tally.set(0);
        session.breaks_log = false;
        let (mut outcomes, mut sums) = (Vec::with_capacity(batch.operations.len()), Sums::default());
        while outcomes.len() < batch.operations.len() || (draft.will_wait() && batch.gather()) {
            let operation = &mut batch.operations[outcomes.len()];
            let is_full = operation.grows() && !may_grow;
            let refusal = draft.refusal(operation.need(), operation.grows());
            if let Some(refusal) = is_full.then_some(Error::Full).or(refusal) {
                outcomes.push(Err(refusal));
                continue;
            }
            session.execute("SAVEPOINT operation", &[])?;
            let (tally, noted, broke) = (session.tally.get(), session.capture.length(), session.breaks_log);
            let summed = sums.clone();
            let outcome = operation.attempt(session, &mut sums);
            if let Err(error) = &outcome {
                // Some errors make SQLite roll the whole transaction back.
                if *error == Error::Full || session.connection.is_autocommit() {
                    return Err(error.clone());
                }
                session.execute("ROLLBACK TO operation", &[])?;
                session.tally.set(tally);
                session.capture.truncate(noted);
                (session.breaks_log, sums) = (broke, summed);
            } else {
                // In a gap nothing is captured.
                let has_written = session.capture.length() > noted || session.tally.get() != tally;
                draft.ran(operation.need(), has_written || sums != summed);
            }
            session.execute("RELEASE operation", &[])?;
            outcomes.push(outcome);
        }
        sums.store(session)?;
        if session.last_id != first_id {
            let last_id = session.last_id;
            session.execute("UPDATE last_id SET id = ?1", values![last_id])?;
        }
        session.tally.store(&session.connection)?;
        let verdict = self.logging.seal(session, &mut draft)?;
        Ok((Staged { outcomes, draft, attempt }, verdict))
    }

    /// SQLite's own checkpoints hide a failed fsync, and let the WAL grow for as long as readers overlap.
    fn checkpoint(&mut self) -> rusqlite::Result<()> {
        let connection = &self.session.connection;
        // Whether readers were in the way, the pages in the WAL, and how many of them are in the file too.
        let run = |pragma| -> rusqlite::Result<(bool, i64, i64)> {
            connection.prepare_cached(pragma)?.query_row([], |row| row.try_into())
        };
        if run("PRAGMA wal_checkpoint(NOOP)")?.1 < LONG_LOG {
            self.held_at = None;
            return Ok(());
        }
        let (_, pages, copied) = run("PRAGMA wal_checkpoint(PASSIVE)")?;
        if pages >= OVERLONG_LOG && self.held_at != Some(copied) {
            connection.busy_timeout(READER_PATIENCE)?;
            let restarted = run("PRAGMA wal_checkpoint(RESTART)");
            connection.busy_timeout(LOCK_PATIENCE)?;
            let (is_held, _, copied) = restarted?;
            self.held_at = is_held.then_some(copied);
        }
        Ok(())
    }

    /// There is room again once the reserve fits twice, or deletes have freed pages in the file.
    fn has_room(&mut self) -> Result<bool> {
        let Some(since) = self.full_since else { return Ok(true) };
        if since.elapsed() > Duration::from_secs(1) {
            self.full_since = hold(&self.reserve, 2 * RESERVE).is_err().then(Instant::now);
        }
        let free = "SELECT freelist_count * page_size FROM pragma_freelist_count, pragma_page_size";
        let free: i64 = self.session.connection.query_row(free, [], |row| row.get(0))?;
        Ok(self.full_since.is_none() || free > 4 << 20)
    }
}

/// Takes the reserve, if `needed` bytes are free.
fn hold(reserve: &Path, needed: u64) -> std::io::Result<()> {
    let file = File::options().write(true).create(true).truncate(false).mode(0o600).open(reserve)?;
    match fallocate(&file, FallocateFlags::empty(), 0, needed) {
        Err(rustix::io::Errno::NOSPC | rustix::io::Errno::DQUOT) => {
            fs::remove_file(reserve)?;
            Err(std::io::ErrorKind::StorageFull.into())
        }
        // A file system that cannot preallocate does without.
        _ => file.set_len(RESERVE),
    }
}
