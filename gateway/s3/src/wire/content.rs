//! The body of a response.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use anabranch_engine::{Error, Reading};
use bytes::Bytes;
use bytes_utils::SegmentedBuf;
use futures::StreamExt;
use futures::stream::BoxStream;
use http_body::{Body, Frame, SizeHint};

pub enum Content {
    Document(Bytes),
    /// An error makes hyper drop the connection, short of the stated length.
    Object(Reading),
    /// A document of a length that is not known yet.
    Awaited(BoxStream<'static, Bytes>),
}

impl Default for Content {
    fn default() -> Self {
        Self::Document(Bytes::new())
    }
}

impl Body for Content {
    /// All that is ready goes as one piece, so that hyper hands it to the socket in one call.
    type Data = SegmentedBuf<Bytes>;
    type Error = Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Self::Data>, Error>>> {
        let batch = match self.get_mut() {
            Self::Document(bytes) => (!bytes.is_empty()).then(|| Ok(vec![std::mem::take(bytes)])),
            Self::Object(reading) => ready!(reading.poll_batch(cx)),
            Self::Awaited(pieces) => ready!(pieces.poll_next_unpin(cx)).map(|piece| Ok(vec![piece])),
        };
        Poll::Ready(batch.map(|batch| Ok(Frame::data(batch?.into()))))
    }

    fn is_end_stream(&self) -> bool {
        self.size_hint().exact() == Some(0)
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(match self {
            Self::Document(bytes) => bytes.len() as u64,
            Self::Object(reading) => reading.remaining(),
            Self::Awaited(_) => return SizeHint::new(),
        })
    }
}
