//! A segment yields only entries that were written, and no bytes that pass their checksums upset the record's parser.

#![no_main]

use anabranch_catalog::{LogRecord, Timestamp};
use anabranch_nodes::log::{Entry, SegmentName, entries};

/// Where it starts, how many bytes it removes, and what it inserts.
type Edit<'a> = (u16, u8, &'a [u8]);

libfuzzer_sys::fuzz_target!(|input: (&[u8], &str, Vec<Edit>)| {
    let (changes, name, edits) = input;
    assert!(name.parse::<SegmentName>().ok().is_none_or(|parsed| parsed.to_string() == name));

    let record =
        LogRecord { term: 1, sequence: 2, previous: 3, time: Timestamp(4), last_id: 5, tally: 6, changes };
    let (bytes, position) = record.encode();
    assert!(LogRecord::decode(&bytes).ok().is_none_or(|decoded| decoded == (record, position)));
    let _ = LogRecord::decode(changes);

    let written: Vec<_> =
        (7..10).map(|sequence| Entry { sequence, is_sealed: false, payload: bytes.clone().into() }).collect();
    let mut stored = written.iter().filter_map(Entry::encode).collect::<Vec<_>>().concat();
    for (start, removed, inserted) in edits {
        let start = usize::from(start) % (stored.len() + 1);
        stored.splice(start..stored.len().min(start + usize::from(removed)), inserted.iter().copied());
    }
    assert!(entries(7, stored.into()).all(|read| written.contains(&read)));
});
