//! Which database the tests run on: SQLite, or the server that `ANABRANCH_TEST_POSTGRES` names.

use std::path::PathBuf;

use anabranch_catalog::{Catalog, Options, Result};

/// Makes an empty database and gives its URL, if the tests are to run on PostgreSQL.
pub async fn fresh_postgres() -> Option<String> {
    let server = std::env::var("ANABRANCH_TEST_POSTGRES").ok()?;
    let name = format!("test_{:x}", rand::random::<u64>());
    execute(&format!("{server}/postgres"), &format!("CREATE DATABASE {name}")).await;
    Some(format!("{server}/{name}"))
}

pub async fn open(postgres: Option<String>, file: PathBuf, options: Options) -> Result<Catalog> {
    match postgres {
        Some(url) => Catalog::postgres(url, options).await,
        None => Catalog::sqlite(file, options).await,
    }
}

pub async fn execute(url: &str, statement: &str) {
    let (client, connection) = tokio_postgres::connect(url, tokio_postgres::NoTls).await.unwrap();
    tokio::spawn(connection);
    client.batch_execute(statement).await.unwrap();
}
