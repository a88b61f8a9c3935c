//! The link's booking in virtual time, and that it carries bytes unchanged.

use tokio::io::AsyncReadExt;
use tokio::net::TcpListener;

use super::*;
use crate::rig::process::free_address;

#[tokio::test(start_paused = true)]
async fn turns_queue_in_each_direction_and_idleness_earns_no_burst() {
    let link = Link::new(Shape { rate: 1e6, latency: Duration::from_millis(40) });
    tokio::time::sleep(Duration::from_secs(9)).await;
    let arrival = |toward| (link.wire.lock().book(toward, 250_000).1 - Instant::now()).as_millis();
    assert_eq!([Toward::Node, Toward::Node, Toward::Gateway].map(arrival), [270, 520, 270]);
}

#[tokio::test]
async fn carries_every_byte_and_then_the_close() {
    let node = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (mut link, address) = (Link::new(Shape::megabytes(50.0)), free_address().unwrap());
    link.forward(address, node.local_addr().unwrap()).unwrap();
    let sent: Vec<u8> = (0..1_000_000u32).map(|at| (at % 251) as u8).collect();
    let mut received = Vec::new();
    let serve = async { node.accept().await?.0.write_all(&sent).await };
    let fetch = async { TcpStream::connect(address).await?.read_to_end(&mut received).await };
    tokio::try_join!(serve, fetch).unwrap();
    assert!(received == sent);
    assert_eq!((link.read(), link.written()), (1_000_000, 0));
}
