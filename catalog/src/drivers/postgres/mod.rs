//! The PostgreSQL driver: serializable transactions, run again when they conflict.

pub mod server;

use std::collections::HashMap;
use std::error::Error as _;
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use tokio::runtime::{Builder, Runtime};
use tokio_postgres::error::SqlState;
use tokio_postgres::types::{IsNull, ToSql, Type, to_sql_checked};
use tokio_postgres::{Client, SimpleQueryMessage, Statement};

use self::server::Server;
use super::format;
use super::lane::{Batch, Connection, Lane, Operation, Turn};
use super::sql::{Row, Sql, Value};
use crate::{Error, Result, Timestamp};

/// For reads, and as many for writes.
const CONNECTIONS: usize = 6;
/// A write that has conflicted this often keeps all others out for its next try.
const OPTIMISTIC_TRIES: u32 = 3;
const TRIES: u32 = 6;
const STATEMENT_LIMIT: Duration = Duration::from_secs(30);

/// Every query has an index that it is written for, and a scan would lock a whole table against other writers.
/// The timeouts free the locks of a gateway that is paused in mid-transaction, and end a wait that we have given up.
const SETTINGS: &str = "SET enable_seqscan = off; SET enable_bitmapscan = off; SET enable_hashjoin = off; SET \
     enable_mergejoin = off; SET jit = off; SET plan_cache_mode = force_generic_plan; SET \
     idle_in_transaction_session_timeout = '4s'; SET lock_timeout = '25s'; SET client_min_messages = \
     warning; SELECT set_config('synchronous_commit', 'on', false) WHERE \
     current_setting('synchronous_commit') = 'off'";

/// `turn` holds no rows. Its lock is taken before the transaction's snapshot, which an advisory lock would not be.
const FOUNDATION: &str = "BEGIN; SELECT pg_advisory_xact_lock(1634623842, -1);
    CREATE TABLE IF NOT EXISTS turn (); CREATE SEQUENCE IF NOT EXISTS ids;
    CREATE TABLE IF NOT EXISTS migrations (number BIGINT PRIMARY KEY); COMMIT";
const FREE_SHARD: &str =
    "SELECT n FROM generate_series(0, 4095) n WHERE pg_try_advisory_lock(1634623842, n) LIMIT 1";
const READ: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY";
/// A migration holds `turn` alone, so a write sees the format that it will commit to.
const WRITE: &str = "BEGIN ISOLATION LEVEL SERIALIZABLE; LOCK TABLE turn IN ROW SHARE MODE; SELECT MAX(number) FROM \
     migrations";
const WRITE_ALONE: &str = "BEGIN ISOLATION LEVEL SERIALIZABLE; LOCK TABLE turn IN EXCLUSIVE MODE; SELECT MAX(number) FROM \
     migrations";
/// Each statement sees what was committed before it, and so all that [`Sql::exclude_writers`] has waited for.
const MIGRATE: &str = "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL statement_timeout = 0;
    SET LOCAL lock_timeout = 0; SET LOCAL idle_in_transaction_session_timeout = '5min'";

/// Returns the lanes for reads and for writes. They connect when they are first used, and again after a failure.
pub(crate) fn open(url: &str) -> Result<(Arc<Lane>, Arc<Lane>)> {
    let server = Arc::new(Server::parse(url)?);
    let lane = |writes| {
        let worker =
            |_| Box::new(Worker { server: server.clone(), writes, session: None }) as Box<dyn Connection>;
        Lane::new((0..CONNECTIONS).map(worker).collect(), 1, Duration::ZERO)
    };
    Ok((lane(false), lane(true)))
}

struct Worker {
    server: Arc<Server>,
    writes: bool,
    session: Option<Session>,
}

struct Session {
    driver: Driver,
    client: Client,
    statements: HashMap<String, Statement>,
    shard: i64,
    /// See [`Server::term`].
    term: u64,
    /// Sent together with the transaction's first statement, which saves a round trip.
    begin: Option<&'static str>,
}

/// Runs one connection on the blocking thread that is using it.
struct Driver {
    runtime: Option<Runtime>,
    /// How long a statement is waited for.
    limit: Duration,
    conflicted: bool,
    lost: bool,
    /// Whether the server has turned out not to take writes.
    demoted: bool,
}

impl Connection for Worker {
    fn run(&mut self, batch: &mut Batch) -> Turn {
        Turn::Done(batch.operations.iter_mut().map(|operation| self.transact(&mut **operation)).collect())
    }
}

impl Worker {
    fn transact(&mut self, operation: &mut dyn Operation) -> Result<()> {
        for tries in 1.. {
            self.session.take_if(|session| session.term != self.server.term());
            let was_connected = self.session.is_some();
            let session = match &mut self.session {
                Some(session) => session,
                none => none.insert(Session::connect(&self.server, self.writes)?),
            };
            let write = if tries > OPTIMISTIC_TRIES { WRITE_ALONE } else { WRITE };
            let (begin, limit) = match (operation.migrates(), self.writes) {
                (true, _) => (MIGRATE, Duration::MAX),
                (false, true) => (write, STATEMENT_LIMIT),
                (false, false) => (READ, STATEMENT_LIMIT),
            };
            (session.begin, session.driver.limit, session.driver.conflicted) = (Some(begin), limit, false);
            let attempted = operation.attempt(session);
            let ended = session.script(if attempted.is_ok() { "COMMIT" } else { "ROLLBACK" });
            let Driver { conflicted, lost, demoted, .. } = session.driver;
            if demoted {
                self.server.end_term(session.term);
            }
            if lost {
                self.session = None;
            }
            // A connection may have died while it was idle. One that dies in a commit leaves its outcome unknown.
            let is_stale = lost && was_connected && (attempted.is_err() || !self.writes);
            if tries == TRIES || !(conflicted || is_stale) {
                return attempted.and(ended);
            }
        }
        Err(Error::Busy)
    }
}

impl Session {
    fn connect(server: &Server, writes: bool) -> Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let (term, connected) = (server.term(), runtime.block_on(server.connect()));
        let mut driver = Driver {
            runtime: Some(runtime),
            limit: STATEMENT_LIMIT,
            conflicted: false,
            lost: false,
            demoted: false,
        };
        let client = connected?;
        let (client, shard) = driver.wait(async {
            client.batch_execute(SETTINGS).await?;
            if !writes {
                return Ok((client, 0));
            }
            let is_bare = "SELECT to_regclass('turn') IS NULL OR to_regclass('migrations') IS NULL";
            if client.query_one(is_bare, &[]).await?.try_get(0)? {
                client.batch_execute(FOUNDATION).await?;
            }
            let shard: i32 = client.query_one(FREE_SHARD, &[]).await?.try_get(0)?;
            Ok((client, shard.into()))
        })?;
        Ok(Self { driver, client, statements: HashMap::new(), shard, term, begin: None })
    }

    fn prepare(&mut self, text: &str, parameters: &[Value<'_>]) -> Result<Statement> {
        if let Some(statement) = self.statements.get(text) {
            return Ok(statement.clone());
        }
        let types = parameters.iter().map(|parameter| match parameter {
            Value::Null => Type::UNKNOWN,
            Value::Int(_) => Type::INT8,
            Value::Text(_) => Type::TEXT,
            Value::Blob(_) => Type::BYTEA,
        });
        let (numbered, types) = (text.replace('?', "$"), types.collect::<Vec<_>>());
        let statement = self.driver.wait(begun(
            &self.client,
            self.begin.take(),
            self.client.prepare_typed(&numbered, &types),
        ))??;
        self.statements.insert(text.into(), statement.clone());
        Ok(statement)
    }
}

/// Sends `begin`, if there is one, and `then` behind it without waiting. The inner error is for a format that
/// `begin` found and this release does not know.
async fn begun<T>(
    client: &Client,
    begin: Option<&str>,
    then: impl Future<Output = Result<T, tokio_postgres::Error>>,
) -> Result<Result<T>, tokio_postgres::Error> {
    let Some(begin) = begin else { return then.await.map(Ok) };
    let (begun, value) = tokio::join!(biased; client.simple_query(begin), then);
    let format = begun?.iter().find_map(|message| match message {
        SimpleQueryMessage::Row(row) => row.get(0)?.parse().ok(),
        _ => None,
    });
    match format.map(format::known) {
        Some(Err(error)) => Ok(Err(error)),
        _ => value.map(Ok),
    }
}

impl Driver {
    fn wait<T>(&mut self, call: impl Future<Output = Result<T, tokio_postgres::Error>>) -> Result<T> {
        let runtime = self.runtime.as_ref().filter(|_| !self.lost);
        let outcome = runtime.and_then(|runtime| {
            runtime.block_on(async { tokio::time::timeout(self.limit, call).await.ok() })
        });
        let error = match outcome {
            Some(Ok(value)) => return Ok(value),
            Some(Err(error)) => error,
            None => {
                self.lost = true;
                return Err(Error::Unavailable("PostgreSQL does not answer".into()));
            }
        };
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
        self.lost |= self.demoted || error.as_db_error().is_none_or(|error| error.severity() != "ERROR");
        if error.code() == Some(&SqlState::DISK_FULL) {
            return Err(Error::Full);
        }
        Err(Error::Unavailable(
            error.source().map_or_else(
                || format!("PostgreSQL: {error}"),
                |cause| format!("PostgreSQL: {error}: {cause}"),
            ),
        ))
    }
}

impl Drop for Driver {
    /// A plain drop blocks, which is not allowed where the last handle to a catalog may go.
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

impl Sql for Session {
    fn execute(&mut self, statement: &str, parameters: &[Value<'_>]) -> Result<u64> {
        let statement = self.prepare(statement, parameters)?;
        self.driver.wait(begun(
            &self.client,
            self.begin.take(),
            self.client.execute_raw(&statement, parameters),
        ))?
    }

    fn query(&mut self, statement: &str, parameters: &[Value<'_>]) -> Result<Vec<Row>> {
        let statement = self.prepare(statement, parameters)?;
        let parameters: Vec<_> =
            parameters.iter().map(|parameter| parameter as &(dyn ToSql + Sync)).collect();
        let rows = self.driver.wait(begun(
            &self.client,
            self.begin.take(),
            self.client.query(&statement, &parameters),
        ))??;
        rows.iter().map(read).collect::<Result<_, _>>().map_err(|error| Error::Corrupt(error.to_string()))
    }

    fn script(&mut self, statements: &str) -> Result<()> {
        let statements = statements.replace(" BLOB", " BYTEA").replace(" WITHOUT ROWID", "");
        self.driver.wait(begun(&self.client, self.begin.take(), self.client.batch_execute(&statements)))?
    }

    fn next_id(&mut self, _: Timestamp) -> Result<i64> {
        let mut rows = self.query("SELECT nextval('ids')", &[])?;
        rows.first_mut().map_or_else(|| Err(Error::Corrupt("the sequence gave no id".into())), Row::take)
    }

    fn shard(&self) -> i64 {
        self.shard
    }

    fn exclude_writers(&mut self) -> Result<()> {
        self.script("LOCK TABLE turn IN EXCLUSIVE MODE")
    }
}

fn read(row: &tokio_postgres::Row) -> Result<Row, tokio_postgres::Error> {
    let values = row.columns().iter().enumerate().map(|(index, column)| {
        let value = match *column.type_() {
            Type::INT8 => row.try_get::<_, Option<i64>>(index)?.map(Value::Int),
            Type::INT4 => row.try_get::<_, Option<i32>>(index)?.map(|number| Value::Int(number.into())),
            Type::BYTEA => row.try_get::<_, Option<Vec<u8>>>(index)?.map(|bytes| Value::Blob(bytes.into())),
            _ => row.try_get::<_, Option<String>>(index)?.map(|text| Value::Text(text.into())),
        };
        Ok(value.unwrap_or(Value::Null))
    });
    Ok(Row(values.collect::<Result<Vec<_>, _>>()?.into_iter()))
}

impl ToSql for Value<'_> {
    fn to_sql(
        &self,
        kind: &Type,
        out: &mut BytesMut,
    ) -> Result<IsNull, Box<dyn std::error::Error + Sync + Send>> {
        match self {
            Self::Null => Ok(IsNull::Yes),
            Self::Int(number) => number.to_sql_checked(kind, out),
            // Text cannot hold a NUL there. No stored name has one, so a look-up simply finds nothing.
            Self::Text(text) => text.replace('\0', "\u{fffd}").to_sql_checked(kind, out),
            Self::Blob(bytes) => bytes.as_ref().to_sql_checked(kind, out),
        }
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}
