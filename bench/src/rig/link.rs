//! A shaped link: a TCP proxy whose connections share one rate in each direction, with added latency.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use parking_lot::Mutex;
use tokio::io::AsyncWriteExt;
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpSocket, TcpStream};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

/// A connection takes the link for this long at a turn.
const TURN: Duration = Duration::from_millis(1);
/// How far ahead turns are booked. That rides out a late timer without giving an idle link credit for a burst,
/// and is all that a cancelled transfer can still use.
const BOOKED_AHEAD: Duration = Duration::from_millis(6);
/// Turns on their way to the far end, which bounds the latency at which one connection can fill the link.
const TURNS_IN_FLIGHT: usize = 64;
/// The timer rounds up to a millisecond, so a shorter wait than this is closer to none.
const LEAST_WAIT: Duration = Duration::from_micros(300);
/// The timer would make several times as much of a latency up to this, so a thread waits it out. A link with a rate
/// has too many turns for that.
const FINE_LATENCY: Duration = Duration::from_millis(1);
const SOCKET_BUFFER: u32 = 256 << 10;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Shape {
    /// Bytes a second, in each direction.
    pub rate: f64,
    /// Added to a round trip, and to opening a connection.
    pub latency: Duration,
}

/// Stops forwarding when it is dropped.
pub struct Link {
    wire: Arc<Mutex<Wire>>,
    listeners: JoinSet<()>,
}

struct Wire {
    shape: Shape,
    free_at: [Instant; 2],
    carried: [u64; 2],
}

#[derive(Clone, Copy)]
enum Toward {
    Node,
    Gateway,
}

impl Shape {
    pub const UNSHAPED: Self = Self::megabytes(f64::INFINITY);

    pub const fn megabytes(a_second: f64) -> Self {
        Self { rate: a_second * 1e6, latency: Duration::ZERO }
    }
}

impl Link {
    pub fn new(shape: Shape) -> Self {
        let wire = Wire { shape, free_at: [Instant::now(); 2], carried: [0; 2] };
        Self { wire: Arc::new(Mutex::new(wire)), listeners: JoinSet::new() }
    }

    /// Carries the connections made to `listen` on to `node`.
    pub fn forward(&mut self, listen: SocketAddr, node: SocketAddr) -> io::Result<()> {
        let socket = small_socket()?;
        socket.set_reuseaddr(true)?;
        socket.bind(listen)?;
        let (listener, wire) = (socket.listen(1_024)?, self.wire.clone());
        self.listeners.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((gateway, _)) = listener.accept().await {
                connections.spawn(carry(gateway, node, wire.clone()));
                while connections.try_join_next().is_some() {}
            }
        });
        Ok(())
    }

    /// Takes effect at once, on transfers under way too.
    pub fn reshape(&self, shape: Shape) {
        self.wire.lock().shape = shape;
    }

    /// Bytes carried to the node so far.
    pub fn written(&self) -> u64 {
        self.wire.lock().carried[Toward::Node as usize]
    }

    /// Bytes carried from the node so far.
    pub fn read(&self) -> u64 {
        self.wire.lock().carried[Toward::Gateway as usize]
    }
}

impl Wire {
    /// Books the next turn, and gives the times at which its last byte leaves and arrives.
    fn book(&mut self, toward: Toward, bytes: usize) -> (Instant, Instant) {
        let free_at = &mut self.free_at[toward as usize];
        *free_at = Instant::now().max(*free_at) + Duration::from_secs_f64(bytes as f64 / self.shape.rate);
        self.carried[toward as usize] += bytes as u64;
        (*free_at, *free_at + self.shape.latency / 2)
    }
}

fn small_socket() -> io::Result<TcpSocket> {
    let socket = TcpSocket::new_v4()?;
    socket.set_recv_buffer_size(SOCKET_BUFFER)?;
    Ok(socket)
}

/// Ends as soon as either side closes, so that a cancelled fetch stops using the link.
async fn carry(mut gateway: TcpStream, node: SocketAddr, wire: Arc<Mutex<Wire>>) -> io::Result<()> {
    let handshake = wire.lock().shape.latency;
    wait_until(Instant::now() + handshake).await;
    let mut node = small_socket()?.connect(node).await?;
    gateway.set_nodelay(true)?;
    node.set_nodelay(true)?;
    let ((from_gateway, to_gateway), (from_node, to_node)) = (gateway.split(), node.split());
    tokio::select! {
        ended = pump(from_gateway, to_node, &wire, Toward::Node) => ended,
        ended = pump(from_node, to_gateway, &wire, Toward::Gateway) => ended,
    }
}

async fn pump(
    from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    wire: &Mutex<Wire>,
    toward: Toward,
) -> io::Result<()> {
    let (in_flight, mut arrivals) = mpsc::channel(TURNS_IN_FLIGHT);
    let send = async move {
        loop {
            from.readable().await?;
            let turn = (wire.lock().shape.rate * TURN.as_secs_f64()) as usize;
            let mut bytes = BytesMut::with_capacity(turn.clamp(4 << 10, SOCKET_BUFFER as usize));
            match from.try_read_buf(&mut bytes) {
                Ok(0) => return Ok(()),
                Ok(_) => {}
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => continue,
                Err(error) => return Err(error),
            }
            let (leaves, arrives) = wire.lock().book(toward, bytes.len());
            in_flight.send((arrives, bytes)).await.map_err(io::Error::other)?;
            wait_until(leaves - BOOKED_AHEAD).await;
        }
    };
    let deliver = async {
        while let Some((arrives, bytes)) = arrivals.recv().await {
            let Shape { rate, latency } = wire.lock().shape;
            if rate.is_finite() || latency.is_zero() || latency > FINE_LATENCY {
                wait_until(arrives).await;
            } else {
                let wait = move || std::thread::sleep(arrives.saturating_duration_since(Instant::now()));
                tokio::task::spawn_blocking(wait).await?;
            }
            to.write_all(&bytes).await?;
        }
        Ok(())
    };
    tokio::try_join!(biased; send, deliver).map(drop)
}

async fn wait_until(time: Instant) {
    if time > Instant::now() + LEAST_WAIT {
        sleep_until(time).await;
    }
}

#[cfg(test)]
#[path = "link_tests.rs"]
mod tests;
