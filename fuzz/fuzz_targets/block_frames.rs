//! A stored block verifies only as it was written, and a frame is released only if it is the one written.

#![no_main]

use anabranch_nodes::BlockId;
use anabranch_nodes::block::{BlockBuilder, BlockCheck, FRAME, FrameDecoder, Shape, TAG};
use bytes::Bytes;

/// Where it starts, how many bytes it removes, and what it inserts.
type Edit<'a> = (u32, u8, &'a [u8]);

libfuzzer_sys::fuzz_target!(|input: (u32, bool, u16, Vec<Edit>)| {
    let (length, encrypted, step, edits) = input;
    let (id, shape) =
        (BlockId::from_parts(1, 2), Shape { length: u64::from(length) % (3 * FRAME) + 1, encrypted });
    let mut builder = BlockBuilder::new(shape);
    builder.push(&vec![7; shape.length as usize]);
    let written = builder.finish(id, &|_, _| [7; TAG]);

    let mut stored = written.to_vec();
    for (start, removed, inserted) in edits {
        let start = start as usize % (stored.len() + 1);
        stored.splice(start..stored.len().min(start + usize::from(removed)), inserted.iter().copied());
    }
    let stored = Bytes::from(stored);
    let step = usize::from(step).max(stored.len() / 64).max(1);
    let mut check = BlockCheck::new(id);
    let verdict = stored.chunks(step).try_for_each(|piece| check.push(stored.slice_ref(piece)));
    assert_eq!(verdict.and_then(|()| check.finish()).is_ok(), stored == written);

    let mut frames = stored.slice(stored.len().min(shape.stored_range(0..1).start as usize)..);
    let mut decoder = FrameDecoder::new(id, shape, 0);
    while let Ok(Some(payload)) = decoder.decode(&mut frames) {
        let expected = shape.frame_length(decoder.index() - 1) as usize + if encrypted { TAG } else { 0 };
        assert!(payload.concat() == vec![7; expected]);
    }
});
