//! A relay on loopback that stands in for a network link whose speed wanders.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{Instant, sleep, sleep_until};

const CHANGE_EVERY: Duration = Duration::from_secs(15);
/// What a link may catch up after a sleep that was longer than asked for.
const SLACK: Duration = Duration::from_millis(3);

/// One direction, shared by all connections.
struct Wire {
    usual_rate: f64,
    rate: f64,
    changes: Instant,
    free: Instant,
}

/// Returns the address that leads to `node`. The rate is in bytes a second.
pub async fn start(node: SocketAddr, usual_rate: f64, latency: Duration) -> io::Result<SocketAddr> {
    let listener = TcpListener::bind((node.ip(), 0)).await?;
    let (address, now) = (listener.local_addr()?, Instant::now());
    let wire = || Mutex::new(Wire { usual_rate, rate: usual_rate, changes: now + CHANGE_EVERY, free: now });
    let wires = Arc::new([wire(), wire()]);
    tokio::spawn(async move {
        while let Ok((near, _)) = listener.accept().await {
            tokio::spawn(relay(near, node, wires.clone(), latency));
        }
    });
    Ok(address)
}

async fn relay(
    mut near: TcpStream,
    node: SocketAddr,
    wires: Arc<[Mutex<Wire>; 2]>,
    latency: Duration,
) -> io::Result<()> {
    let mut far = TcpStream::connect(node).await?;
    near.set_nodelay(true).and(far.set_nodelay(true))?;
    let ((requests, to_gateway), (answers, to_node)) = (near.split(), far.split());
    tokio::select! {
        ended = carry(requests, to_node, &wires[0], latency) => ended,
        ended = carry(answers, to_gateway, &wires[1], Duration::ZERO) => ended,
    }
}

async fn carry(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    wire: &Mutex<Wire>,
    latency: Duration,
) -> io::Result<()> {
    let mut buffer = vec![0; 64 << 10];
    loop {
        let length = from.read(&mut buffer).await?;
        if length == 0 {
            return Ok(());
        }
        // A round trip is charged once, at the head of each request.
        if !latency.is_zero()
            && [&b"GET /"[..], b"PUT /", b"POST /"].iter().any(|head| buffer.starts_with(head))
        {
            sleep(latency).await;
        }
        let due = wire.lock().book(length);
        if due > Instant::now() {
            sleep_until(due).await;
        }
        to.write_all(&buffer[..length]).await?;
    }
}

impl Wire {
    /// When these bytes have crossed.
    fn book(&mut self, bytes: usize) -> Instant {
        let now = Instant::now();
        if now > self.changes {
            let factor = if rand::random_bool(0.15) { 0.2 } else { rand::random_range(0.7..1.3) };
            (self.rate, self.changes) = (self.usual_rate * factor, now + CHANGE_EVERY);
        }
        self.free = self.free.max(now - SLACK) + Duration::from_secs_f64(bytes as f64 / self.rate);
        self.free
    }
}
