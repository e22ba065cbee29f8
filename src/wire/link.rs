//! One HTTP/1.1 connection to a server.
//!
//! A link has no task of its own: whoever waits for the reply drives it. That saves two task
//! switches a request, and a client that goes away closes its link by dropping it.

use std::{
    future::poll_fn,
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Waker},
};

use bytes::Bytes;
use http_body::{Body as _, Frame};
use hyper::{
    body::Incoming,
    client::conn::{
        TrySendError,
        http1::{Builder, Connection, SendRequest},
    },
};
use hyper_util::rt::TokioIo;

use super::{Body, Request, Response, Stream, pool::Shelf};

const MAX_BUFFER: usize = 256 * 1024;

pub struct Link {
    sender: SendRequest<Body>,
    /// `None` once the connection has ended.
    connection: Option<Connection<TokioIo<Stream>, Body>>,
}

/// For channels that only `Link::drive` can fill, whose caller looks again straight afterwards.
fn no_wake() -> Context<'static> {
    Context::from_waker(Waker::noop())
}

impl Link {
    pub async fn open(stream: Stream) -> io::Result<Box<Self>> {
        let handshake = Builder::new().max_buf_size(MAX_BUFFER).handshake(TokioIo::new(stream));
        let (sender, connection) = handshake.await.map_err(io::Error::other)?;
        Ok(Box::new(Self { sender, connection: Some(connection) }))
    }

    fn drive(&mut self, context: &mut Context) {
        if self.connection.as_mut().is_some_and(|connection| Pin::new(connection).poll(context).is_ready()) {
            self.connection = None;
        }
    }

    /// Whether the link is idle and the server has not been seen to close it.
    pub fn is_usable(&mut self) -> bool {
        self.drive(&mut no_wake());
        self.connection.is_some() && self.sender.is_ready()
    }

    /// Sends a request. Once the reply is read, the link goes to `shelf`.
    pub fn send(
        mut self: Box<Self>,
        request: Request,
        mut shelf: Option<Arc<Shelf>>,
    ) -> impl Future<Output = Result<Response, Box<TrySendError<Request>>>> {
        // Boxed, because this future has room for a whole request and a whole reply.
        let mut reply = Box::pin(self.sender.try_send_request(request));
        let mut link = Some(self);
        poll_fn(move |context| {
            if let Some(link) = &mut link {
                link.drive(context);
            }
            let response = std::task::ready!(reply.as_mut().poll(&mut no_wake()))?;
            let (link, shelf) = (link.take(), shelf.take());
            Poll::Ready(Ok(
                response.map(|incoming| Body::FromServer(LinkBody { incoming, link, shelf, ended: false }))
            ))
        })
    }
}

/// A reply's body, together with the link that it arrives on.
pub struct LinkBody {
    incoming: Incoming,
    link: Option<Box<Link>>,
    shelf: Option<Arc<Shelf>>,
    ended: bool,
}

impl LinkBody {
    pub fn incoming(&self) -> &Incoming {
        &self.incoming
    }

    pub fn poll_frame(&mut self, context: &mut Context) -> Poll<Option<Result<Frame<Bytes>, hyper::Error>>> {
        let mut frame = Pin::new(&mut self.incoming).poll_frame(&mut no_wake());
        if let (Poll::Pending, Some(link)) = (&frame, &mut self.link) {
            link.drive(context);
            frame = Pin::new(&mut self.incoming).poll_frame(&mut no_wake());
        }
        self.ended = matches!(frame, Poll::Ready(None));
        frame
    }
}

impl Drop for LinkBody {
    fn drop(&mut self) {
        if let (Some(mut link), Some(shelf)) = (self.link.take(), &self.shelf)
            && (self.ended || self.incoming.is_end_stream())
            && (link.sender.is_ready() || link.is_usable())
        {
            shelf.put(link);
        }
    }
}
