use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

const ID: BlockId = BlockId::from_parts(1_700_000_000_000, 42);

fn encode(length: u64, encrypted: bool, chunk: usize) -> (Vec<u8>, Shape, Bytes) {
    let data: Vec<u8> = (0..length).map(|n| (n % 251) as u8).collect();
    let mut builder = BlockBuilder::new(Shape { length: 1, encrypted });
    data.chunks(chunk).for_each(|bytes| builder.push(bytes));
    (data, builder.shape(), builder.finish(ID, &|index, _| [index as u8; TAG]))
}

fn check(id: BlockId, stored: &[u8]) -> Result<(), Damage> {
    let mut check = BlockCheck::new(id);
    stored.chunks(30_011).try_for_each(|bytes| check.push(Bytes::copy_from_slice(bytes)))?;
    check.finish()
}

fn decode(shape: Shape, stored: &Bytes, frames: Range<u64>, chunk: usize) -> Vec<Vec<Bytes>> {
    let range = shape.stored_range(frames.clone());
    let mut decoder = FrameDecoder::new(ID, shape, frames.start);
    let mut decoded = Vec::new();
    for bytes in stored[range.start as usize..range.end as usize].chunks(chunk) {
        let mut bytes = stored.slice_ref(bytes);
        decoded.extend(std::iter::from_fn(|| decoder.decode(&mut bytes).unwrap()));
    }
    decoded
}

fn lengths() -> impl Strategy<Value = u64> {
    prop_oneof![1..4 * FRAME, (1..4u64, 0..3u64).prop_map(|(frames, off)| frames * FRAME + off - 1)]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn any_run_of_frames_decodes_alone(
        length in lengths(), encrypted: bool, chunk in 3..100_000usize, first in 0..4u64, count in 1..4u64,
    ) {
        let (data, shape, stored) = encode(length, encrypted, chunk);
        prop_assert_eq!(stored.len() as u64, shape.stored_length());
        let first = first % shape.frames();
        let frames = first..(first + count).min(shape.frames());
        let decoded = decode(shape, &stored, frames.clone(), chunk);
        prop_assert_eq!(decoded.len(), frames.clone().count());
        for (index, payload) in frames.zip(decoded) {
            let mut expected = data.chunks(FRAME as usize).nth(index as usize).unwrap().to_vec();
            expected.extend(if encrypted { vec![index as u8; TAG] } else { vec![] });
            prop_assert!(payload.concat() == expected);
        }
        prop_assert!(reassemble(ID, shape, &decode(shape, &stored, 0..shape.frames(), chunk)) == stored);
    }

    #[test]
    fn any_flip_cut_or_addition_is_caught(length in lengths(), encrypted: bool, at: prop::sample::Index, bit in 0..8) {
        let (_, _, stored) = encode(length, encrypted, 50_000);
        prop_assert_eq!(check(ID, &stored), Ok(()));
        prop_assert_eq!(check(ID, &stored[..at.index(stored.len())]), Err(Damage::Truncated));
        prop_assert_eq!(check(ID, &[&stored[..], &[0]].concat()), Err(Damage::Overlong));
        for position in [at.index(stored.len()), at.index(HEADER)] {
            let mut flipped = stored.to_vec();
            flipped[position] ^= 1u8 << bit;
            prop_assert!(check(ID, &flipped).is_err());
        }
    }
}

#[test]
fn a_frame_verifies_only_in_its_own_place() {
    let (_, shape, stored) = encode(3 * FRAME, false, 1000);
    let range = shape.stored_range(1..2);
    let frame = stored.slice(range.start as usize..range.end as usize);
    let decode = |id, shape, index| FrameDecoder::new(id, shape, index).decode(&mut frame.clone());
    assert!(decode(ID, shape, 1).unwrap().is_some());
    assert_eq!(decode(ID, shape, 0), Err(Damage::Frame(0)));
    assert_eq!(decode(BlockId::from_parts(1, 1), shape, 1), Err(Damage::Frame(1)));
    assert_eq!(decode(ID, Shape { length: 2 * FRAME, ..shape }, 1), Err(Damage::Frame(1)));
}

#[test]
fn a_newer_version_is_named() {
    let mut stored = encode(5, false, 5).2.to_vec();
    stored[4] = 2;
    assert_eq!(check(ID, &stored), Err(Damage::Version(2)));
}
