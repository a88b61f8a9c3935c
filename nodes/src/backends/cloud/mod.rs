//! The store of a node that is a bucket on S3, Google Cloud Storage or Azure.

pub mod role;
pub mod service;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use anabranch_config::NodeSpec;
use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use object_store::{GetOptions, ObjectStore, ObjectStoreExt};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::format::identity::{admit_change, succeed};
use crate::{
    BlockStore, ByteStream, Identity, Listed, NODE_FORMAT, NodeStatus, Note, ReplicaName, StoreError, admit,
};

/// Each request costs money, so reads and writes of replicas rely on an identity that is this recent. Whatever
/// could lead to a delete, or replaces a note, asks afresh.
const IDENTITY_LIFETIME: Duration = Duration::from_secs(600);

pub(crate) struct CloudStore {
    bucket: Arc<dyn ObjectStore>,
    prefix: Path,
    expected: Option<Identity>,
    /// When the bucket last proved to be the expected node, in no later epoch.
    admitted: Mutex<Option<Instant>>,
}

impl CloudStore {
    /// Reads the system's certificates, so it blocks.
    pub(crate) fn open(spec: &NodeSpec, expected: Option<Identity>) -> Result<Self, StoreError> {
        let (bucket, prefix) = service::open(spec)?;
        Ok(Self::over(bucket, prefix, expected))
    }

    pub(crate) fn over(bucket: Arc<dyn ObjectStore>, prefix: Path, expected: Option<Identity>) -> Self {
        Self { bucket, prefix, expected, admitted: Mutex::default() }
    }

    fn blocks(&self) -> Path {
        self.prefix.clone().join("blocks")
    }

    fn path(&self, replica: ReplicaName) -> Path {
        self.blocks().join(replica.to_string())
    }

    async fn identity(&self) -> Result<Option<Identity>, StoreError> {
        let found = Identity::parse(self.read_note(Note::Identity).await?.as_deref());
        let is_expected =
            found.as_ref().is_ok_and(|found| admit_change(found.as_ref(), self.expected.as_ref()).is_ok());
        *self.admitted.lock() = is_expected.then(Instant::now);
        found
    }

    async fn check(&self) -> Result<(), StoreError> {
        admit(self.identity().await?.as_ref(), self.expected.as_ref(), NODE_FORMAT)
    }

    async fn check_change(&self) -> Result<(), StoreError> {
        admit_change(self.identity().await?.as_ref(), self.expected.as_ref())
    }

    fn is_stale(&self) -> bool {
        self.admitted.lock().is_none_or(|at| at.elapsed() >= IDENTITY_LIFETIME)
    }
}

#[async_trait]
impl BlockStore for CloudStore {
    async fn put(&self, replica: ReplicaName, block: Bytes) -> Result<(), StoreError> {
        if self.is_stale() {
            self.check_change().await?;
        }
        self.bucket.put(&self.path(replica), block.into()).await.map(drop).map_err(unavailable)
    }

    async fn get(&self, replica: ReplicaName, range: Range<u64>) -> Result<ByteStream, StoreError> {
        if self.is_stale() {
            self.check().await?;
        }
        let (path, bounded) = (self.path(replica), (range != (0..u64::MAX)).then(|| range.clone().into()));
        match self.bucket.get_opts(&path, GetOptions { range: bounded, ..GetOptions::default() }).await {
            Ok(stored) => Ok(stored.into_stream().map_err(unavailable).boxed()),
            // A bucket that is gone must not read as a lost replica.
            Err(object_store::Error::NotFound { .. }) => self.check().await.and(Err(StoreError::Missing)),
            // A range with no bytes in it is an error to the services, and has no kind of its own.
            Err(error) => match self.bucket.head(&path).await {
                Ok(stored) if range.start >= range.end.min(stored.size) => Ok(stream::empty().boxed()),
                _ => Err(unavailable(error)),
            },
        }
    }

    async fn delete(&self, replicas: &[ReplicaName]) -> Result<(), StoreError> {
        self.check_change().await?;
        let paths: Vec<_> = replicas.iter().map(|replica| Ok(self.path(*replica))).collect();
        let mut outcomes = self.bucket.delete_stream(stream::iter(paths).boxed());
        while let Some(outcome) = outcomes.next().await {
            match outcome {
                Ok(_) | Err(object_store::Error::NotFound { .. }) => {}
                Err(error) => return Err(unavailable(error)),
            }
        }
        Ok(())
    }

    async fn list(&self, after: Option<ReplicaName>, limit: usize) -> Result<Vec<Listed>, StoreError> {
        let blocks = self.blocks();
        // The streams follow the service's continuation tokens, across pages that are short or empty.
        let objects = match after {
            Some(after) => self.bucket.list_with_offset(Some(&blocks), &self.path(after)),
            None => self.bucket.list(Some(&blocks)),
        };
        let replicas = objects.try_filter_map(|object| {
            let replica = object.location.filename().and_then(|name| name.parse().ok());
            let replica = replica.filter(|replica| self.path(*replica) == object.location);
            std::future::ready(Ok(replica.map(|replica| Listed {
                replica,
                size: object.size,
                position: None,
            })))
        });
        let page: Result<Vec<_>, _> = replicas.take(limit).try_collect().await;
        self.check().await?;
        let page = page.map_err(unavailable)?;
        if !after.into_iter().chain(page.iter().map(|listed| listed.replica)).is_sorted_by(|a, b| a < b) {
            return Err(StoreError::Unavailable("the service does not list objects in name order".into()));
        }
        Ok(page)
    }

    async fn read_note(&self, note: Note) -> Result<Option<Bytes>, StoreError> {
        match self.bucket.get(&self.prefix.clone().join(note.file_name())).await {
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            stored => stored.map_err(unavailable)?.bytes().await.map(Some).map_err(unavailable),
        }
    }

    async fn write_note(&self, note: Note, mut content: Bytes) -> Result<(), StoreError> {
        match note {
            Note::Identity => {
                let found = Identity::parse(self.read_note(note).await?.as_deref()).ok().flatten();
                content = succeed(found.as_ref(), &content, NODE_FORMAT)?;
            }
            Note::Probe if !self.is_stale() => {}
            _ => self.check_change().await?,
        }
        let path = self.prefix.clone().join(note.file_name());
        self.bucket.put(&path, content.into()).await.map(drop).map_err(unavailable)
    }

    async fn status(&self) -> Result<NodeStatus, StoreError> {
        Ok(NodeStatus { format: NODE_FORMAT, identity: self.identity().await?, ..NodeStatus::default() })
    }

    fn is_metered(&self) -> bool {
        true
    }
}

fn unavailable(error: object_store::Error) -> StoreError {
    StoreError::Unavailable(error.to_string())
}
