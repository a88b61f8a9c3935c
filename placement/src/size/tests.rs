//! Known answers for block and piece sizes.

use super::*;

const FAR: (Duration, f64) = (Duration::from_millis(60), 100e6);
const NEAR: (Duration, f64) = (Duration::from_millis(1), 100e6);

#[test]
fn the_most_demanding_target_decides() {
    let expected = BlockSize { bytes: 61 * FRAME_BYTES, formula: 4_000_000, bound: SizeBound::Formula };
    assert_eq!(block_size([NEAR, FAR].into_iter(), None), expected);
}

#[test]
fn each_bound_is_recorded_when_it_wins() {
    let size = |target, object| {
        let size = block_size([target].into_iter(), object);
        (size.bytes, size.bound)
    };
    assert_eq!(size(NEAR, Some(1 << 30)), (1 << 20, SizeBound::Floor));
    assert_eq!(size(NEAR, Some(16 << 30)), (8 << 20, SizeBound::ObjectFloor));
    assert_eq!(size(NEAR, Some(u64::MAX)), (32 << 20, SizeBound::Ceiling));
    assert_eq!(size((FAR.0, f64::INFINITY), None), (32 << 20, SizeBound::Ceiling));
    assert_eq!(size((FAR.0, f64::NAN), None), (1 << 20, SizeBound::Floor));
}

#[test]
fn a_piece_is_at_least_one_frame() {
    assert_eq!(least_piece(Duration::ZERO, 1e9), FRAME_BYTES);
    assert_eq!(least_piece(FAR.0, FAR.1), 61 * FRAME_BYTES);
}
