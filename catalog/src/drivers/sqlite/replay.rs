//! Applies records of the commit log to a catalog that is not in use. Every call here blocks.

use std::path::Path;

use rusqlite::params_from_iter;
use rusqlite::types::{Assign, ValueRef};

use super::capture::{self, Table};
use super::record::{Change, Record};
use super::session::Session;
use crate::drivers::format;
use crate::drivers::log::{LogState, LogTerm};
use crate::{Error, Result, Timestamp};

/// One transaction. Dropping it leaves the catalog as it was.
pub struct Replay {
    session: Session,
    /// For each table, the statements that store a row and that remove one.
    statements: Vec<[String; 2]>,
    state: LogState,
    /// The time, the last id and the checksum of all rows, as the last record has them.
    last: Option<(Timestamp, i64, i64)>,
}

struct Bound<'a>(ValueRef<'a>);

impl Replay {
    /// `None` if the catalog has no place in a log.
    pub fn open(file: &Path) -> Result<Option<Self>> {
        let mut session = Session::open(file)?;
        let format = format::format(&mut session)?;
        let connection = &session.connection;
        let Some(state) = capture::load_state(connection)?.filter(|state| state.format == format) else {
            return Ok(None);
        };
        // The checksum's triggers must also see the rows that others replace.
        connection
            .execute_batch("PRAGMA recursive_triggers = ON; PRAGMA cache_size = -65536; BEGIN IMMEDIATE")?;
        session.tally.start(connection, format, false)?;
        let statements = capture::tables(connection)?.into_iter().map(|Table { name, columns, key }| {
            let slots = |columns: &[String]| vec!["?"; columns.len()].join(", ");
            [
                format!("REPLACE INTO {name} ({}) VALUES ({})", columns.join(", "), slots(&columns)),
                format!("DELETE FROM {name} WHERE ({}) = ({})", key.join(", "), slots(&key)),
            ]
        });
        Ok(Some(Self { statements: statements.collect(), session, state, last: None }))
    }

    pub fn state(&self) -> &LogState {
        &self.state
    }

    /// When the last record that was applied was made.
    pub fn time(&self) -> Option<Timestamp> {
        self.last.map(|(time, ..)| time)
    }

    /// Returns `false`, and changes nothing, for bytes that are not the record that comes next.
    pub fn apply(&mut self, term: LogTerm, record: &[u8]) -> Result<bool> {
        let (record, position) = match Record::decode(record) {
            Err(Error::Corrupt(_)) => return Ok(false),
            decoded => decoded?,
        };
        let (state, next) = (&mut self.state, record.sequence.checked_sub(1));
        if (record.term, next, record.previous)
            != (term.number, Some(state.last.sequence), state.last.checksum)
        {
            return Ok(false);
        }
        record.each_change(|Change { table, removes, values }| {
            let unknown = || Error::Corrupt("the commit log names a table that the catalog lacks".into());
            let statement = &self.statements.get(table).ok_or_else(unknown)?[usize::from(removes)];
            let values = params_from_iter(values.into_iter().map(Bound));
            Ok(self.session.connection.prepare_cached(statement)?.execute(values).map(drop)?)
        })?;
        (state.term, state.last, state.changed) = (term, position, position.sequence);
        self.last = Some((record.time, record.last_id, record.tally));
        Ok(true)
    }

    /// Whether the rows add up to the checksum that they had in the catalog which made the last record.
    pub fn is_faithful(&self) -> Result<bool> {
        let sum = self.session.tally.stored(&self.session.connection)? ^ self.session.tally.get();
        Ok(self.last.is_none_or(|(.., tally)| tally == sum))
    }

    pub fn commit(self) -> Result<()> {
        let (connection, Some((_, last_id, _))) = (&self.session.connection, self.last) else {
            return Ok(());
        };
        self.session.tally.store(connection)?;
        connection.execute("UPDATE last_id SET id = MAX(id, ?1)", [last_id])?;
        capture::take_waiting(connection)?;
        capture::store_state(connection, &LogState { waiting: 0, is_urgent: false, ..self.state })?;
        Ok(connection.execute_batch("COMMIT")?)
    }
}

impl rusqlite::ToSql for Bound<'_> {
    fn to_sql(&self, parameter: Assign) -> rusqlite::Result<()> {
        self.0.to_sql(parameter)
    }
}
