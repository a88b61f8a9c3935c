//! However a body is split, the aws-chunked decoder gives the same answer, and never a wrong length.

#![no_main]

use std::sync::Arc;
use std::time::UNIX_EPOCH;

use anabranch_s3::parsers::{Chain, Decoder, Scope, SigningKey};
use bytes::Bytes;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [flags, length, step, wire @ ..] = input else { return };
    let decode = |step: usize| {
        let chain = (flags & 1 == 1).then(chain);
        let trailer = (flags & 2 == 2).then(|| "x-amz-checksum-crc32".to_owned());
        let (mut decoder, mut data) = (Decoder::new((*length).into(), chain, trailer), Vec::new());
        for mut piece in wire.chunks(step).map(Bytes::copy_from_slice) {
            while let Some(decoded) = decoder.decode(&mut piece).ok()? {
                data.extend(decoded);
            }
        }
        decoder.finish().ok().map(|trailer| (data, trailer))
    };
    let whole = decode(usize::MAX);
    assert_eq!(whole, decode(usize::from(*step) + 1));
    if let Some((data, _)) = whole {
        assert_eq!(data.len(), usize::from(*length));
        assert_eq!(flags & 1, 0, "a signature was guessed");
    }
});

fn chain() -> Chain {
    let scope = Scope {
        credential: "key/scope",
        access_key: "key",
        day: "19700101",
        region: "us-east-1",
        service: "s3",
    };
    Chain::new(Arc::new(SigningKey::derive("secret", &scope, UNIX_EPOCH)), UNIX_EPOCH, "seed")
}
