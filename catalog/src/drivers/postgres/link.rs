//! One connection: sends many statements without waiting between them, and sorts its errors.

use std::collections::HashMap;
use std::error::Error as _;
use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{LocalBoxFuture, maybe_done};
use tokio::runtime::{Builder, Runtime};
use tokio_postgres::error::{DbError, Severity, SqlState};
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, SimpleQueryMessage, Statement};

use super::server::Server;
use super::values::{fit, read, type_of};
use crate::drivers::sql::{Row, Value};
use crate::{Error, Result};

const STATEMENT_LIMIT: Duration = Duration::from_secs(30);
/// Behind a pooler a connection has no session to hold a shard with, so it draws one of so many.
const POOLED_SHARDS: u64 = 256;

/// Every query has an index that it is written for, and a scan would lock a whole table against other writers. Compiling
/// one, or starting workers for it, takes longer than running it.
/// The timeouts free the locks of a gateway that is paused in mid-transaction, and end a wait that we have given up.
const SETTINGS: [&str; 10] = [
    "enable_seqscan = off",
    "enable_bitmapscan = off",
    "enable_hashjoin = off",
    "enable_mergejoin = off",
    "jit = off",
    "max_parallel_workers_per_gather = 0",
    "plan_cache_mode = force_generic_plan",
    "idle_in_transaction_session_timeout = '4s'",
    "lock_timeout = '25s'",
    "client_min_messages = warning",
];

/// How far ids may be behind the time.
pub const IDS_LAG: Duration = Duration::from_millis(100);
/// Moves the ids up to the time in microseconds, so that a backup or a lagging standby gives none out a second time.
///
/// They must never move back. The lock keeps out others that move them, and is freed by the rollback, which does not undo
/// `setval`. Those that only take ids cannot use up [`IDS_LAG`] between the reading and the setting.
pub static CATCH_UP: LazyLock<String> = LazyLock::new(|| {
    format!(
        "SAVEPOINT catch_up; SELECT pg_advisory_xact_lock(1634623842, -2);
         SELECT setval('ids', micros) FROM ids, CAST(extract(epoch FROM clock_timestamp()) * 1e6 AS BIGINT) micros
         WHERE last_value < micros - {}; ROLLBACK TO catch_up; RELEASE catch_up",
        IDS_LAG.as_micros()
    )
});
/// `turn` holds no rows. Its lock is taken before the transaction's snapshot, which an advisory lock would not be.
const FOUNDATION: &str = "BEGIN; SELECT pg_advisory_xact_lock(1634623842, -1);
    CREATE TABLE IF NOT EXISTS turn (); CREATE SEQUENCE IF NOT EXISTS ids;
    CREATE TABLE IF NOT EXISTS migrations (number BIGINT PRIMARY KEY); COMMIT";
const FREE_SHARD: &str =
    "SELECT n FROM generate_series(0, 4095) n WHERE pg_try_advisory_lock(1634623842, n) LIMIT 1";

/// How a transaction begins.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Begin {
    Read,
    Write,
    /// After the others that take turns, and beside all that do not.
    InTurn,
    Alone,
    /// Each statement sees what was committed before it, and so all that it has waited for.
    Migration,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Request {
    /// Statements without parameters. Its answer has the numbers that they give.
    Script(String),
    Execute(String, Vec<Value<'static>>),
    Query(String, Vec<Value<'static>>),
}

#[derive(Clone, Default)]
pub struct Answer {
    pub rows: Vec<Row>,
    pub changed: u64,
}

pub struct Link {
    /// Runs the connection on the blocking thread that is using it.
    runtime: Option<Runtime>,
    client: Client,
    /// `None` behind a pooler, where the next transaction may have another session.
    statements: Option<HashMap<String, Statement>>,
    pub shard: i64,
    /// See [`Server::term`].
    pub term: u64,
    /// How long an answer is waited for.
    limit: Duration,
    /// The first of this transaction, after which it can only be rolled back.
    pub failure: Option<Error>,
    pub conflicted: bool,
    pub lost: bool,
    /// Whether the server has turned out not to take writes.
    pub demoted: bool,
}

type Outcome<T> = Result<T, tokio_postgres::Error>;

impl Link {
    pub fn connect(server: &Server, writes: bool) -> Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let (term, connected) = (server.term(), runtime.block_on(server.connect()));
        let (client, is_pooled) = match connected {
            Ok(connected) => connected,
            Err(error) => return (runtime.shutdown_background(), Err(error)).1,
        };
        let mut link = Self {
            runtime: Some(runtime),
            client,
            statements: (!is_pooled).then(HashMap::new),
            shard: (RandomState::new().hash_one(()) % POOLED_SHARDS) as i64,
            term,
            limit: STATEMENT_LIMIT,
            failure: None,
            conflicted: false,
            lost: false,
            demoted: false,
        };
        if !is_pooled {
            link.script(format!("{} {}", settings("SET"), durability(false)))?;
        }
        let is_bare = "SELECT 1 WHERE to_regclass('turn') IS NULL OR to_regclass('migrations') IS NULL";
        if writes && link.script(is_bare.into())?.is_some() {
            link.script(FOUNDATION.into())?;
        }
        if writes && !is_pooled {
            link.shard = link.script(FREE_SHARD.into())?.unwrap_or(link.shard);
        }
        Ok(link)
    }

    /// Forgets the last transaction's failure, and gives the script that begins the next. That of a write gives the
    /// catalog's format: a migration holds `turn` alone, so a write sees the format that it will commit to.
    pub fn begin(&mut self, begin: Begin) -> Request {
        (self.failure, self.conflicted) = (None, false);
        self.limit = if begin == Begin::Migration { Duration::MAX } else { STATEMENT_LIMIT };
        let (local, durable) = match self.statements {
            Some(_) => Default::default(),
            None => (settings("SET LOCAL"), durability(true)),
        };
        let write = |mode| {
            format!(
                "BEGIN ISOLATION LEVEL SERIALIZABLE; {local} LOCK TABLE turn IN {mode} MODE; {durable} SELECT \
                 MAX(number) FROM migrations"
            )
        };
        Request::Script(match begin {
            Begin::Read => format!("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; {local}"),
            Begin::Write => write("ROW SHARE"),
            Begin::InTurn => write("SHARE UPDATE EXCLUSIVE"),
            Begin::Alone => write("EXCLUSIVE"),
            Begin::Migration => format!(
                "BEGIN ISOLATION LEVEL READ COMMITTED; {local} {durable} SET LOCAL statement_timeout = 0; SET \
                 LOCAL lock_timeout = 0; SET LOCAL idle_in_transaction_session_timeout = '5min'"
            ),
        })
    }

    /// Sends the requests in their order, and then waits for all. `answers` gets those before the first failure.
    pub fn exchange(&mut self, requests: &[Request], answers: &mut Vec<Answer>) -> Result<()> {
        let mut sent = 0;
        for (index, request) in requests.iter().enumerate() {
            let (Request::Execute(text, parameters) | Request::Query(text, parameters)) = request else {
                continue;
            };
            if self.statements.as_ref().is_some_and(|known| !known.contains_key(text)) {
                // What comes before may make the tables that it names.
                self.pipeline(&requests[std::mem::replace(&mut sent, index)..index], answers)?;
                let types: Vec<_> = parameters.iter().map(type_of).collect();
                let prepared = self.wait(self.client.prepare_typed(&text.replace('?', "$"), &types));
                let statement = self.note(prepared)?;
                self.statements.get_or_insert_default().insert(text.clone(), statement);
            }
            // A statement that cannot be encoded would be left out, and the commit behind it sent all the same.
            let prepared = self.statements.as_ref().and_then(|known| known.get(text));
            if prepared.is_some_and(|statement| !fit(parameters, statement.params())) {
                let error = Error::Unavailable(format!("the parameters do not fit the statement {text}"));
                return Err(self.failure.get_or_insert(error).clone());
            }
        }
        self.pipeline(&requests[sent..], answers)
    }

    /// The first number that it gives.
    pub fn script(&mut self, text: String) -> Result<Option<i64>> {
        let mut answers = Vec::new();
        self.pipeline(&[Request::Script(text)], &mut answers)?;
        answers.iter_mut().flat_map(|answer| &mut answer.rows).next().map(Row::take).transpose()
    }

    fn pipeline(&mut self, requests: &[Request], answers: &mut Vec<Answer>) -> Result<()> {
        let outcome = self.wait(async {
            // The first poll sends a request, so this fixes their order.
            let mut calls: Vec<_> = requests.iter().map(|request| maybe_done(self.call(request))).collect();
            for call in &mut calls {
                let _ = futures::poll!(call);
            }
            let mut outcomes = Vec::with_capacity(calls.len());
            for mut call in calls {
                (&mut call).await;
                outcomes.extend(std::pin::Pin::new(&mut call).take_output());
            }
            // All are waited for, so that no commit is still on its way when a failure is reported.
            outcomes.into_iter().try_for_each(|outcome| outcome.map(|answer| answers.push(answer)))
        });
        self.note(outcome)
    }

    fn call<'a>(&'a self, request: &'a Request) -> LocalBoxFuture<'a, Outcome<Answer>> {
        let (client, statement) = (&self.client, |text| self.statements.as_ref()?.get(text));
        let typed = |parameters: &'a [Value<'static>]| -> Vec<(&(dyn ToSql + Sync), _)> {
            parameters.iter().map(|value| (value as _, type_of(value))).collect()
        };
        let call = async move {
            let rows = match request {
                Request::Script(text) => {
                    let rows =
                        client.simple_query(text).await?.into_iter().filter_map(|message| match message {
                            SimpleQueryMessage::Row(row) => row.get(0)?.parse().ok(),
                            _ => None,
                        });
                    let rows = rows.map(|number| Row(vec![Value::Int(number)].into_iter())).collect();
                    return Ok(Answer { rows, changed: 0 });
                }
                Request::Execute(text, parameters) => {
                    let changed = match statement(text) {
                        Some(statement) => client.execute_raw(statement, parameters).await?,
                        None => client.execute_typed(&text.replace('?', "$"), &typed(parameters)).await?,
                    };
                    return Ok(Answer { rows: Vec::new(), changed });
                }
                Request::Query(text, parameters) => match statement(text) {
                    Some(statement) => {
                        let parameters: Vec<_> =
                            parameters.iter().map(|value| value as &(dyn ToSql + Sync)).collect();
                        client.query(statement, &parameters).await?
                    }
                    None => client.query_typed(&text.replace('?', "$"), &typed(parameters)).await?,
                },
            };
            Ok(Answer { rows: rows.iter().map(read).collect::<Outcome<_>>()?, changed: 0 })
        };
        call.boxed_local()
    }

    /// `None` if there was no answer in time.
    fn wait<T>(&self, call: impl Future<Output = Outcome<T>>) -> Option<Outcome<T>> {
        let runtime = self.runtime.as_ref().filter(|_| !self.lost)?;
        runtime.block_on(async { tokio::time::timeout(self.limit, call).await.ok() })
    }

    fn note<T>(&mut self, outcome: Option<Outcome<T>>) -> Result<T> {
        let error = match outcome {
            Some(Ok(value)) => return Ok(value),
            Some(Err(error)) => self.sort(&error),
            None => {
                self.lost = true;
                Error::Unavailable("PostgreSQL does not answer".into())
            }
        };
        Err(self.failure.get_or_insert(error).clone())
    }

    fn sort(&mut self, error: &tokio_postgres::Error) -> Error {
        // Two that insert one name, or create one table, have also run into each other.
        let conflicts = [
            SqlState::T_R_SERIALIZATION_FAILURE,
            SqlState::T_R_DEADLOCK_DETECTED,
            SqlState::UNIQUE_VIOLATION,
            SqlState::DUPLICATE_TABLE,
        ];
        self.conflicted |= error.code().is_some_and(|code| conflicts.contains(code));
        // A standby refuses a serializable transaction before it comes to a write.
        let refusals = [SqlState::READ_ONLY_SQL_TRANSACTION, SqlState::FEATURE_NOT_SUPPORTED];
        self.demoted |= error.code().is_some_and(|code| refusals.contains(code));
        // A pooler may call the loss of its server a mere error, of the class for connections.
        let is_passing = |error: &DbError| {
            error.parsed_severity() == Some(Severity::Error) && !error.code().code().starts_with("08")
        };
        self.lost |= self.demoted || !error.as_db_error().is_some_and(is_passing);
        if error.code() == Some(&SqlState::DISK_FULL) {
            return Error::Full;
        }
        let cause = error.source().map(|cause| format!(": {cause}")).unwrap_or_default();
        Error::Unavailable(format!("PostgreSQL: {error}{cause}"))
    }
}

impl Drop for Link {
    /// A plain drop blocks, which is not allowed where the last handle to a catalog may go.
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

fn settings(verb: &str) -> String {
    SETTINGS.iter().map(|setting| format!("{verb} {setting}; ")).collect()
}

/// Leaves alone a setting that waits for more than the server's own disk.
fn durability(is_local: bool) -> String {
    format!(
        "SELECT set_config('synchronous_commit', 'on', {is_local}) WHERE current_setting('synchronous_commit') = 'off';"
    )
}
