//! A transaction that waits for the server only when an operation needs an answer.

use std::collections::HashMap;
use std::time::Instant;

use super::ahead::Ahead;
use super::link::{Answer, Begin, CATCH_UP, IDS_LAG, Link, Request};
use crate::drivers::format;
use crate::drivers::sql::{Question, Row, STEADY_TABLES, Sql, Subject, Value};
use crate::{Error, Result, Timestamp};

/// The most statements that wait to be sent.
const MOST_WAITING: usize = 1000;
/// What an operation usually takes: one for its content, and one for its version.
const IDS_AN_OPERATION: usize = 2;
/// Each comes with the time in microseconds.
const NEXT_IDS: &str =
    "SELECT nextval('ids'), (SELECT CAST(extract(epoch FROM clock_timestamp()) * 1e6 AS BIGINT))
    FROM generate_series(1, ?1)";

pub struct Session {
    pub link: Link,
    stage: Stage,
    waiting: Vec<Request>,
    /// Answers that hold until the transaction ends, or changes their tables.
    known: HashMap<Request, Vec<Row>>,
    ahead: Ahead,
    ids: std::vec::IntoIter<i64>,
    /// Whether they are too far behind to be given out, as after a backup was put back under this connection.
    are_ids_behind: bool,
    caught_up: Option<Instant>,
    operations: usize,
    undo: Undo,
    /// Set while a read must not wait. It says whether it would have had to.
    would_wait: Option<bool>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Closed,
    /// What begins the transaction is the first that waits.
    Unsent,
    Open,
    /// The commit has been sent, and has not been seen to succeed.
    Committing,
}

/// How the running operation's changes are taken back.
#[derive(Clone, Copy)]
enum Undo {
    /// It is alone in its transaction.
    RollBack,
    /// None has been sent, and they start here among those that wait.
    Unsent(usize),
    Savepoint,
}

impl Session {
    pub fn new(link: Link) -> Self {
        let (waiting, known, ahead, ids) = Default::default();
        Self {
            link,
            stage: Stage::Closed,
            waiting,
            known,
            ahead,
            ids,
            are_ids_behind: false,
            caught_up: None,
            operations: 0,
            undo: Undo::RollBack,
            would_wait: None,
        }
    }

    pub fn begin(&mut self, begin: Begin, operations: usize) {
        (self.stage, self.operations, self.undo) = (Stage::Unsent, operations, Undo::RollBack);
        // An id from before the snapshot could be lower than one that the snapshot has.
        self.ids = Vec::new().into_iter();
        self.known.clear();
        self.ahead.clear();
        self.waiting = vec![self.link.begin(begin)];
        // This only saves the round trip that ids which are behind would cost.
        let is_due = self.caught_up.is_none_or(|then| then.elapsed() >= IDS_LAG);
        if is_due && !matches!(begin, Begin::Read | Begin::Migration) {
            self.waiting.push(Request::Script(CATCH_UP.clone()));
        }
    }

    /// Has these questions go with the first query, and a request for ids too. It comes before any operation.
    pub fn ask_ahead<'a>(&mut self, questions: impl Iterator<Item = &'a Question<'static>>) {
        let mut requests: Vec<_> = questions.filter_map(|question| self.ahead.expect(question)).collect();
        if !requests.is_empty() {
            requests.push(self.request_for_ids());
        }
        self.waiting.append(&mut requests);
    }

    /// If the operation fails, the others of the transaction go on without its changes.
    pub fn all_or_nothing(&mut self, operation: impl FnOnce(&mut dyn Sql) -> Result<()>) -> Result<()> {
        self.undo = if self.operations > 1 { Undo::Unsent(self.waiting.len()) } else { Undo::RollBack };
        let outcome = operation(self);
        match std::mem::replace(&mut self.undo, Undo::RollBack) {
            Undo::Unsent(first) if outcome.is_err() => self.waiting.truncate(first),
            Undo::Savepoint if outcome.is_err() => {
                self.known.clear();
                self.waiting = vec![Request::Script("ROLLBACK TO operation".into())];
            }
            _ => {}
        }
        outcome
    }

    /// `None` if the read has asked for something that is not known. That is then part of the next `ask_all`.
    pub fn without_waiting(&mut self, read: impl FnOnce(&mut dyn Sql) -> Result<()>) -> Option<Result<()>> {
        self.would_wait = Some(false);
        let outcome = read(self);
        (self.would_wait.take() == Some(false)).then_some(outcome)
    }

    pub fn ask_all(&mut self) -> Result<()> {
        for (request, answer) in self.flush()? {
            self.known.insert(request, answer.rows);
        }
        Ok(())
    }

    pub fn commit(&mut self) -> Result<()> {
        // The format has to be seen first.
        if self.stage == Stage::Unsent {
            self.flush()?;
        }
        self.check()?;
        self.stage = Stage::Committing;
        self.ask(Request::Script("COMMIT".into()))?;
        self.stage = Stage::Closed;
        Ok(())
    }

    pub fn has_sent_commit(&self) -> bool {
        self.stage == Stage::Committing
    }

    /// Does nothing outside a transaction.
    pub fn roll_back(&mut self) -> Result<()> {
        self.waiting.clear();
        self.known.clear();
        match std::mem::replace(&mut self.stage, Stage::Closed) {
            Stage::Closed | Stage::Unsent => Ok(()),
            Stage::Open | Stage::Committing => self.link.script("ROLLBACK".into()).map(drop),
        }
    }

    fn check(&self) -> Result<()> {
        self.link.failure.clone().map_or(Ok(()), Err)
    }

    fn ask(&mut self, request: Request) -> Result<Answer> {
        if let Some(would_wait) = &mut self.would_wait {
            *would_wait = true;
            if matches!(request, Request::Query(..)) && !self.waiting.contains(&request) {
                self.waiting.push(request);
            }
            return Err(Error::Busy);
        }
        let reads = matches!(&request, Request::Query(text, _) if is_select(text));
        if let Undo::Unsent(first) = self.undo {
            self.undo = if reads && first == self.waiting.len() {
                Undo::Unsent(0)
            } else {
                self.waiting.insert(first, Request::Script("SAVEPOINT operation".into()));
                Undo::Savepoint
            };
        }
        self.waiting.push(request);
        Ok(self.flush()?.pop().map(|(_, answer)| answer).unwrap_or_default())
    }

    fn flush(&mut self) -> Result<Vec<(Request, Answer)>> {
        let requests = std::mem::take(&mut self.waiting);
        self.check()?;
        let begins = self.stage == Stage::Unsent;
        self.stage = if begins { Stage::Open } else { self.stage };
        let mut answers = Vec::new();
        let outcome = self.link.exchange(&requests, &mut answers);
        // A newer format explains whatever has failed after it.
        if let Some(row) = answers.first_mut().filter(|_| begins).and_then(|begun| begun.rows.first_mut())
            && let Err(error) = row.take().and_then(format::known)
        {
            self.link.conflicted = false;
            return Err(self.link.failure.insert(error).clone());
        }
        outcome?;
        for (request, answer) in requests.iter().zip(&mut answers) {
            match request {
                Request::Query(text, _) if text == NEXT_IDS => {
                    let (mut ids, lag) = (Vec::new(), IDS_LAG.as_micros() as i64);
                    self.are_ids_behind = false;
                    for row in &mut answer.rows {
                        let (id, micros) = (row.take::<i64>()?, row.take::<i64>()?);
                        self.are_ids_behind |= id < micros - lag;
                        ids.push(id);
                    }
                    ids.sort_unstable();
                    self.ids = ids.into_iter();
                }
                Request::Script(text) if *text == *CATCH_UP => self.caught_up = Some(Instant::now()),
                _ if begins => self.ahead.take_in(request, answer),
                _ => {}
            }
        }
        Ok(requests.into_iter().zip(answers).collect())
    }

    fn request_for_ids(&self) -> Request {
        Request::Query(NEXT_IDS.into(), vec![Value::Int((self.operations * IDS_AN_OPERATION) as i64)])
    }

    fn put_off(
        &mut self,
        subject: Option<&Subject<'_>>,
        statement: &str,
        parameters: &[Value<'_>],
    ) -> Result<()> {
        self.note_change(statement, subject);
        let request = Request::Execute(statement.into(), owned(parameters));
        if self.waiting.len() >= MOST_WAITING || self.would_wait.is_some() {
            return self.ask(request).map(drop);
        }
        self.waiting.push(request);
        Ok(())
    }

    fn note_change(&mut self, statement: &str, subject: Option<&Subject<'_>>) {
        self.ahead.note_change(statement, subject);
        if STEADY_TABLES.iter().any(|table| statement.contains(table)) {
            self.known.clear();
        }
    }
}

impl Sql for Session {
    fn execute(&mut self, statement: &str, parameters: &[Value<'_>]) -> Result<u64> {
        self.note_change(statement, None);
        Ok(self.ask(Request::Execute(statement.into(), owned(parameters)))?.changed)
    }

    fn send(&mut self, statement: &str, parameters: &[Value<'_>]) -> Result<()> {
        self.put_off(None, statement, parameters)
    }

    fn send_about(&mut self, subject: &Subject<'_>, statement: &str, parameters: &[Value<'_>]) -> Result<()> {
        self.put_off(Some(subject), statement, parameters)
    }

    fn query(&mut self, statement: &str, parameters: &[Value<'_>]) -> Result<Vec<Row>> {
        if !is_select(statement) {
            self.note_change(statement, None);
        }
        let request = Request::Query(statement.into(), owned(parameters));
        match self.known.get(&request).or_else(|| self.ahead.answer(&request)) {
            Some(rows) => Ok(rows.clone()),
            None => Ok(self.ask(request)?.rows),
        }
    }

    fn query_steady(&mut self, statement: &str, parameters: &[Value<'_>]) -> Result<Vec<Row>> {
        let rows = self.query(statement, parameters)?;
        self.known.entry(Request::Query(statement.into(), owned(parameters))).or_insert_with(|| rows.clone());
        Ok(rows)
    }

    fn script(&mut self, statements: &str) -> Result<()> {
        self.known.clear();
        self.ahead.clear();
        self.ask(Request::Script(statements.replace(" BLOB", " BYTEA").replace(" WITHOUT ROWID", "")))
            .map(drop)
    }

    fn next_id(&mut self, _: Timestamp) -> Result<i64> {
        if self.ids.len() == 0 {
            self.ask(self.request_for_ids())?;
        }
        if self.are_ids_behind {
            self.waiting.push(Request::Script(CATCH_UP.clone()));
            self.ask(self.request_for_ids())?;
            self.are_ids_behind = false;
        }
        self.ids.next().ok_or_else(|| Error::Corrupt("the sequence gave no id".into()))
    }

    fn shard(&self) -> i64 {
        self.link.shard
    }

    fn exclude_writers(&mut self) -> Result<()> {
        self.script("LOCK TABLE turn IN EXCLUSIVE MODE")
    }
}

fn is_select(statement: &str) -> bool {
    statement.starts_with("SELECT")
}

fn owned(parameters: &[Value<'_>]) -> Vec<Value<'static>> {
    parameters.iter().map(Value::owned).collect()
}
