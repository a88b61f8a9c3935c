//! Known answers and seeded properties of the aws-chunked decoder.

use std::sync::Arc;

use aws_sigv4::sign::v4::{calculate_signature, generate_signing_key};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;
use ring::digest::digest;

use super::*;
use crate::wire::dates;
use crate::wire::error::Code;
use crate::wire::signing::Scope;
use crate::wire::signing::{EMPTY_SHA256, SigningKey};

const SECRET: &str = "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY";
const TIME: &str = "20130524T000000Z";
const SCOPE: &str = "20130524/us-east-1/s3/aws4_request";
const SEED: &str = "4f232c4386841ef735655705268965c44a0e4690baa4adea153f7db9fa80a0a9";
const TRAILER: &str = "x-amz-checksum-crc32";

fn decoder(length: usize, signed: bool, trailer: bool) -> Decoder {
    let time = dates::parse_compact(TIME).unwrap();
    let credential = format!("key/{SCOPE}");
    let scope = Scope::parse(&credential, time, Code::InvalidArgument).unwrap();
    let chain = Chain::new(Arc::new(SigningKey::derive(SECRET, &scope, time)), time, SEED);
    Decoder::new(length as u64, signed.then_some(chain), trailer.then(|| TRAILER.to_owned()))
}

fn encode(chunks: &[Vec<u8>], signed: bool, trailer: bool) -> Vec<u8> {
    let key = generate_signing_key(SECRET, dates::parse_compact(TIME).unwrap(), "us-east-1", "s3");
    let mut previous = SEED.to_owned();
    let mut sign = |kind: &str, prefix: &str, data: &[u8]| {
        let hash = hex::encode(digest(&SHA256, data));
        let text = format!("AWS4-HMAC-SHA256-{kind}\n{TIME}\n{SCOPE}\n{previous}\n{prefix}{hash}");
        previous = calculate_signature(&key, text.as_bytes());
        previous.clone()
    };
    let mut wire = Vec::new();
    for chunk in chunks.iter().chain([&Vec::new()]) {
        wire.extend(format!("{:x}", chunk.len()).bytes());
        if signed {
            wire.extend(
                format!(";chunk-signature={}", sign("PAYLOAD", &format!("{EMPTY_SHA256}\n"), chunk)).bytes(),
            );
        }
        wire.extend(b"\r\n");
        if !chunk.is_empty() {
            wire.extend(chunk.iter().chain(b"\r\n"));
        }
    }
    if trailer {
        wire.extend(format!("{TRAILER}:value\r\n").bytes());
    }
    if trailer && signed {
        let signature = sign("TRAILER", "", format!("{TRAILER}:value\n").as_bytes());
        wire.extend(format!("x-amz-trailer-signature:{signature}\r\n").bytes());
    }
    wire.extend(b"\r\n");
    wire
}

fn run(mut decoder: Decoder, wire: &[u8], step: usize) -> Result<(Vec<u8>, Option<String>)> {
    let mut data = Vec::new();
    for piece in wire.chunks(step) {
        let mut piece = Bytes::copy_from_slice(piece);
        while let Some(decoded) = decoder.decode(&mut piece)? {
            data.extend(decoded);
        }
        assert!(decoder.line.len() < CHUNK_LINE_BYTES);
    }
    Ok((data, decoder.finish()?))
}

fn chunks() -> impl Strategy<Value = Vec<Vec<u8>>> {
    vec(vec(any::<u8>(), 1..300), 0..5)
}

#[test]
fn accepts_the_signatures_of_the_example_in_the_aws_manual() {
    let wire = format!(
        "10000;chunk-signature=ad80c730a21e5b8d04586a2213dd63b9a0e99e0e2307b0ade35a65485a288648\r\n{}\r\n\
         400;chunk-signature=0055627c9e194cb4542bae2aa5492e3c1575bbb81b612b7d234b86a503ef5497\r\n{}\r\n\
         0;chunk-signature=b6c6ea8a5354eaf15b3cb7646744f4275b71ea724fed81ceb9323e279d449df9\r\n\r\n",
        "a".repeat(65536),
        "a".repeat(1024),
    );
    assert_eq!(run(decoder(66560, true, false), wire.as_bytes(), 1000).unwrap(), (vec![b'a'; 66560], None));
}

#[test]
fn accepts_a_trailer_that_ends_in_a_bare_line_feed() {
    let wire = b"2\r\nhi\r\n0\r\nX-Amz-Checksum-Crc32: value\n\r\n\r\n";
    assert_eq!(run(decoder(2, false, true), wire, 3).unwrap(), (b"hi".to_vec(), Some("value".into())));
}

#[test]
fn refuses_missing_unannounced_repeated_and_endless_trailers() {
    let field = format!("{TRAILER}:value\r\n");
    for (promised, trailer) in
        [(true, ""), (false, &field), (true, &field.repeat(2)), (false, &"\r\n".repeat(300))]
    {
        let error =
            run(decoder(0, false, promised), format!("0\r\n{trailer}\r\n").as_bytes(), 7).unwrap_err();
        assert_eq!(error.code(), "MalformedTrailerError");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(2), failure_persistence: None, ..Default::default() })]

    #[test]
    fn any_split_gives_the_data_back(chunks in chunks(), signed: bool, trailer: bool, step in 1..400_usize) {
        let data = chunks.concat();
        let decoded = run(decoder(data.len(), signed, trailer), &encode(&chunks, signed, trailer), step).unwrap();
        prop_assert_eq!(decoded, (data, trailer.then(|| "value".to_owned())));
    }

    #[test]
    fn a_wrong_length_is_refused(chunks in chunks(), signed: bool, length in 0..1200_usize) {
        prop_assume!(length != chunks.concat().len());
        prop_assert!(run(decoder(length, signed, false), &encode(&chunks, signed, false), 64).is_err());
    }

    #[test]
    fn a_cut_body_is_refused(chunks in chunks(), signed: bool, trailer: bool, cut: Index) {
        let wire = encode(&chunks, signed, trailer);
        let cut = &wire[..cut.index(wire.len() - "\r\n".len())];
        prop_assert!(run(decoder(chunks.concat().len(), signed, trailer), cut, 64).is_err());
    }

    #[test]
    fn a_changed_byte_never_changes_signed_data(chunks in chunks(), at: Index, flip in 1..=255_u8) {
        let mut wire = encode(&chunks, true, true);
        *at.get_mut(&mut wire) ^= flip;
        if let Ok(decoded) = run(decoder(chunks.concat().len(), true, true), &wire, 64) {
            prop_assert_eq!(decoded, (chunks.concat(), Some("value".to_owned())));
        }
    }
}
