//! Accepts HTTP connections within limits, and stops gracefully. Every port of the product uses it.

use std::convert::Infallible;
use std::error::Error;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use http::{Request, Response};
use hyper::body::{Body, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::sendfile::{Pending, Socket};
use super::tls::Certificate;

/// How long a peer may leave what we send untaken, or be silent when asked whether it lives.
const STALL: Duration = Duration::from_secs(60);
/// How long requests in flight get to finish at a stop.
const DRAIN: Duration = Duration::from_secs(60);
/// How long we read on after our last answer. Closing on unread bytes would reset the answer away.
const LINGER: Duration = Duration::from_secs(2);
/// Connections past the limit that are being told so.
const REFUSALS: usize = 256;
const BACKLOG: u32 = 4096;
const HEADER_LINES: usize = 256;

pub struct Listener {
    socket: TcpListener,
    tls: Option<Certificate>,
}

#[derive(Debug, Clone, Copy)]
pub struct ConnectionLimits {
    pub connections: usize,
    /// How long a connection may take over the head of its next request, or stay idle.
    pub head_timeout: Duration,
    /// The most bytes that a connection buffers in each direction, and so the longest head.
    pub buffer: usize,
    /// The content type and body of the 503 that a connection past the limit gets.
    pub busy: (&'static str, &'static str),
}

/// The other end of a connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Peer {
    pub address: SocketAddr,
    pub tls: bool,
    /// Such as `1.3`.
    pub tls_version: Option<&'static str>,
}

trait Transport: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Transport for T {}

impl Listener {
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        Ok(Self { socket: socket.listen(BACKLOG)?, tls: None })
    }

    pub fn with_tls(self, certificate: Certificate) -> Self {
        Self { tls: Some(certificate), ..self }
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    /// Serves until `stop`, and then until the requests in flight are answered.
    pub async fn serve<H, F, B>(self, limits: ConnectionLimits, stop: CancellationToken, handle: H)
    where
        H: Fn(Request<Incoming>, Peer) -> F + Send + Sync + 'static,
        F: Future<Output = Response<B>> + Send + 'static,
        B: Body<Data: Send, Error: Into<Box<dyn Error + Send + Sync>>> + Send + 'static,
    {
        let handle = Arc::new(handle);
        let _reloading = self.tls.clone().map(|tls| AbortOnDropHandle::new(tokio::spawn(tls.follow_files())));
        let slots = Arc::new(Semaphore::new(limits.connections));
        let refusals = Arc::new(Semaphore::new(REFUSALS));
        let mut connections = JoinSet::new();
        loop {
            let accepted = tokio::select! {
                accepted = self.socket.accept() => accepted,
                Some(_) = connections.join_next() => continue,
                () = stop.cancelled() => break,
            };
            let (stream, address) = match accepted {
                Ok(accepted) => accepted,
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => continue,
                Err(error) => {
                    tracing::warn!(%error, "cannot accept connections");
                    sleep(Duration::from_millis(250)).await;
                    continue;
                }
            };
            let (slot, is_refused) = match slots.clone().try_acquire_owned() {
                Ok(slot) => (slot, false),
                Err(_) => match refusals.clone().try_acquire_owned() {
                    Ok(slot) => (slot, true),
                    Err(_) => continue,
                },
            };
            if let Err(error) = tune(&stream) {
                tracing::debug!(%error, "cannot set socket options");
            }
            let address = (address.ip().to_canonical(), address.port()).into();
            let (handle, stop, tls) = (handle.clone(), stop.child_token(), self.tls.clone());
            connections.spawn(async move {
                let patience = if is_refused { LINGER } else { limits.head_timeout };
                let pending = Pending::default();
                let note_file = |mut response: Response<B>| {
                    response.extensions_mut().remove().into_iter().for_each(|range| pending.push(range));
                    response
                };
                match stop.run_until_cancelled(timeout(patience, secure(stream, tls, pending.clone()))).await
                {
                    Some(Ok(Ok((stream, _)))) if is_refused => refuse(stream, limits).await,
                    Some(Ok(Ok((stream, tls_version)))) => {
                        let peer = Peer { address, tls: tls_version.is_some(), tls_version };
                        converse(stream, limits, stop, |request| handle(request, peer).map(note_file)).await
                    }
                    Some(Ok(Err(error))) => tracing::debug!(%error, "a TLS handshake failed"),
                    _ => {}
                }
                drop(slot);
            });
        }
        drop(self);
        if timeout(DRAIN, async { while connections.join_next().await.is_some() {} }).await.is_err() {
            tracing::warn!(
                connections = connections.len(),
                "cutting off requests that did not finish in time"
            );
            connections.shutdown().await;
        }
    }
}

async fn secure(
    stream: TcpStream,
    tls: Option<Certificate>,
    pending: Pending,
) -> io::Result<(Box<dyn Transport>, Option<&'static str>)> {
    let Some(certificate) = tls else { return Ok((Box::new(Socket { stream, pending }), None)) };
    let stream = certificate.acceptor.accept(stream).await?;
    let is_older = stream.get_ref().1.protocol_version() == Some(rustls::ProtocolVersion::TLSv1_2);
    Ok((Box::new(stream), Some(if is_older { "1.2" } else { "1.3" })))
}

async fn converse<F, B>(
    mut stream: Box<dyn Transport>,
    limits: ConnectionLimits,
    stop: CancellationToken,
    handle: impl Fn(Request<Incoming>) -> F,
) where
    F: Future<Output = Response<B>>,
    B: Body<Error: Into<Box<dyn Error + Send + Sync>>> + 'static,
{
    let outcome = {
        let service = service_fn(|request| handle(request).map(Ok::<_, Infallible>));
        let mut connection = pin!(
            http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(limits.head_timeout)
                .max_buf_size(limits.buffer)
                .max_headers(HEADER_LINES)
                .serve_connection(TokioIo::new(&mut stream), service)
        );
        match stop.run_until_cancelled(connection.as_mut()).await {
            Some(outcome) => outcome,
            None => {
                connection.as_mut().graceful_shutdown();
                connection.await
            }
        }
    };
    if let Err(error) = &outcome {
        tracing::debug!(%error, "a connection failed");
    }
    stop.run_until_cancelled(linger(stream)).await;
}

async fn refuse(mut stream: Box<dyn Transport>, limits: ConnectionLimits) {
    let (content_type, body) = limits.busy;
    let answer = format!(
        "HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\nretry-after: 1\r\n\
         content-type: {content_type}\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    );
    // Clients take an answer that comes before their request for a broken connection.
    let answering = async { stream.read_u8().await.and(stream.write_all(answer.as_bytes()).await) };
    if let Ok(Ok(())) = timeout(LINGER, answering).await {
        linger(stream).await;
    }
}

async fn linger(mut stream: Box<dyn Transport>) {
    // The peer has its answer or is gone, so failures no longer matter.
    let _ = timeout(LINGER, stream.shutdown()).await;
    let _ = timeout(LINGER, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await;
}

fn tune(stream: &TcpStream) -> io::Result<()> {
    let socket = SockRef::from(stream);
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(STALL))?;
    #[cfg(target_os = "linux")]
    {
        // A slow reader then pins little kernel memory, and a cancelled fetch wastes little.
        socket.set_tcp_notsent_lowat(256 << 10)?;
        socket.set_tcp_user_timeout(Some(STALL))?;
    }
    Ok(())
}
