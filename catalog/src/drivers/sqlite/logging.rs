//! How the writer's transactions enter the commit log.
//!
//! A transaction that changes users' data stays open until the nodes have its record, so nothing can read or act on it
//! before. Upkeep is committed at once, and its changes wait in the file for the next record.

use std::sync::{Arc, OnceLock};

use super::capture;
use super::record::Record;
use super::session::Session;
use crate::drivers::lane::Verdict;
use crate::drivers::log::{CommitLog, LogState, Need, Reach, Shortfall};
use crate::{Clock, Error, Result};

/// Waiting changes get a record of their own at the first of these sizes. At the second they are given up for a gap.
const ENOUGH_WAITING: u64 = 256 << 10;
const MOST_WAITING: u64 = 16 << 20;

pub(crate) struct Logging {
    log: Arc<OnceLock<Arc<dyn CommitLog>>>,
    clock: Clock,
    /// As committed. `None` until the catalog has its present format.
    state: Option<LogState>,
    /// Whether the nodes may have a record that the file does not, so that the present term must have no further one.
    is_term_spent: bool,
}

/// What one transaction has done, as far as the log is concerned.
pub(crate) struct Draft {
    /// `None` while no log is attached, as during a start.
    reach: Option<Reach>,
    state: Option<LogState>,
    has_users_change: bool,
    has_urgent_change: bool,
    flushes: bool,
}

impl Logging {
    pub fn new(log: Arc<OnceLock<Arc<dyn CommitLog>>>, clock: Clock) -> Self {
        Self { log, clock, state: None, is_term_spent: true }
    }

    /// Comes before a transaction. `shortfall` is why the last attempt at it has failed.
    pub fn prepare(&mut self, session: &mut Session, shortfall: Option<Shortfall>) -> Result<Draft> {
        let reach = shortfall.map(Reach::Short).or_else(|| Some(self.log.get()?.reach()));
        if let Some(format) = session.followed {
            let ends_gap = |state: &LogState| state.is_in_gap && matches!(reach, Some(Reach::Ready { .. }));
            if self.is_term_spent || self.state.as_ref().is_none_or(ends_gap) {
                let connection = &session.connection;
                connection.execute_batch("BEGIN IMMEDIATE")?;
                let mut state = capture::load_state(connection)?.unwrap_or_default();
                if state.format != format {
                    capture::take_waiting(connection)?;
                    state.begin_gap();
                    (state.format, state.unlogged) = (format, state.last.sequence);
                }
                // A term is on this disk before any node sees it, so that a later one is always higher.
                state.begin_term(ends_gap(&state));
                capture::store_state(connection, &state)?;
                (self.state, self.is_term_spent) = (None, true);
                session.commit()?;
                (self.state, self.is_term_spent) = (Some(state), false);
            }
        }
        session.capture.begin(self.state.as_ref().is_some_and(|state| !state.is_in_gap));
        let state = self.state.clone();
        Ok(Draft { reach, state, has_users_change: false, has_urgent_change: false, flushes: false })
    }

    /// Ends the transaction's work. If it sends a record, the transaction may be committed only on a good verdict.
    pub fn seal(&mut self, session: &mut Session, draft: &mut Draft) -> Result<Option<Verdict>> {
        let (changes, is_broken) = (session.capture.take(), std::mem::take(&mut session.breaks_log));
        let (connection, Some(state)) = (&session.connection, &mut draft.state) else { return Ok(None) };
        let log = self.log.get().filter(|_| matches!(draft.reach, Some(Reach::Ready { .. })));
        let is_users = draft.has_users_change && draft.reach.is_some();
        state.waiting += changes.len() as u64;
        state.is_urgent |= draft.has_users_change || draft.has_urgent_change;
        let is_due =
            state.is_urgent || state.waiting >= ENOUGH_WAITING || (draft.flushes && state.waiting > 0);
        let mut record = None;
        if is_broken || (!state.is_in_gap && log.is_none() && (is_users || state.waiting > MOST_WAITING)) {
            capture::take_waiting(connection)?;
            state.begin_gap();
        }
        if state.is_in_gap {
            state.is_urgent = false;
            state.unlogged = if is_users { state.last.sequence } else { state.unlogged };
        } else if log.is_some() && is_due {
            let changes = match state.waiting > changes.len() as u64 {
                true => [capture::take_waiting(connection)?, changes].concat(),
                false => changes,
            };
            let (bytes, position) = Record {
                term: state.term.number,
                sequence: state.last.sequence + 1,
                previous: state.last.checksum,
                time: self.clock.now(),
                last_id: session.last_id,
                tally: session.tally.stored(connection)?,
                changes: &changes,
            }
            .encode();
            state.changed = if state.is_urgent { position.sequence } else { state.changed };
            (state.last, state.waiting, state.is_urgent) = (position, 0, false);
            state.bytes += bytes.len() as u64;
            record = Some(bytes);
        } else if !changes.is_empty() {
            capture::add_waiting(connection, &changes)?;
        }
        if self.state.as_ref() != Some(state) {
            capture::store_state(connection, state)?;
        }
        self.is_term_spent = record.is_some();
        Ok(log.zip(record).map(|(log, record)| log.append(state.term, state.last.sequence, record)))
    }

    pub fn committed(&mut self, draft: Draft) {
        self.is_term_spent = draft.state.is_none();
        self.state = draft.state;
    }

    /// After a commit that has failed, the file may have it or not.
    pub fn doubt(&mut self) {
        self.is_term_spent = true;
    }
}

impl Draft {
    /// Why an operation cannot be run now.
    pub fn refusal(&self, need: Need, grows: bool) -> Option<Error> {
        let has_waiting = self.state.as_ref().is_some_and(|state| state.waiting > 0);
        let needs_log = need == Need::First || (need == Need::Flush && has_waiting);
        match self.reach.as_ref()? {
            Reach::Ready { has_room: false } if grows => Some(Error::NoRoomToLog),
            Reach::Short(Shortfall::Full) if needs_log => Some(Error::NoRoomToLog),
            Reach::Short(Shortfall::Blocked(reason)) if needs_log => Some(Error::Unavailable(reason.clone())),
            _ => None,
        }
    }

    pub fn will_wait(&self) -> bool {
        self.has_users_change && matches!(self.reach, Some(Reach::Ready { .. }))
    }

    /// Takes note of an operation that has succeeded.
    pub fn ran(&mut self, need: Need, has_changed: bool) {
        self.has_users_change |= has_changed && need == Need::First;
        self.has_urgent_change |= has_changed && need == Need::Soon;
        self.flushes |= need == Need::Flush;
    }
}
