use rand::{RngExt, SeedableRng};

use super::*;
use crate::block::BlockBuilder;

fn descriptor(lengths: &[u64], parity: u128) -> Descriptor {
    let member = |(id, &length): (u128, _)| (id.into(), Shape { length, encrypted: id % 2 == 1 });
    Descriptor {
        data: (0..).zip(lengths).map(member).collect(),
        parity: (100..100 + parity).map(Into::into).collect(),
    }
}

/// In the field of 256 elements with the polynomial 0x11d.
fn times(a: u8, b: u8) -> u8 {
    let double = |a: u8| a << 1 ^ if a >= 0x80 { 0x1d } else { 0 };
    (0..8).rev().fold(0, |product, bit| double(product) ^ if b >> bit & 1 == 1 { a } else { 0 })
}

#[test]
fn the_stored_bytes_never_change() {
    let stripe = descriptor(&[5, 70_000], 1);
    let expected = "414e5354010201\
                    000000000000000000000000000000000000000500\
                    000000000000000000000000000000010001117001\
                    00000000000000000000000000000064";
    assert_eq!(hex::encode(stripe.encode()), expected);
    assert_eq!(Descriptor::decode(&stripe.encode()), Some(stripe));
    let columns = [b"Anab", b"ranc", b"h 4+", b"2 rs"].map(Vec::from);
    let parity = descriptor(&[1; 4], 2).parity_of(&columns).unwrap();
    assert_eq!(parity.iter().map(hex::encode).collect::<Vec<_>>(), ["72fc94c8", "bd35adb0"]);
}

/// Long columns, since the library has other code for those.
#[test]
fn parity_is_what_the_format_says() {
    let mut rng = rand::rngs::StdRng::seed_from_u64(1);
    for (data, parity) in [(2, 1), (4, 2), (8, 4)] {
        let columns: Vec<Vec<u8>> = (0..data).map(|_| (0..1_001).map(|_| rng.random()).collect()).collect();
        let made = descriptor(&vec![1; data.into()], parity).parity_of(&columns).unwrap();
        for (row, made) in (data..).zip(made) {
            let factor = |column: u8| (1..=255).find(|inverse| times(*inverse, row ^ column) == 1).unwrap();
            let factors: Vec<_> = (0..data).map(factor).collect();
            let byte =
                |at: usize| factors.iter().zip(&columns).fold(0, |sum, (by, it)| sum ^ times(*by, it[at]));
            assert!(made == (0..1_001).map(byte).collect::<Vec<_>>());
        }
    }
}

#[test]
fn any_range_of_any_shard_is_rebuilt_without_any_other() {
    let (stripe, mut rng) =
        (descriptor(&[1, FRAME, 2 * FRAME + 9, FRAME + 1], 2), rand::rngs::StdRng::seed_from_u64(2));
    let store = |id, shape, content: &[u8]| {
        let mut builder = BlockBuilder::new(shape);
        builder.push(content);
        builder.finish(id, &|_, _| [7; 16])
    };
    let noise = |(id, shape): &(BlockId, Shape)| {
        store(*id, *shape, &(0..shape.length).map(|_| rng.random()).collect::<Vec<u8>>())
    };
    let mut stored: Vec<_> = stripe.data.iter().map(noise).collect();
    let column = |stored: &[bytes::Bytes], place: usize, range: Range<u64>| {
        let pieces = stripe.locate(place, range.clone()).into_iter();
        let mut column = pieces
            .map(|(_, at)| &stored[place][at.start as usize..at.end as usize])
            .collect::<Vec<_>>()
            .concat();
        column.resize((range.end - range.start) as usize, 0);
        column
    };
    let data: Vec<_> = (0..4).map(|place| column(&stored, place, 0..stripe.length())).collect();
    assert!(data[2] == stored[2][40..]);
    for (id, parity) in stripe.parity.iter().zip(stripe.parity_of(&data).unwrap()) {
        stored.push(store(*id, stripe.shape(4), &[stripe.encode(), parity].concat()));
    }
    for (lost, also) in (0..6).flat_map(|lost| (0..6).map(move |also| (lost, also))) {
        let start = rng.random_range(0..stripe.length());
        let range = start..rng.random_range(start..stripe.length()) + 1;
        let others = (0..6)
            .map(|place| (place != lost && place != also).then(|| column(&stored, place, range.clone())));
        assert!(stripe.rebuild(lost, &others.collect::<Vec<_>>()).unwrap() == column(&stored, lost, range));
    }
}

#[test]
fn the_largest_blocks_have_parity_that_is_a_block() {
    assert!(descriptor(&[32 << 20; 8], 8).shape(8).length <= MAX_LENGTH);
}
