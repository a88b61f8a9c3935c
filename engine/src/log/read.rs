//! Reading records from the nodes, and applying them to a copy of the catalog.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anabranch_catalog::{LogState, LogTerm, NodeId, Replay};
use anabranch_nodes::log::{Entry, MOST_AT_ONCE, Segment, SegmentName, entries};
use anabranch_nodes::{BlockStore, StoreError};
use anabranch_placement::log::{Held, Mark, Plan, Stretch, Term, plan};
use tokio::task::spawn_blocking;

use crate::pool::transfer::within;
use crate::{Key, Result};

const READ_PATIENCE: Duration = Duration::from_secs(60);

/// One node's segments of one epoch.
pub(crate) struct Shelf {
    pub node: NodeId,
    pub store: Arc<dyn BlockStore>,
    pub segments: Vec<Segment>,
}

/// A copy of the catalog with records applied, which is yet to be committed.
pub(crate) struct Replayed {
    pub replay: Replay,
    pub records: u64,
    pub is_forked: bool,
    /// Whether it stopped at a record that the master key does not open.
    pub lacks_key: bool,
}

impl Shelf {
    pub fn new(node: NodeId, store: Arc<dyn BlockStore>, epoch: u64, all: &[Segment]) -> Self {
        Self { node, store, segments: all.iter().filter(|it| it.name.epoch == epoch).copied().collect() }
    }
}

pub(crate) fn mark_of(state: &LogState) -> Mark {
    Mark { term: state.last.term, sequence: state.last.sequence, current: state.term.number }
}

pub(crate) fn stretch_of(Segment { name, end, .. }: &Segment) -> Stretch {
    Stretch {
        term: Term { number: name.term, parent: name.parent, base: name.base },
        records: name.first..*end,
    }
}

pub(crate) fn held(shelves: &[Shelf]) -> Vec<Held> {
    let each = shelves.iter().flat_map(|shelf| shelf.segments.iter().map(|segment| (shelf.node, segment)));
    each.map(|(node, segment)| Held { node, stretch: stretch_of(segment) }).collect()
}

/// The sequence number of the last record in these segments, or 0.
pub(crate) fn last_in<'a>(segments: impl IntoIterator<Item = &'a Segment>) -> u64 {
    segments.into_iter().filter(|it| it.end > it.name.first).map(|it| it.end - 1).max().unwrap_or(0)
}

/// The first few records of a stretch, from whichever node has the first one sound. Empty if none has.
pub(crate) async fn read_some(shelves: &[Shelf], Stretch { term, records }: &Stretch) -> Vec<Entry> {
    let all = shelves.iter().flat_map(|shelf| shelf.segments.iter().map(move |segment| (shelf, segment)));
    let has_first = |it: Stretch| it.term == *term && it.records.contains(&records.start);
    let mut copies: Vec<_> = all.filter(|(_, segment)| has_first(stretch_of(segment))).collect();
    copies.sort_by_key(|(_, segment)| std::cmp::Reverse(segment.end));
    for (shelf, Segment { name, size, .. }) in copies {
        if let Ok(stored) = read_segment(&*shelf.store, *name, *size).await {
            let sound = entries(name.first, stored.into()).skip_while(|entry| entry.sequence < records.start);
            let run = sound.zip(records.clone()).take_while(|(entry, sequence)| entry.sequence == *sequence);
            let sound: Vec<_> = run.map(|(entry, _)| entry).collect();
            if !sound.is_empty() {
                return sound;
            }
        }
    }
    Vec::new()
}

/// Applies as much of the history after a catalog's own as the nodes have. `None` if it has no place in a log.
/// `progress` is told how many records are done, and how many there are.
pub(crate) async fn replay(
    file: &Path,
    shelves: &[Shelf],
    master: &Key,
    progress: &(dyn Fn(u64, u64) + Sync),
) -> Result<Option<Replayed>> {
    let file = file.to_owned();
    let Some(replay) = spawn_blocking(move || Replay::open(&file)).await?? else { return Ok(None) };
    let mark = mark_of(replay.state());
    let Plan { stretches, reaches, is_forked } = plan(mark, &held(shelves));
    let mut replayed = Replayed { replay, records: 0, is_forked, lacks_key: false };
    for mut rest in stretches {
        while !rest.records.is_empty() {
            let (entries, master, before) =
                (read_some(shelves, &rest).await, master.clone(), replayed.records);
            let (count, Term { number, parent, base }) = (entries.len() as u64, rest.term);
            let apply = move || replayed.apply(LogTerm { number, parent, base }, entries, &master);
            replayed = spawn_blocking(apply).await??;
            if count == 0 || replayed.records < before + count {
                return Ok(Some(replayed));
            }
            rest.records.start += count;
            progress(replayed.records, reaches - mark.sequence);
        }
    }
    Ok(Some(replayed))
}

impl Replayed {
    /// It blocks, and stops at the first entry that does not follow.
    fn apply(mut self, term: LogTerm, entries: Vec<Entry>, master: &Key) -> Result<Self> {
        for Entry { is_sealed, payload, .. } in entries {
            let opened = if is_sealed { master.open(&payload).map(Into::into) } else { Ok(payload) };
            self.lacks_key = opened.is_err();
            match opened {
                Ok(record) if self.replay.apply(term, &record)? => self.records += 1,
                _ => break,
            }
        }
        Ok(self)
    }
}

async fn read_segment(store: &dyn BlockStore, name: SegmentName, size: u64) -> Result<Vec<u8>, StoreError> {
    let mut stored = Vec::new();
    while (stored.len() as u64) < size {
        let piece = within(READ_PATIENCE, store.read_log(name, stored.len() as u64)).await?;
        stored.extend_from_slice(&piece);
        if piece.len() < MOST_AT_ONCE {
            break;
        }
    }
    Ok(stored)
}
