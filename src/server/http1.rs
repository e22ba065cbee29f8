//! Serves an HTTP/1.1 connection through hyper, and frees hyper's buffers while a long poll waits.
//!
//! hyper keeps 16 KiB of buffers for a connection, which would be most of what a waiting poll costs.
//! So once a poll has to wait, the socket is taken back and hyper's side of the connection is
//! dropped. When the reply is ready, a new one is made. hyper only writes a reply to a request, so
//! it is given a *stand-in* to read: an empty request of the same version as the real one.

use std::{
    convert::Infallible,
    io,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use futures_util::future::{BoxFuture, Either};
use http::{HeaderValue, Method, Version, header};
use http_body::{Frame, SizeHint};
use hyper::{body::Incoming, server::conn::http1};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::time::{Instant, Sleep, sleep};

use super::client_stream::ClientStream;
use crate::wire::{Body, Request, Response, headers::list};

/// Where polls are answered within this time, dropping hyper's side would only cost CPU.
const QUICK_REPLY: Duration = Duration::from_millis(20);

type Outcome = Result<Response, Infallible>;

/// What answers the requests of a connection.
pub trait Handler:
    tower::Service<Request, Response = Response, Error = Infallible, Future: Send + 'static>
    + Clone
    + Send
    + Unpin
    + 'static
{
}

impl<H> Handler for H where
    H: tower::Service<Request, Response = Response, Error = Infallible, Future: Send + 'static>
        + Clone
        + Send
        + Unpin
        + 'static
{
}

/// A poll that has no reply yet. It is kept outside hyper, so that it outlasts hyper's connection.
struct WaitingPoll {
    reply: BoxFuture<'static, Outcome>,
    stand_in: StandIn,
    /// For a poll with a body, whether hyper has read all of that.
    is_body_read: Option<Arc<AtomicBool>>,
}

type Slot = Arc<Mutex<Option<WaitingPoll>>>;

/// What a reply's framing depends on in its request.
#[derive(Clone, Copy)]
struct StandIn {
    is_head: bool,
    is_http10: bool,
    closes: bool,
}

impl StandIn {
    /// It is `None` for a request that cannot be a long poll.
    fn of(request: &http::Request<Incoming>) -> Option<Self> {
        let path = request.uri().path();
        if !path.ends_with("/sync") && !path.ends_with("/events") {
            return None;
        }
        let has_option = |option: &str| {
            list(request.headers(), &header::CONNECTION).any(|it| it.eq_ignore_ascii_case(option))
        };
        let is_http10 = request.version() == Version::HTTP_10;
        matches!(*request.method(), Method::GET | Method::HEAD | Method::POST).then(|| Self {
            is_head: request.method() == Method::HEAD,
            is_http10,
            closes: has_option("close") || is_http10 && !has_option("keep-alive"),
        })
    }

    fn to_request(self) -> String {
        let method = if self.is_head { "HEAD" } else { "GET" };
        let version = if self.is_http10 { "1.0" } else { "1.1" };
        let option = if self.closes { "close" } else { "keep-alive" };
        [
            method,
            " / HTTP/",
            version,
            "\r\nconnection: ",
            option,
            "\r\n\r\n",
        ]
        .concat()
    }
}

/// Passes hyper's requests to the handler, and puts the polls among them in the slot.
struct Service<H> {
    handler: H,
    slot: Slot,
}

impl<H: Handler> hyper::service::Service<http::Request<Incoming>> for Service<H> {
    type Response = Response;
    type Error = Infallible;
    type Future = Either<H::Future, ReplyInSlot>;

    fn call(&self, request: http::Request<Incoming>) -> Self::Future {
        let mut slot = self.slot.lock();
        // hyper takes one request at a time, so one that comes while the slot is full is the stand-in.
        if slot.is_none() {
            let Some(stand_in) = StandIn::of(&request) else {
                return Either::Left(self.handler.clone().call(request.map(Body::FromClient)));
            };
            let (head, body) = request.into_parts();
            let (body, is_body_read) = WatchedBody::of(body);
            *slot = Some(WaitingPoll {
                reply: Box::pin(self.handler.clone().call(Request::from_parts(head, body))),
                stand_in,
                is_body_read,
            });
        }
        Either::Right(ReplyInSlot(self.slot.clone()))
    }
}

/// What hyper waits for in place of a poll's reply.
struct ReplyInSlot(Slot);

impl Future for ReplyInSlot {
    type Output = Outcome;

    fn poll(self: Pin<&mut Self>, context: &mut Context) -> Poll<Outcome> {
        take_reply(&self.0, context).map(|(reply, _)| Ok(reply))
    }
}

/// Empties the slot once its poll has a reply, and gives that with the poll's stand-in.
fn take_reply(slot: &Slot, context: &mut Context) -> Poll<(Response, StandIn)> {
    let mut slot = slot.lock();
    let Some(poll) = &mut *slot else {
        return Poll::Pending;
    };
    let Ok(reply) = ready!(poll.reply.as_mut().poll(context));
    let stand_in = poll.stand_in;
    *slot = None;
    Poll::Ready((reply, stand_in))
}

/// A request's body that notes when it has been read to its end.
struct WatchedBody {
    body: Incoming,
    is_read: Arc<AtomicBool>,
}

impl WatchedBody {
    /// The body, and its flag unless it is empty.
    fn of(body: Incoming) -> (Body, Option<Arc<AtomicBool>>) {
        if http_body::Body::is_end_stream(&body) {
            return (Body::Empty, None);
        }
        let is_read = Arc::<AtomicBool>::default();
        let watched = Self {
            body,
            is_read: is_read.clone(),
        };
        (Body::Streamed(Box::new(watched)), Some(is_read))
    }
}

impl http_body::Body for WatchedBody {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(context)).transpose();
        let frame = frame.map_err(io::Error::other)?;
        if frame.is_none() || self.body.is_end_stream() {
            self.is_read.store(true, Relaxed);
        }
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

/// Who has the socket.
enum State<H: Handler> {
    InHyper(Box<http1::Connection<TokioIo<Box<ClientStream>>, Service<H>>>),
    Waiting {
        stream: Box<ClientStream>,
        service: Service<H>,
        since: Instant,
    },
    Closed,
}

/// One HTTP/1.1 connection. As a future, it serves requests until the connection has closed.
pub struct Http1Connection<'a, H: Handler> {
    settings: &'a http1::Builder,
    state: State<H>,
    slot: Slot,
    /// Whether hyper holds bytes of an earlier reply that the client has not taken.
    has_unsent_bytes: Arc<AtomicBool>,
    /// hyper keeps the socket until this has run out. It starts again after a quick reply.
    delay: Option<Pin<Box<Sleep>>>,
    is_closing: bool,
}

impl<'a, H: Handler> Http1Connection<'a, H> {
    /// Starts to serve a stream.
    pub fn new(settings: &'a http1::Builder, stream: Box<ClientStream>, handler: H) -> Self {
        let (slot, has_unsent_bytes) = (Slot::default(), stream.is_write_waiting());
        let service = Service {
            handler,
            slot: slot.clone(),
        };
        let connection = settings.serve_connection(TokioIo::new(stream), service);
        Self {
            settings,
            state: State::InHyper(Box::new(connection)),
            slot,
            has_unsent_bytes,
            delay: None,
            is_closing: false,
        }
    }

    /// Makes the connection close once any request that is under way has its reply.
    pub fn graceful_shutdown(&mut self) {
        self.is_closing = true;
        if let State::InHyper(connection) = &mut self.state {
            Pin::new(&mut **connection).graceful_shutdown();
        }
    }

    /// Whether a poll waits, and hyper has nothing to read or write until its reply is ready.
    fn is_hyper_idle(&self) -> bool {
        let Some(poll) = &*self.slot.lock() else {
            return false;
        };
        let is_body_read = poll.is_body_read.as_ref();
        is_body_read.is_none_or(|is_read| is_read.load(Relaxed))
            && !self.has_unsent_bytes.load(Relaxed)
    }

    fn is_delay_over(&mut self, context: &mut Context) -> bool {
        let delay = self
            .delay
            .get_or_insert_with(|| Box::pin(sleep(QUICK_REPLY)));
        delay.as_mut().poll(context).is_ready()
    }

    fn take_from_hyper(&mut self) {
        if let State::InHyper(connection) = std::mem::replace(&mut self.state, State::Closed) {
            let parts = connection.into_parts();
            let mut stream = parts.io.into_inner();
            stream.put_back(&parts.read_buf);
            self.state = State::Waiting {
                stream,
                service: parts.service,
                since: Instant::now(),
            };
        }
    }

    fn return_to_hyper(&mut self, mut reply: Response, stand_in: StandIn) {
        let State::Waiting {
            mut stream,
            service,
            since,
        } = std::mem::replace(&mut self.state, State::Closed)
        else {
            return;
        };
        if since.elapsed() < QUICK_REPLY {
            self.delay = None;
        }
        if self.is_closing || stream.has_dropped_input() {
            let close = HeaderValue::from_static("close");
            reply.headers_mut().insert(header::CONNECTION, close);
        }
        *self.slot.lock() = Some(WaitingPoll {
            reply: Box::pin(std::future::ready(Ok(reply))),
            stand_in,
            is_body_read: None,
        });
        stream.put_back(stand_in.to_request().as_bytes());
        let connection = self
            .settings
            .serve_connection(TokioIo::new(stream), service);
        self.state = State::InHyper(Box::new(connection));
    }
}

impl<H: Handler> Future for Http1Connection<'_, H> {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<()> {
        if let State::Waiting { .. } = self.state
            && let Poll::Ready((reply, stand_in)) = take_reply(&self.slot, context)
        {
            self.return_to_hyper(reply, stand_in);
        }
        if let State::InHyper(connection) = &mut self.state {
            if Pin::new(&mut **connection).poll(context).is_ready() {
                return Poll::Ready(());
            }
            if self.is_hyper_idle() && self.is_delay_over(context) {
                // hyper has just polled the reply, which will wake this task.
                self.take_from_hyper();
            }
        }
        match &mut self.state {
            State::InHyper(_) => Poll::Pending,
            State::Waiting { stream, .. } => stream.poll_hang_up(context),
            State::Closed => Poll::Ready(()),
        }
    }
}
