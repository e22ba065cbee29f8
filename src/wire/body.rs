//! The one body type, for requests and replies in both directions.

use std::{
    collections::VecDeque,
    io,
    pin::Pin,
    task::{Context, Poll},
};

use bytes::Bytes;
use http_body::{Frame, SizeHint};
use hyper::body::Incoming;

/// A request, from a client or to a server.
pub type Request = http::Request<Body>;
/// A reply, from a server or to a client.
pub type Response = http::Response<Body>;

/// A request's or a reply's body, held in memory or still arriving.
#[derive(Default)]
pub enum Body {
    #[default]
    Empty,
    Whole(Bytes),
    /// A spliced reply: slices of the original, and the edits between them.
    Pieces(VecDeque<Bytes>),
    FromClient(Incoming),
    /// A reply that is passed on piece by piece, such as one that a server is still sending.
    Streamed(Box<dyn http_body::Body<Data = Bytes, Error = io::Error> + Send + Sync + Unpin>),
}

impl From<Bytes> for Body {
    fn from(bytes: Bytes) -> Self {
        if bytes.is_empty() {
            Self::Empty
        } else {
            Self::Whole(bytes)
        }
    }
}

impl From<String> for Body {
    fn from(text: String) -> Self {
        Bytes::from(text).into()
    }
}

impl http_body::Body for Body {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, io::Error>>> {
        let data = match &mut *self {
            Self::Empty => None,
            Self::Whole(bytes) => {
                let bytes = std::mem::take(bytes);
                *self = Self::Empty;
                Some(bytes)
            }
            Self::Pieces(pieces) => pieces.pop_front(),
            Self::FromClient(body) => {
                return Pin::new(body).poll_frame(context).map_err(io::Error::other);
            }
            Self::Streamed(body) => return Pin::new(body).poll_frame(context),
        };
        Poll::Ready(data.map(|data| Ok(Frame::data(data))))
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Empty => true,
            Self::Whole(_) => false,
            Self::Pieces(pieces) => pieces.is_empty(),
            Self::FromClient(body) => body.is_end_stream(),
            Self::Streamed(body) => body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Empty => SizeHint::with_exact(0),
            Self::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::Pieces(pieces) => {
                SizeHint::with_exact(pieces.iter().map(|piece| piece.len() as u64).sum())
            }
            Self::FromClient(body) => body.size_hint(),
            Self::Streamed(body) => body.size_hint(),
        }
    }
}
