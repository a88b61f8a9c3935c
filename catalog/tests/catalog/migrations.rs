//! Catalogs of an older format, and of a newer one.

use std::time::Duration;

use anabranch_catalog::{Backlog, BucketSettings, Catalog, Clock, Error, Options, Result};
use tempfile::TempDir;

use crate::database;

const NEWER_FORMAT: &str = "INSERT INTO migrations VALUES (999)";
const BACK_TO_FORMAT_4: &str =
    "DROP TABLE targets; DROP TABLE outbox; DROP INDEX versions_current; DROP INDEX blocks_released;
    ALTER TABLE uploads DROP COLUMN joined; ALTER TABLE uploads DROP COLUMN joined_marks;
    DELETE FROM totals WHERE kind > 2; DELETE FROM migrations WHERE number > 4";
const ON_TO_FORMAT_2: &str = "DROP TABLE imported; DROP TABLE import_notes; DROP TABLE stripes;
    DROP INDEX blocks_replicated; ALTER TABLE blocks DROP COLUMN family; DELETE FROM migrations WHERE number > 2";

/// Where a catalog is, or is to be.
struct Place {
    directory: TempDir,
    postgres: Option<String>,
}

impl Place {
    async fn new() -> Self {
        Self { directory: tempfile::tempdir().unwrap(), postgres: database::fresh_postgres().await }
    }

    async fn open(&self) -> Result<Catalog> {
        let options = Options { clock: Clock::system(), grace: Duration::from_secs(60) };
        database::open(self.postgres.clone(), self.directory.path().join("catalog.db"), options).await
    }

    async fn execute(&self, script: &str) {
        match &self.postgres {
            Some(url) => database::execute(url, script).await,
            None => {
                let connection = rusqlite::Connection::open(self.directory.path().join("catalog.db"));
                connection.unwrap().execute_batch(script).unwrap();
            }
        }
    }

    fn bytes(&self) -> Option<Vec<u8>> {
        std::fs::read(self.directory.path().join("catalog.db")).ok()
    }

    /// An SQL value for these bytes.
    fn blob(&self, hex: &str) -> String {
        if self.postgres.is_some() { format!("decode('{hex}', 'hex')") } else { format!("x'{hex}'") }
    }
}

#[tokio::test]
async fn a_newer_format_is_refused_untouched() {
    let place = Place::new().await;
    // Two that start at once on an empty database.
    let (first, second) = match place.postgres {
        Some(_) => tokio::join!(place.open(), place.open()),
        None => (place.open().await, place.open().await),
    };
    for catalog in [first, second] {
        catalog.unwrap().close().await.unwrap();
    }
    place.execute(NEWER_FORMAT).await;
    let before = place.bytes();
    assert!(matches!(place.open().await, Err(Error::NewerFormat { found: 999, .. })));
    assert!(place.bytes() == before);
}

/// Only PostgreSQL can be shared, so with SQLite the gateway meets the newer format at its next start.
#[tokio::test]
async fn a_gateway_writes_nothing_once_a_newer_one_has_migrated() {
    let place = Place::new().await;
    let catalog = place.open().await.unwrap();
    let create = async |name: &str| {
        catalog.create_bucket(name.into(), "owner".into(), BucketSettings::default()).await.map(drop)
    };
    create("before").await.unwrap();
    place.execute(NEWER_FORMAT).await;
    if catalog.is_shared() {
        assert!(create("after").await.is_err());
        assert!(catalog.halted().is_some_and(|reason| reason.contains("999")));
    }
    assert!(place.open().await.is_err());
}

#[tokio::test]
async fn a_backfill_that_was_interrupted_reaches_every_row() {
    let place = Place::new().await;
    place.open().await.unwrap().close().await.unwrap();
    // Rows as the first format had them, for several batches, with the backfill still to do.
    let rows: Vec<_> = (1..=1201).map(|id| format!("({id}, {})", place.blob("01"))).collect();
    let script = format!(
        "INSERT INTO inlines (content, data) VALUES {};
         INSERT INTO meta (name, value) VALUES ('migrating', '1'), ('backfill', '0');
         {BACK_TO_FORMAT_4}; {ON_TO_FORMAT_2}",
        rows.join(", ")
    );
    place.execute(&script).await;
    if place.postgres.is_none() {
        place.execute("UPDATE last_id SET tally_format = NULL").await;
    }
    let catalog = place.open().await.unwrap();
    assert_eq!(catalog.audit(None).await.unwrap(), Default::default());

    let rotten = "content IN (1, 500, 501, 1201)";
    place.execute(&format!("UPDATE inlines SET data = {} WHERE {rotten}", place.blob("03"))).await;
    assert_eq!(catalog.audit(None).await.unwrap().inlines, [1, 500, 501, 1201]);
}

#[tokio::test]
async fn a_repair_queue_from_before_its_totals_is_counted() {
    let place = Place::new().await;
    place.open().await.unwrap().close().await.unwrap();
    let rows =
        [("01", 1, 700, 0), ("02", 1, 40, 0), ("03", 3, 0, 1)].map(|(block, copies, owed, crowded)| {
            format!("({}, {copies}, 0, {owed}, 0, {crowded})", place.blob(block))
        });
    place.execute(&format!("INSERT INTO repairs VALUES {}; {BACK_TO_FORMAT_4}", rows.join(", "))).await;
    if place.postgres.is_none() {
        place.execute("UPDATE last_id SET tally_format = NULL").await;
    }
    let backlog = place.open().await.unwrap().backlog().await.unwrap();
    assert_eq!(backlog, Backlog { by_copies: [0, 2, 0, 1], owed: 740, crowded: 1 });
}
