//! Hashes a body as it passes: in place when it is small, and on other threads while a large one travels on.

use std::num::NonZero;
use std::sync::LazyLock;

use anabranch_catalog::Checksum;
use bytes::Bytes;
use tokio::sync::{Semaphore, SemaphorePermit, mpsc};
use tokio::task::{JoinError, JoinHandle, spawn_blocking};

use crate::wire::checksum::{Algorithm, Hasher};
use crate::wire::error::{Error, Result};

/// Up to this size, the hop to another thread costs more than the overlap gains.
const INLINE_BYTES: u64 = 1 << 20;
const QUEUED_PIECES: usize = 8;

/// Once every core is hashing there is nothing to overlap with, and further queues would only hold memory.
static LANES: LazyLock<Semaphore> =
    LazyLock::new(|| Semaphore::new(2 * std::thread::available_parallelism().map_or(1, NonZero::get)));

pub struct Hashing {
    size: u64,
    md5: Lane,
    sha256: Option<Lane>,
    algorithm: Option<Algorithm>,
    /// Absent for SHA-256, which has its own lane.
    checksum: Option<Lane>,
}

#[derive(Debug)]
pub struct Digests {
    pub size: u64,
    pub md5: Vec<u8>,
    pub sha256: Option<Vec<u8>>,
    pub checksum: Option<Checksum>,
}

impl Hashing {
    pub fn new(size: Option<u64>, sha256: bool, algorithm: Option<Algorithm>) -> Self {
        let lane = |hasher| Lane::new(hasher, size.is_none_or(|size| size > INLINE_BYTES));
        Self {
            size: 0,
            md5: lane(Hasher::md5()),
            sha256: (sha256 || algorithm == Some(Algorithm::Sha256))
                .then(|| lane(Algorithm::Sha256.hasher())),
            algorithm,
            checksum: algorithm.filter(|other| *other != Algorithm::Sha256).map(|other| lane(other.hasher())),
        }
    }

    /// The bytes seen so far.
    pub fn size(&self) -> u64 {
        self.size
    }

    pub async fn update(&mut self, piece: &Bytes) -> Result<()> {
        self.size += piece.len() as u64;
        for lane in [Some(&mut self.md5), self.sha256.as_mut(), self.checksum.as_mut()].into_iter().flatten()
        {
            match lane {
                Lane::Inline(hasher) => hasher.update(piece),
                Lane::Aside(queue, _) => queue.send(piece.clone()).await.map_err(Error::internal)?,
            }
        }
        Ok(())
    }

    pub async fn finish(self) -> Result<Digests> {
        let md5 = self.md5.finish().await?;
        let sha256 = match self.sha256 {
            Some(lane) => Some(lane.finish().await?),
            None => None,
        };
        let digest = match self.checksum {
            Some(lane) => Some(lane.finish().await?),
            None => sha256.clone(),
        };
        let checksum = self.algorithm.zip(digest).map(|(algorithm, digest)| algorithm.checksum(&digest));
        Ok(Digests { size: self.size, md5, sha256, checksum })
    }
}

enum Lane {
    Inline(Hasher),
    Aside(mpsc::Sender<Bytes>, JoinHandle<Result<Hasher, JoinError>>),
}

impl Lane {
    fn new(hasher: Hasher, large: bool) -> Self {
        let is_slow = large && !matches!(hasher, Hasher::Crc(..));
        let Some(turn) = is_slow.then(|| LANES.try_acquire().ok()).flatten() else {
            return Self::Inline(hasher);
        };
        let (queue, pieces) = mpsc::channel(QUEUED_PIECES);
        Self::Aside(queue, tokio::spawn(hash_aside(hasher, pieces, turn)))
    }

    async fn finish(self) -> Result<Vec<u8>> {
        match self {
            Self::Inline(hasher) => Ok(hasher.finish()),
            Self::Aside(queue, task) => {
                drop(queue);
                task.await.flatten().map(Hasher::finish).map_err(Error::internal)
            }
        }
    }
}

/// Holds a blocking thread only while there is something to hash, so a slow client ties up none.
async fn hash_aside(
    mut hasher: Hasher,
    mut pieces: mpsc::Receiver<Bytes>,
    _turn: SemaphorePermit<'static>,
) -> Result<Hasher, JoinError> {
    while let Some(first) = pieces.recv().await {
        (hasher, pieces) = spawn_blocking(move || {
            std::iter::once(first)
                .chain(std::iter::from_fn(|| pieces.try_recv().ok()))
                .for_each(|piece| hasher.update(&piece));
            (hasher, pieces)
        })
        .await?;
    }
    Ok(hasher)
}
