//! A pack yields only records that were written where it says, and no bytes upset its reader or the index file's.

#![no_main]

use anabranch_nodes::ReplicaName;
use anabranch_nodes::pack::{Record, mark, scan};
use anabranch_nodes::pack_index::Entry;
use bytes::Bytes;

const PACK: u64 = 7;

/// Its content, and whether it begins a batch.
type Replica<'a> = (&'a [u8], bool);
/// Where it starts, how many bytes it removes, and what it inserts.
type Edit<'a> = (u16, u8, &'a [u8]);

libfuzzer_sys::fuzz_target!(|input: (Vec<Replica>, bool, Vec<Edit>)| {
    let (replicas, has_mark, edits) = input;
    let (mut stored, mut written, mut synced) = (Vec::new(), Vec::new(), 0);
    for (generation, &(content, begins_batch)) in (0..8).zip(&replicas).filter(|(_, it)| !it.0.is_empty()) {
        let (replica, offset) = (ReplicaName { block: 1.into(), generation }, stored.len() as u32);
        let record = Record { replica, offset, length: content.len() as u32 };
        synced = if begins_batch { offset } else { synced };
        stored.extend([&record.head(PACK, synced, &[Bytes::copy_from_slice(content)]), content].concat());
        stored.resize(record.pages().end as usize, 0);
        written.push((record, content));
    }
    let end = stored.len() as u32;
    stored.extend(has_mark.then(|| mark(PACK, end, end)).into_iter().flatten());
    let stored = Bytes::from(edit(stored, &edits));
    let read = |offset: u64, length: usize| {
        let start = stored.len().min(offset as usize);
        Ok(stored.slice(start..stored.len().min(start + length)))
    };
    let found = scan(PACK, stored.len() as u64, read).unwrap();
    assert!(!edits.is_empty() || found.records.len() == written.len());
    for record in &found.records {
        let (_, content) = written.iter().find(|(written, _)| written == record).unwrap();
        assert!(
            record.offset < found.synced || read(record.content().start, content.len()).unwrap() == content
        );
    }

    let offsets = found.records.iter().map(|record| record.offset).collect();
    let closed = Entry::Closed { pack: PACK, size: found.end, records: found.records };
    for entry in [closed, Entry::Erased { pack: PACK, offsets }] {
        let stored = edit(entry.encode().into(), &edits);
        let whole = Entry::length(&stored).and_then(|length| Entry::decode(stored.get(..length)?));
        assert!(whole.map_or(!edits.is_empty(), |whole| whole == entry));
    }
});

fn edit(mut stored: Vec<u8>, edits: &[Edit]) -> Vec<u8> {
    for &(start, removed, inserted) in edits {
        let start = usize::from(start) % (stored.len() + 1);
        stored.splice(start..stored.len().min(start + usize::from(removed)), inserted.iter().copied());
    }
    stored
}
