//! SQL that goes straight to a gateway's catalog, to load more than a client could in any reasonable time.

use std::ops::Range;
use std::path::Path;

use anyhow::Result;
use tokio::task::block_in_place;
use tokio_postgres::{NoTls, SimpleQueryMessage};

pub enum Database {
    Sqlite(rusqlite::Connection),
    Postgres(tokio_postgres::Client),
}

impl Database {
    pub fn sqlite(file: &Path) -> Result<Self> {
        let connection = rusqlite::Connection::open(file)?;
        connection.execute_batch(
            "PRAGMA busy_timeout = 10000; PRAGMA synchronous = OFF; PRAGMA cache_size = -500000",
        )?;
        Ok(Self::Sqlite(connection))
    }

    pub async fn postgres(url: &str) -> Result<Self> {
        let (client, connection) = tokio_postgres::connect(url, NoTls).await?;
        tokio::spawn(connection);
        Ok(Self::Postgres(client))
    }

    /// Makes an empty database beside the one at `url`, in place of any of that name. Returns its URL.
    pub async fn beside(url: &str, name: &str) -> Result<String> {
        let server = Self::postgres(url).await?;
        server.run(&format!("DROP DATABASE IF EXISTS {name} WITH (FORCE)")).await?;
        server.run(&format!("CREATE DATABASE {name}")).await?;
        let mut url = url::Url::parse(url)?;
        url.set_path(name);
        Ok(url.into())
    }

    pub async fn run(&self, script: &str) -> Result<()> {
        match self {
            Self::Sqlite(connection) => block_in_place(|| connection.execute_batch(script))?,
            Self::Postgres(client) => client.batch_execute(script).await?,
        }
        Ok(())
    }

    /// Runs statements in one transaction. Each can read the `numbers`, as column `n` of a table of that name.
    pub async fn run_for(&self, numbers: Range<u64>, statements: &[String]) -> Result<()> {
        let Range { start, end } = numbers;
        let (begin, with) = match self {
            Self::Sqlite(_) => (
                "BEGIN IMMEDIATE",
                format!(
                    "WITH RECURSIVE numbers (n) AS (SELECT {start} UNION ALL SELECT n + 1 FROM numbers WHERE n + 1 < {end})"
                ),
            ),
            Self::Postgres(_) => {
                ("BEGIN", format!("WITH numbers (n) AS (SELECT generate_series({start}::BIGINT, {end} - 1))"))
            }
        };
        let statements: String = statements.iter().map(|statement| format!("{with} {statement}; ")).collect();
        self.run(&format!("{begin}; {statements} COMMIT")).await
    }

    pub async fn number(&self, query: &str) -> Result<i64> {
        match self {
            Self::Sqlite(connection) => {
                Ok(block_in_place(|| connection.query_row(query, [], |row| row.get(0)))?)
            }
            Self::Postgres(client) => {
                let first = client.simple_query(query).await?.into_iter().find_map(|message| match message {
                    SimpleQueryMessage::Row(row) => row.get(0).map(String::from),
                    _ => None,
                });
                Ok(first.unwrap_or_default().parse()?)
            }
        }
    }

    /// Leaves the database nothing to catch up on.
    pub async fn settle(&self) -> Result<()> {
        match self {
            Self::Sqlite(_) => self.run("PRAGMA wal_checkpoint(TRUNCATE)").await?,
            Self::Postgres(_) => {
                self.run("VACUUM ANALYZE").await?;
                self.run("CHECKPOINT").await?;
            }
        }
        block_in_place(rustix::fs::sync);
        Ok(())
    }

    /// The expression for a key that is `prefix` and then `n` in nine digits.
    pub fn key(&self, prefix: &str) -> String {
        match self {
            Self::Sqlite(_) => format!("CAST(printf('{prefix}%09d', n) AS BLOB)"),
            Self::Postgres(_) => format!("convert_to('{prefix}' || lpad(n::TEXT, 9, '0'), 'UTF8')"),
        }
    }

    /// The expression for the id of a block that was made at `milliseconds`, and has `n` for its random part.
    pub fn block_id(&self, milliseconds: &str) -> String {
        match self {
            Self::Sqlite(_) => format!("unhex(printf('%012x0000%016x', {milliseconds}, n))"),
            Self::Postgres(_) => {
                format!("(substr(int8send({milliseconds}), 3) || '\\x0000'::BYTEA || int8send(n))")
            }
        }
    }
}
