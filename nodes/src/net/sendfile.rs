//! Lets a response's body go from the page cache to the socket without a copy.
//!
//! hyper knows only bodies in memory. So the body is made of slices of one buffer that is never read, and the
//! socket sends the file's bytes wherever it is handed such a slice. Should hyper ever copy one, the gateway gets
//! zeros, which fail their checksums.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::io::{ErrorKind, IoSlice};
use std::ops::Range;
use std::pin::Pin;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use parking_lot::Mutex;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;

use crate::block::MAX_STORED;

/// Linux's `MSG_MORE`: a head goes out in one packet with the start of its body.
const MORE: i32 = 0x8000;

/// Never touched, so it takes no memory.
static STAND_IN: LazyLock<&[u8]> = LazyLock::new(|| vec![0; MAX_STORED as usize].leak());

/// As an extension of a response on a plain connection, it says what the body stands in for.
#[derive(Clone)]
pub(crate) struct FileRange {
    file: Arc<File>,
    range: Range<u64>,
}

/// The file ranges that a connection has yet to send, in order.
#[derive(Clone, Default)]
pub(crate) struct Pending(Arc<Mutex<VecDeque<FileRange>>>);

pub(crate) struct Socket {
    pub stream: TcpStream,
    pub pending: Pending,
}

impl FileRange {
    /// The extension, and the body to go with it. `None` if the range is empty, or longer than any replica.
    pub fn new(file: File, range: Range<u64>) -> Option<(Self, Bytes)> {
        let body =
            STAND_IN.get(..range.end.checked_sub(range.start)? as usize).filter(|body| !body.is_empty())?;
        Some((Self { file: Arc::new(file), range }, Bytes::from_static(body)))
    }
}

impl Pending {
    pub fn push(&self, range: FileRange) {
        self.0.lock().push_back(range);
    }

    fn send(&self, stream: &TcpStream, most: usize) -> io::Result<usize> {
        let mut pending = self.0.lock();
        let FileRange { file, range } = pending.front_mut().ok_or(ErrorKind::InvalidInput)?;
        let sent = rustix::fs::sendfile(stream, &**file, Some(&mut range.start), most)?;
        pending.pop_front_if(|next| next.range.is_empty());
        Ok(sent)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let stands_in = |slice: &IoSlice<'_>| STAND_IN.as_ptr_range().contains(&slice.as_ptr());
        let first = if self.pending.0.lock().is_empty() { None } else { slices.iter().position(stands_in) };
        let Some(first) = first else { return Pin::new(&mut self.stream).poll_write_vectored(cx, slices) };
        let send = || match &slices[..first] {
            head if head.iter().all(|slice| slice.is_empty()) => {
                self.pending.send(&self.stream, slices[first].len())
            }
            head => SockRef::from(&self.stream).send_vectored_with_flags(head, MORE),
        };
        loop {
            ready!(self.stream.poll_write_ready(cx))?;
            match self.stream.try_io(Interest::WRITABLE, send) {
                Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
                sent => return Poll::Ready(sent),
            }
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}
