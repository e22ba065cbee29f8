//! One HTTP/1.1 exchange with a server.
//!
//! hyper's client keeps two buffers and three channels for each connection, which was most of what
//! a waiting poll cost. A link has no task, and holds no buffer while it waits: whoever wants the
//! reply drives it, and a client that goes away closes it by dropping it.

use std::{
    future::poll_fn,
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Waker, ready},
};

use bytes::{Buf, Bytes, BytesMut};
use http::{HeaderMap, Method};
use http_body::Body as _;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::{
    Body, Request, Response, Stream,
    framing::{self, Framing, Step},
    pool::Shelf,
};

const FIRST_READ: usize = 8 * 1024;
const LATER_READ: usize = 128 * 1024;
const MAX_HEAD: usize = 256 * 1024;

/// Whether an idle connection is still open, and the server has sent nothing on it.
pub fn is_usable(stream: &mut Stream) -> bool {
    // This costs no system call unless the reactor has seen the socket become readable.
    Pin::new(stream)
        .poll_read(&mut Context::from_waker(Waker::noop()), &mut ReadBuf::new(&mut [0]))
        .is_pending()
}

/// A request, ready to be written. It borrows nothing from the client's connection.
pub struct Outgoing {
    head: Bytes,
    body: Body,
    is_chunked: bool,
    method: Method,
    /// Emptied, and used again for the reply.
    headers: HeaderMap,
}

impl Outgoing {
    pub fn new(request: Request) -> Self {
        let (mut parts, body) = request.into_parts();
        let length = body.size_hint().exact();
        let head = framing::write_head(&parts, length);
        parts.headers.clear();
        Self { head, body, is_chunked: length.is_none(), method: parts.method, headers: parts.headers }
    }

    /// A second copy of a request that can safely arrive twice.
    pub fn harmless_copy(&self) -> Option<(Bytes, Method)> {
        (self.method.is_safe() && self.body.is_end_stream()).then(|| (self.head.clone(), self.method.clone()))
    }

    pub fn from_copy((head, method): (Bytes, Method)) -> Self {
        Self { head, body: Body::Empty, is_chunked: false, method, headers: HeaderMap::new() }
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

enum Broken {
    /// The server stopped reading. It may have said why.
    Server,
    Client(io::Error),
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
                written.ok().filter(|written| *written > 0).ok_or(Broken::Server)?;
            }
            ready!(Pin::new(&mut *stream).poll_flush(context)).map_err(|_| Broken::Server)?;
            let Some(body) = &mut self.body else {
                return Poll::Ready(Ok(()));
            };
            match ready!(Pin::new(body).poll_frame(context)).transpose().map_err(Broken::Client)? {
                None => self.queue(None),
                Some(frame) => frame
                    .into_data()
                    .into_iter()
                    .filter(|data| !data.is_empty())
                    .for_each(|data| self.queue(Some(data))),
            }
        }
    }
}

/// A connection with an exchange under way. Once the reply's head is read, it is that reply's body.
pub struct Link {
    /// `None` once it has gone back to the shelf.
    stream: Option<Stream>,
    upload: Option<Upload>,
    input: BytesMut,
    framing: Framing,
    /// Where it goes when the reply has ended. `None` if it cannot be used again.
    shelf: Option<Arc<Shelf>>,
}

/// Sends a request, and waits for the reply's head.
pub fn send(
    stream: Stream,
    request: Outgoing,
    shelf: Option<Arc<Shelf>>,
) -> impl Future<Output = io::Result<Response>> {
    let Outgoing { head, body, is_chunked, method, mut headers } = request;
    // A body that is at hand goes out with the head, in one write.
    let (first, body) = match body {
        Body::Whole(bytes) => (bytes, None),
        body => (Bytes::new(), Some(body).filter(|body| is_chunked || !body.is_end_stream())),
    };
    let upload = Some(Upload { pending: head.chain(first), body, is_chunked, has_sent_chunk: false });
    let mut link = Some(Box::new(Link {
        stream: Some(stream),
        upload,
        input: BytesMut::new(),
        framing: Framing::Length(0),
        shelf,
    }));
    let is_head = method == Method::HEAD;
    poll_fn(move |context| {
        let Some(waiting) = &mut link else {
            return Poll::Pending;
        };
        let head = loop {
            if let Some(head) = framing::read_head(&mut waiting.input, is_head, &mut headers)? {
                break head;
            }
            if waiting.input.len() > MAX_HEAD {
                return Poll::Ready(Err(io::Error::other("the reply's head is too large")));
            }
            if ready!(waiting.poll_input(context, FIRST_READ))? == 0 {
                return Poll::Ready(Err(io::Error::other("the connection was closed")));
            }
        };
        waiting.framing = head.framing;
        waiting.shelf = waiting.shelf.take().filter(|_| head.keeps_alive);
        waiting.shelve_if_done();
        let mut response = Response::new(link.take().map_or(Body::Empty, Body::FromServer));
        (*response.status_mut(), *response.headers_mut()) = (head.status, std::mem::take(&mut headers));
        Poll::Ready(Ok(response))
    })
}

impl Link {
    /// Goes on with the upload, and reads up to about `size` more bytes.
    fn poll_input(&mut self, context: &mut Context, size: usize) -> Poll<io::Result<usize>> {
        let Some(stream) = &mut self.stream else {
            return Poll::Ready(Ok(0));
        };
        if let Some(Poll::Ready(outcome)) = self.upload.as_mut().map(|upload| upload.poll(stream, context)) {
            self.upload = None;
            match outcome {
                Ok(()) => {}
                Err(Broken::Server) => self.shelf = None,
                Err(Broken::Client(error)) => return Poll::Ready(Err(error)),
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
    fn shelve_if_done(&mut self) {
        if self.remaining() == Some(self.input.len() as u64)
            && self.upload.is_none()
            && let Some((shelf, stream)) =
                self.shelf.take().and_then(|shelf| Some((shelf, self.stream.take()?)))
        {
            shelf.put(stream);
        }
    }

    /// How many bytes of the body are still to come, if that is known.
    pub fn remaining(&self) -> Option<u64> {
        if let Framing::Length(length) = self.framing { Some(length) } else { None }
    }

    pub fn poll_data(&mut self, context: &mut Context) -> Poll<Option<io::Result<Bytes>>> {
        loop {
            self.shelve_if_done();
            match self.framing.step(&mut self.input)? {
                Step::Data(data) => return Poll::Ready(Some(Ok(data))),
                Step::End => {
                    self.shelve_if_done();
                    return Poll::Ready(None);
                }
                Step::NeedsInput => {}
            }
            let size =
                self.remaining().map_or(LATER_READ, |length| length.min(LATER_READ as u64) as usize + 1);
            if ready!(self.poll_input(context, size))? == 0 {
                let is_whole = self.framing == Framing::UntilClose;
                return Poll::Ready(
                    (!is_whole)
                        .then(|| Err(io::Error::other("the connection was closed before the reply ended"))),
                );
            }
        }
    }
}
