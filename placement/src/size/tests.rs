//! Known answers for block and piece sizes.

use super::*;

const FAR: Target = Target { latency: Duration::from_millis(60), rate: 100e6, in_flight: 0 };
const NEAR: Target = Target { latency: Duration::from_millis(1), ..FAR };

#[test]
fn the_most_demanding_target_decides() {
    let expected = BlockSize { bytes: 61 * FRAME_BYTES, formula: 4_000_000, bound: SizeBound::Formula };
    assert_eq!(block_size(&[NEAR, FAR], None), expected);
}

#[test]
fn each_bound_is_recorded_when_it_wins() {
    let size = |target, object| {
        let size = block_size(&[target], object);
        (size.bytes, size.bound)
    };
    assert_eq!(size(NEAR, Some(1 << 30)), (1 << 20, SizeBound::Floor));
    assert_eq!(size(NEAR, Some(16 << 30)), (8 << 20, SizeBound::ObjectFloor));
    assert_eq!(size(NEAR, Some(u64::MAX)), (32 << 20, SizeBound::Ceiling));
    assert_eq!(size(Target { rate: f64::INFINITY, ..FAR }, None), (32 << 20, SizeBound::Ceiling));
    assert_eq!(size(Target { rate: f64::NAN, ..FAR }, None), (1 << 20, SizeBound::Floor));
}

#[test]
fn a_piece_is_at_least_one_frame() {
    assert_eq!(least_piece(Duration::ZERO, 1e9), FRAME_BYTES);
    assert_eq!(least_piece(FAR.latency, FAR.rate), 61 * FRAME_BYTES);
}

#[test]
fn measured_concurrency_raises_the_size() {
    let formula = |in_flight| block_size(&[Target { in_flight, ..FAR }], None).formula;
    assert_eq!([0, 2, 4, 16].map(formula), [4_000_000, 4_000_000, 6_000_000, 24_000_000]);
}

#[test]
fn a_long_object_gets_longer_blocks_only_where_a_start_is_dear() {
    let size = |target, object: u64| block_size(&[target; 3], Some(object)).bytes;
    assert_eq!([size(FAR, 72 << 20), size(FAR, 78 << 20)], [12 << 20, 13 << 20]);
    assert_eq!([size(FAR, 1 << 20), size(FAR, 1 << 30)], [61 * FRAME_BYTES, 16 << 20]);
    assert_eq!(size(NEAR, 1 << 30), LEAST_BLOCK);
}
