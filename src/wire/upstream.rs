//! One HTTP/1.1 exchange with a server.
//!
//! hyper's client keeps two buffers and three channels for each connection, which was most of what
//! a waiting poll cost. A connection here has no task, and holds no buffer while it waits: whoever wants the
//! reply drives it, and a client that goes away closes it by dropping it.

use std::{
    future::poll_fn,
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::{Buf, Bytes, BytesMut};
use http::HeaderMap;
use http_body::{Body as _, Frame, SizeHint};
use tokio::io::AsyncWrite;

use super::{
    body::{Body, Request, Response},
    framing::{self, Answering, Framing, Step},
    idle::IdleConnections,
    stream::Stream,
};

const FIRST_READ: usize = 8 * 1024;
const LATER_READ: usize = 128 * 1024;
const MAX_HEAD: usize = 256 * 1024;

fn closed_early() -> io::Error {
    io::Error::new(
        io::ErrorKind::UnexpectedEof,
        "the connection was closed before the reply ended",
    )
}

/// Synapse closes the connection, without a reply, on a request line and headers larger than this.
const SYNAPSE_MAX_HEAD: usize = 16 * 1024;

/// How large a request's line and headers are.
#[derive(Clone, Copy, PartialEq)]
pub enum HeadSize {
    Ordinary,
    OverSynapsesLimit,
}

/// A request, ready to be written. It borrows nothing from the client's connection.
pub struct Outgoing {
    head: Bytes,
    body: Body,
    is_chunked: bool,
    /// Whether its method changes nothing.
    is_safe: bool,
    /// Emptied, and used again for the reply.
    headers: HeaderMap,
}

impl Outgoing {
    /// Prepares a request for the server that will answer it.
    pub fn new(request: Request) -> Self {
        Self::with_target(request, None)
    }

    /// Prepares a request for a forward proxy, which needs the whole URL in the first line.
    pub fn for_proxy(request: Request) -> Self {
        let url = request.uri().to_string();
        Self::with_target(request, Some(&url))
    }

    /// Says whether the request itself can be why Synapse closes the connection.
    pub fn head_size(&self) -> HeadSize {
        if self.head.len() > SYNAPSE_MAX_HEAD {
            HeadSize::OverSynapsesLimit
        } else {
            HeadSize::Ordinary
        }
    }

    fn with_target(request: Request, target: Option<&str>) -> Self {
        let (mut parts, body) = request.into_parts();
        let target =
            target.unwrap_or_else(|| parts.uri.path_and_query().map_or("/", |path| path.as_str()));
        let length = body.size_hint().exact();
        let head = framing::write_head(&parts, target, length);
        parts.headers.clear();
        Self {
            head,
            body,
            is_chunked: length.is_none(),
            is_safe: parts.method.is_safe(),
            headers: parts.headers,
        }
    }

    /// A second copy of a request that can safely arrive twice.
    pub fn harmless_copy(&self) -> Option<Bytes> {
        (self.is_safe && self.body.is_end_stream()).then(|| self.head.clone())
    }

    /// Makes a request again from what `harmless_copy` gave.
    pub fn from_copy(head: Bytes) -> Self {
        Self {
            head,
            body: Body::Empty,
            is_chunked: false,
            is_safe: true,
            headers: HeaderMap::new(),
        }
    }
}

/// The part of a request that has still to be written. A server may answer before it is.
struct Upload {
    pending: bytes::buf::Chain<Bytes, Bytes>,
    /// `None` once all of it is in `pending`.
    body: Option<Body>,
    is_chunked: bool,
    has_sent_chunk: bool,
}

/// The cause of an exchange's failure where the client did not send the whole body.
#[derive(Debug, thiserror::Error)]
#[error("the client did not send the whole request")]
pub struct UploadCutShort;

enum Broken {
    /// The server stopped reading. It may have said why.
    Server,
    Client,
}

impl Upload {
    fn queue(&mut self, data: Option<Bytes>) {
        let end_of_chunk = if self.has_sent_chunk { "\r\n" } else { "" };
        let frame = match &data {
            _ if !self.is_chunked => Bytes::new(),
            Some(data) => format!("{end_of_chunk}{:x}\r\n", data.len()).into(),
            None => format!("{end_of_chunk}0\r\n\r\n").into(),
        };
        self.has_sent_chunk = true;
        if data.is_none() {
            self.body = None;
        }
        self.pending = frame.chain(data.unwrap_or_default());
    }

    fn poll(&mut self, stream: &mut Stream, context: &mut Context) -> Poll<Result<(), Broken>> {
        loop {
            while self.pending.has_remaining() {
                let written = ready!(tokio_util::io::poll_write_buf(
                    Pin::new(&mut *stream),
                    context,
                    &mut self.pending
                ));
                written
                    .ok()
                    .filter(|written| *written > 0)
                    .ok_or(Broken::Server)?;
            }
            ready!(Pin::new(&mut *stream).poll_flush(context)).map_err(|_| Broken::Server)?;
            let Some(body) = &mut self.body else {
                return Poll::Ready(Ok(()));
            };
            match ready!(Pin::new(body).poll_frame(context))
                .transpose()
                .map_err(|_| Broken::Client)?
            {
                None => self.queue(None),
                Some(frame) => {
                    if let Ok(data) = frame.into_data()
                        && !data.is_empty()
                    {
                        self.queue(Some(data));
                    }
                }
            }
        }
    }
}

/// A connection with an exchange under way. Once the reply's head is read, it is that reply's body.
struct UpstreamConnection {
    /// `None` once it has gone back to the idle connections.
    stream: Option<Stream>,
    upload: Option<Upload>,
    input: BytesMut,
    framing: Framing,
    /// Where it goes when the reply has ended. `None` if it cannot be used again.
    idle: Option<Arc<IdleConnections>>,
}

/// Sends a request, and waits for the reply's head. A connection that is fit for another request
/// goes to `idle` when the reply has ended.
pub fn send(
    stream: Stream,
    request: Outgoing,
    idle: Option<Arc<IdleConnections>>,
) -> impl Future<Output = io::Result<Response>> {
    let Outgoing {
        head,
        body,
        is_chunked,
        mut headers,
        ..
    } = request;
    let answers = if head.starts_with(b"HEAD ") {
        Answering::Head
    } else {
        Answering::Other
    };
    // A body that is at hand goes out with the head, in one write.
    let (first, body) = match body {
        Body::Whole(bytes) => (bytes, None),
        body => (
            Bytes::new(),
            Some(body).filter(|body| is_chunked || !body.is_end_stream()),
        ),
    };
    let upload = Some(Upload {
        pending: head.chain(first),
        body,
        is_chunked,
        has_sent_chunk: false,
    });
    let mut connection = Some(Box::new(UpstreamConnection {
        stream: Some(stream),
        upload,
        input: BytesMut::new(),
        framing: Framing::Length(0),
        idle,
    }));
    poll_fn(move |context| {
        let Some(waiting) = &mut connection else {
            return Poll::Pending;
        };
        let head = loop {
            if let Some(head) = framing::read_head(&mut waiting.input, answers, &mut headers)? {
                break head;
            }
            if waiting.input.len() > MAX_HEAD {
                return Poll::Ready(Err(io::Error::other("the reply's head is too large")));
            }
            if ready!(waiting.poll_input(context, FIRST_READ))? == 0 {
                return Poll::Ready(Err(closed_early()));
            }
        };
        waiting.framing = head.framing;
        // A server that answers before it has the whole request may never read the rest.
        if !head.allows_reuse || waiting.upload.is_some() {
            waiting.idle = None;
        }
        waiting.release_if_done();
        let mut response = Response::new(
            connection
                .take()
                .map_or(Body::Empty, |body| Body::Streamed(body)),
        );
        (*response.status_mut(), *response.headers_mut()) =
            (head.status, std::mem::take(&mut headers));
        Poll::Ready(Ok(response))
    })
}

impl UpstreamConnection {
    /// Goes on with the upload, and reads up to about `size` more bytes.
    fn poll_input(&mut self, context: &mut Context, size: usize) -> Poll<io::Result<usize>> {
        let Some(stream) = &mut self.stream else {
            return Poll::Ready(Ok(0));
        };
        if let Some(Poll::Ready(outcome)) = self
            .upload
            .as_mut()
            .map(|upload| upload.poll(stream, context))
        {
            self.upload = None;
            match outcome {
                Ok(()) => {}
                Err(Broken::Server) => self.idle = None,
                Err(Broken::Client) => return Poll::Ready(Err(io::Error::other(UploadCutShort))),
            }
        }
        if !stream.may_have_input(context) {
            self.free_input();
            return Poll::Pending;
        }
        self.input.reserve(size);
        let read = tokio_util::io::poll_read_buf(Pin::new(stream), context, &mut self.input);
        if read.is_pending() {
            self.free_input();
        }
        read
    }

    fn free_input(&mut self) {
        if self.input.is_empty() {
            self.input = BytesMut::new();
        }
    }

    /// A connection is kept only if exactly one request and one reply have crossed it.
    fn release_if_done(&mut self) {
        if self.remaining() == Some(self.input.len() as u64)
            && self.upload.is_none()
            && let Some((idle, stream)) = self
                .idle
                .take()
                .and_then(|idle| Some((idle, self.stream.take()?)))
        {
            idle.put(stream);
        }
    }

    /// How many bytes of the body are still to come, if that is known.
    fn remaining(&self) -> Option<u64> {
        if let Framing::Length(length) = self.framing {
            Some(length)
        } else {
            None
        }
    }

    fn poll_data(&mut self, context: &mut Context) -> Poll<Option<io::Result<Bytes>>> {
        loop {
            self.release_if_done();
            match self.framing.step(&mut self.input)? {
                Step::Data(data) => return Poll::Ready(Some(Ok(data))),
                Step::End => {
                    self.release_if_done();
                    return Poll::Ready(None);
                }
                Step::NeedsInput => {}
            }
            let size = self.remaining().map_or(LATER_READ, |length| {
                length.min(LATER_READ as u64) as usize + 1
            });
            if ready!(self.poll_input(context, size))? == 0 {
                let is_whole = self.framing == Framing::UntilClose;
                return Poll::Ready((!is_whole).then(|| Err(closed_early())));
            }
        }
    }
}

impl http_body::Body for UpstreamConnection {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        self.poll_data(context).map_ok(Frame::data)
    }

    fn is_end_stream(&self) -> bool {
        self.remaining() == Some(0)
    }

    fn size_hint(&self) -> SizeHint {
        self.remaining()
            .map_or_else(SizeHint::default, SizeHint::with_exact)
    }
}
