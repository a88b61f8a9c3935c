//! Stalled and trickling bodies, in virtual time.

use std::convert::Infallible;

use http_body::Frame;
use http_body_util::StreamBody;
use tokio::time::sleep;

use super::*;

/// Reads 200 pieces that come `gap` apart, resting for `rest` after each. Returns how many arrived.
async fn pieces_read(size: usize, gap: Duration, rest: Duration) -> usize {
    let pieces = futures::stream::iter(0..200).then(move |_| async move {
        sleep(gap).await;
        Ok::<_, Infallible>(Frame::data(Bytes::from(vec![0; size])))
    });
    let mut wire = Wire::new(Body::http_body_unsync(StreamBody::new(pieces)), false);
    for count in 0.. {
        match wire.next().await {
            Ok(Some(_)) => sleep(rest).await,
            Ok(None) => return count,
            Err(error) => {
                assert_eq!(error.code(), "RequestTimeout");
                assert!(!wire.release());
                return count;
            }
        }
    }
    unreachable!()
}

const SECOND: Duration = Duration::from_secs(1);

#[tokio::test(start_paused = true)]
async fn a_slow_but_steady_body_gets_through() {
    assert_eq!(pieces_read(BODY_BYTES_PER_SECOND as usize, SECOND, Duration::ZERO).await, 200);
}

#[tokio::test(start_paused = true)]
async fn a_silent_body_is_cut_off() {
    assert_eq!(pieces_read(1 << 20, BODY_IDLE + SECOND, Duration::ZERO).await, 0);
}

#[tokio::test(start_paused = true)]
async fn a_trickling_body_is_cut_off() {
    assert_eq!(pieces_read(1, SECOND, Duration::ZERO).await, BODY_IDLE.as_secs() as usize);
}

#[tokio::test(start_paused = true)]
async fn the_gateways_own_delays_do_not_count() {
    assert_eq!(pieces_read(1, Duration::ZERO, BODY_IDLE * 2).await, 200);
}
