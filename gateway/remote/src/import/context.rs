//! What the parts of a running import share, and how their work can go wrong.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anabranch_catalog as catalog;
use anabranch_catalog::{Books, Catalog, Destination, ImportAccess, ImportOrder, ImportTally};
use anabranch_config::{BucketSpec, Secret};
use anabranch_engine::{Engine, Error};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::note::{Note, NoteKind};
use crate::client::failure::Failure;
use crate::client::listing::NULL;
use crate::client::pace::Pace;
use crate::client::transport::{Call, Client};

/// So many small objects are on their way at once. A large one takes several places.
pub const PLACES: usize = 48;

pub struct Run {
    pub engine: Engine,
    pub catalog: Catalog,
    pub client: Client,
    pub order: ImportOrder,
    pub declared: Arc<[BucketSpec]>,
    pub pace: Pace,
    pub places: Arc<Semaphore>,
    /// All work so far, whether or not its page is finished.
    pub shown: Mutex<ImportTally>,
    /// What has arrived of the versions that are on their way.
    pub arriving: AtomicU64,
}

/// One bucket of a run.
pub struct Scope {
    pub run: Arc<Run>,
    pub destination: Destination,
    pub is_versioned: bool,
    pub has_lock: bool,
    /// Whether any block here is known to have no sound copy.
    pub pool_has_losses: bool,
}

/// What a piece of work has done.
#[derive(Default)]
pub struct Outcome {
    pub tally: ImportTally,
    pub notes: Vec<Note>,
}

#[derive(Debug)]
pub enum Trouble {
    Source(Failure),
    /// It concerns only this version or bucket.
    Own(String),
    /// The store here takes nothing just now.
    Here(Error),
}

/// Counts bytes as arriving for as long as it lives.
pub struct Arriving<'a>(&'a AtomicU64, u64);

impl Run {
    pub fn arrival(&self) -> Arriving<'_> {
        Arriving(&self.arriving, 0)
    }

    /// The reason for a note, if the trouble is with one thing only. If all else would meet it too, the import has to
    /// wait: noting it for each object would end the run with nothing copied.
    pub async fn excuse(&self, trouble: Trouble, bucket: &str) -> Result<String, Error> {
        let failure = match trouble {
            Trouble::Own(reason) => return Ok(reason),
            Trouble::Here(error) => return Err(error),
            Trouble::Source(failure) => failure,
        };
        let may_be_general = failure.is_passing() || failure.status() == Some(403);
        match if may_be_general { self.client.try_listing(bucket).await } else { Ok(()) } {
            Err(general) if general.is_passing() || general.is_about_credentials() => {
                Err(self.stall(&general))
            }
            _ => Ok(format!("at the source, {failure}")),
        }
    }

    pub fn stall(&self, failure: &Failure) -> Error {
        Error::Unavailable(format!("{}: {failure}", self.order.source))
    }
}

impl Scope {
    pub fn name(&self) -> &str {
        &self.destination.bucket.name
    }

    pub fn books(&self) -> Books {
        Books { bucket: self.destination.bucket.id, ledger: self.destination.ledger.id }
    }

    pub fn call(&self, key: &str, version: &str) -> Call {
        Call::bucket(self.name())
            .key(key)
            .with("versionId", (self.is_versioned || version != NULL).then_some(version))
    }
}

impl Outcome {
    pub fn note(&mut self, note: Note) {
        self.tally.notes += 1;
        self.tally.failed += u64::from(note.kind == NoteKind::Failed);
        self.notes.push(note);
    }

    pub fn add(&mut self, other: Self) {
        self.tally += other.tally;
        self.notes.extend(other.notes);
    }
}

impl FromIterator<Note> for Outcome {
    fn from_iter<I: IntoIterator<Item = Note>>(notes: I) -> Self {
        let mut outcome = Self::default();
        notes.into_iter().for_each(|note| outcome.note(note));
        outcome
    }
}

impl Arriving<'_> {
    pub fn add(&mut self, bytes: usize) {
        self.0.fetch_add(bytes as u64, Ordering::Relaxed);
        self.1 += bytes as u64;
    }
}

impl Drop for Arriving<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Ordering::Relaxed);
    }
}

impl From<Failure> for Trouble {
    fn from(failure: Failure) -> Self {
        Self::Source(failure)
    }
}

impl From<Error> for Trouble {
    fn from(error: Error) -> Self {
        use catalog::Error::{Locked, NoSuchBucket, QuotaExceeded, Refused};
        match error {
            Error::Body(cause) => match cause.downcast::<Failure>() {
                Ok(failure) => Self::Source(*failure),
                Err(other) => Self::Here(Error::Body(other)),
            },
            Error::Catalog(Refused(reason)) => Self::Own(reason),
            Error::Catalog(Locked | NoSuchBucket | QuotaExceeded) | Error::NoSuchTier(_) => {
                Self::Own(format!("here, {error}"))
            }
            _ => Self::Here(error),
        }
    }
}

impl From<catalog::Error> for Trouble {
    fn from(error: catalog::Error) -> Self {
        Error::from(error).into()
    }
}

pub fn seal(engine: &Engine, access_key: &str, secret_key: &Secret) -> String {
    engine.master_key().seal_secret(&Secret::new(format!("{access_key}\n{}", secret_key.expose())))
}

pub async fn connect(engine: &Engine, source: &str, access: &ImportAccess) -> Result<Client, Error> {
    let credentials = engine.master_key().open_secret(&access.sealed_credentials).map_err(|_| {
        Error::Refused("its credentials are under a master key that was given up; start it again".into())
    })?;
    let (access_key, secret_key) = credentials.expose().split_once('\n').unwrap_or_default();
    let client =
        Client::new(source, &access.region, (access_key, &Secret::new(secret_key)), access.ca.clone()).await;
    client.map_err(|error| Error::Refused(format!("ca: {error}")))
}
