//! No bytes upset the reader of a stripe's descriptor, and what it accepts names only bytes that its shards have.

#![no_main]

use anabranch_nodes::stripe::Descriptor;

libfuzzer_sys::fuzz_target!(|input: (u32, u16, &[u8])| {
    let (start, length, rest) = input;
    let content = [b"ANST\x01", rest].concat();
    let Some(stripe) = Descriptor::decode(&content) else { return };
    assert!(content.starts_with(&stripe.encode()));
    let start = u64::from(start) % stripe.length();
    for place in 0..stripe.data.len() + stripe.parity.len() {
        for (frame, stored) in stripe.locate(place, start..start + u64::from(length)) {
            let whole = stripe.shape(place).stored_range(frame..frame + 1);
            assert!(whole.start <= stored.start && stored.end <= whole.end);
        }
    }
});
