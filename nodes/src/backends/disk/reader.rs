//! Reads a range of one replica, from its own file or from a pack.

use std::fs::File;
use std::io;
use std::io::ErrorKind;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use futures::{StreamExt, stream};
use tokio::sync::{OwnedSemaphorePermit, mpsc};

use super::filesystem::{OpenFile, is_of_the_medium};
use super::packs::index;
use super::packs::table::Place;
use super::replicas::Replicas;
use super::volume::Volume;
use crate::{ByteStream, Identity, ReplicaName, StoreError};

/// Four frames and their checksums.
const CHUNK: u64 = 257 << 10;
/// On a disk that seeks, so much is read in one go, whether or not the gateway keeps up.
const LONGEST_RUN: u64 = 64 * CHUNK;
/// How often a replica may move under one read.
const MOVES: usize = 4;

pub(super) struct Reader {
    volume: Arc<Volume>,
    expected: Option<Identity>,
    replica: ReplicaName,
    source: Source,
    /// Within the replica.
    rest: Range<u64>,
    run: Option<Run>,
    has_missed: bool,
}

#[derive(Clone)]
struct Source {
    file: Arc<dyn OpenFile>,
    /// `None` for a file of its own.
    place: Option<Place>,
    /// Where the replica is in the file.
    content: Range<u64>,
    /// Tells the file from others.
    number: u64,
}

struct Run {
    chunks: mpsc::Receiver<io::Result<Bytes>>,
    _memory: OwnedSemaphorePermit,
}

/// The replica's file and the part of it that `range` means, if the page cache holds that. It does not block.
pub(super) fn cached(volume: &Volume, replica: ReplicaName, range: Range<u64>) -> Option<(File, Range<u64>)> {
    let place = volume.packs.find(replica).ok()?;
    let range = place.map_or(range.clone(), |place| within(&place.record.content(), &range));
    let found = volume.files.cached_range(&path(replica, place), range.clone())?;
    volume.arm.served(false);
    Some(found)
}

impl Reader {
    /// The length of the stream, and the stream. What the page cache holds is read without leaving the caller's thread.
    pub async fn start(
        volume: Arc<Volume>,
        expected: Option<Identity>,
        replica: ReplicaName,
        range: Range<u64>,
    ) -> Result<(u64, ByteStream), StoreError> {
        let source = Source::open(&volume, expected.as_ref(), replica).await?;
        let rest = range.start..range.end.min(source.content.end - source.content.start);
        let length = rest.end.saturating_sub(rest.start);
        let mut reader = Self { volume, expected, replica, source, rest, run: None, has_missed: false };
        // An error at the very start is the answer, and not a broken stream.
        let first = stream::iter(reader.next().await?.map(Ok));
        let later = stream::try_unfold(reader, |mut reader| async move {
            Ok(reader.next().await?.map(|bytes| (bytes, reader)))
        });
        Ok((length, first.chain(later).boxed()))
    }

    async fn next(&mut self) -> Result<Option<Bytes>, StoreError> {
        if self.rest.is_empty() {
            return Ok(None);
        }
        for _ in 0..MOVES {
            let read = self.chunk().await;
            // Asked afterwards: a record is erased or cut off only once the index no longer has it there.
            if self.source.place.is_none() || self.volume.packs.find(self.replica) == Ok(self.source.place) {
                let bytes = read?;
                self.rest.start += bytes.len() as u64;
                return if bytes.is_empty() {
                    Err(StoreError::Damaged("it ends early".into()))
                } else {
                    Ok(Some(bytes))
                };
            }
            self.run = None;
            self.source = Source::open(&self.volume, self.expected.as_ref(), self.replica).await?;
        }
        Err(keeps_moving())
    }

    async fn chunk(&mut self) -> Result<Bytes, StoreError> {
        tokio::task::consume_budget().await;
        if let Some(chunk) = self.next_of_run().await {
            return chunk;
        }
        let wanted = within(&self.source.content, &self.rest);
        if let Some(bytes) = self.source.file.read_cached(wanted.start, chunk(&wanted)) {
            return Ok(bytes);
        }
        self.has_missed = true;
        let (volume, source, length) = (self.volume.clone(), self.source.clone(), wanted.end - wanted.start);
        let turn = if volume.arm.seeks_slowly() { volume.arm.turn(length > CHUNK).await } else { None };
        let run = length.min(LONGEST_RUN);
        let memory = (turn.is_some() && length > CHUNK).then(|| volume.run_memory.clone());
        let Some(_memory) = memory.and_then(|memory| memory.try_acquire_many_owned(run as u32).ok()) else {
            let read = move || {
                let _turn = turn;
                source.read(&volume, &wanted).map_err(unreadable)
            };
            return self.volume.threads.run(read).await;
        };
        let (sender, chunks) = mpsc::channel(run.div_ceil(CHUNK) as usize);
        let read = move || {
            let (_turn, end) = (turn, wanted.start + run);
            for start in (wanted.start..end).step_by(CHUNK as usize) {
                let read = source.read(&volume, &(start..end));
                let is_last = !read.as_ref().is_ok_and(|bytes| bytes.len() == CHUNK as usize);
                if sender.try_send(read).is_err() || is_last {
                    break;
                }
            }
        };
        self.volume.threads.start(read).await;
        self.run = Some(Run { chunks, _memory });
        self.next_of_run()
            .await
            .unwrap_or_else(|| Err(StoreError::Unavailable("the node is stopping".into())))
    }

    async fn next_of_run(&mut self) -> Option<Result<Bytes, StoreError>> {
        let next = self.run.as_mut()?.chunks.recv().await;
        self.run.take_if(|_| next.is_none());
        Some(next?.map_err(unreadable))
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.volume.arm.served(self.has_missed);
    }
}

impl Source {
    async fn open(
        volume: &Arc<Volume>,
        expected: Option<&Identity>,
        replica: ReplicaName,
    ) -> Result<Self, StoreError> {
        if let Some(place) = volume.packs.find(replica).ok().filter(|_| volume.was_admitted(expected))
            && let Some(file) = volume.files.open_cached(&path(replica, place))
        {
            return Ok(Self::new(file, replica, place)?);
        }
        let (shared, expected) = (volume.clone(), expected.cloned());
        volume.threads.run(move || Self::find(&shared, expected.as_ref(), replica)).await
    }

    fn find(volume: &Volume, expected: Option<&Identity>, replica: ReplicaName) -> Result<Self, StoreError> {
        for attempt in 0..MOVES {
            volume.load(expected)?;
            let Ok(place) = volume.packs.find(replica) else { continue };
            let opened = volume.files.open(&path(replica, place));
            // Checked again, so that an unmount in between cannot read as a lost replica.
            volume.check(expected)?;
            match opened {
                Err(_) if volume.packs.find(replica) != Ok(place) => {}
                Err(error) if error.kind() == ErrorKind::NotFound && place.is_some() => volume.packs.doubt(),
                // The process that writes may have packed it since.
                Err(_) if attempt == 0 && !volume.packs.is_ours() => volume.packs.doubt(),
                Err(error)
                    if error.kind() == ErrorKind::NotFound && volume.packs.usage().damaged_files > 0 =>
                {
                    return Err(StoreError::Damaged("it may be in a pack that cannot be read".into()));
                }
                opened => return Ok(Self::new(opened.map_err(unreadable)?, replica, place)?),
            }
        }
        Err(keeps_moving())
    }

    fn new(file: Box<dyn OpenFile>, replica: ReplicaName, place: Option<Place>) -> io::Result<Self> {
        let (content, number) = match place {
            Some(place) => (place.record.content(), place.pack),
            None => (0..file.size()?, replica.block.random() as u64),
        };
        Ok(Self { file: file.into(), place, content, number })
    }

    /// The first chunk of a range of the file.
    fn read(&self, volume: &Volume, range: &Range<u64>) -> io::Result<Bytes> {
        let started = Instant::now();
        let bytes = self.file.read_at(range.start, chunk(range))?;
        volume.arm.read((self.number, range.start), bytes.len() as u64, started);
        Ok(bytes)
    }
}

fn path(replica: ReplicaName, place: Option<Place>) -> PathBuf {
    place.map_or_else(|| Replicas::path(replica), |place| index::path(place.pack))
}

/// A range of the replica as one of its file. It never reaches a neighbour's bytes.
fn within(content: &Range<u64>, range: &Range<u64>) -> Range<u64> {
    let [start, end] = [range.start, range.end].map(|at| content.start.saturating_add(at).min(content.end));
    start..end.max(start)
}

fn chunk(rest: &Range<u64>) -> usize {
    (rest.end - rest.start).min(CHUNK) as usize
}

fn keeps_moving() -> StoreError {
    StoreError::Unavailable("the replica keeps moving".into())
}

/// Only the medium's own errors condemn a replica; running out of descriptors, say, does not.
pub(super) fn unreadable(error: io::Error) -> StoreError {
    match error.kind() {
        ErrorKind::NotFound => StoreError::Missing,
        kind if kind == ErrorKind::IsADirectory || is_of_the_medium(&error) => {
            StoreError::Damaged(error.to_string())
        }
        _ => StoreError::Unavailable(error.to_string()),
    }
}
