//! Runs the streams of HTTP/2 connections, and resets those whose client takes no data.
//!
//! A client can answer every ping and still give a stream no room to send in. hyper would then wait
//! for good, holding the reply. So a reply is handed over in pieces, and the stream's task ends if
//! one piece waits too long.

use std::{
    cell::Cell,
    future::poll_fn,
    io,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use http_body::{Body as _, Frame, SizeHint};
use tokio::{
    sync::watch,
    time::{Instant, Sleep, sleep_until},
};
use tokio_util::task::task_tracker::TaskTrackerToken;

use crate::wire::Body;

const PIECE: usize = 64 * 1024;
/// A reply up to this size is handed over as it is, since more pieces would cost more writes.
const SMALL_REPLY: usize = 16 * 1024;

tokio::task_local! {
    /// When the stream's reply handed hyper a piece, unless hyper has since asked for the next.
    static WAITING_SINCE: Cell<Option<Instant>>;
}

/// Spawns the task of each stream for hyper.
#[derive(Clone)]
pub struct StreamExecutor(Arc<Settings>);

struct Settings {
    stopping: watch::Receiver<bool>,
    stall_timeout: Duration,
}

impl StreamExecutor {
    /// Streams are woken when `stopping` is set, and reset after `stall_timeout` without progress.
    pub fn new(stopping: watch::Receiver<bool>, stall_timeout: Duration) -> Self {
        Self(Arc::new(Settings {
            stopping,
            stall_timeout,
        }))
    }
}

impl<F: Future + Send + 'static> hyper::rt::Executor<F> for StreamExecutor {
    fn execute(&self, stream: F) {
        let running = run(
            Box::pin(stream),
            self.0.stopping.clone(),
            self.0.stall_timeout,
        );
        tokio::spawn(WAITING_SINCE.scope(Cell::new(None), running));
    }
}

async fn run(
    mut stream: Pin<Box<impl Future>>,
    mut stopping: watch::Receiver<bool>,
    stall_timeout: Duration,
) {
    let mut stopped = pin!(stopping.changed());
    let mut is_watching = false;
    let mut timer: Option<Pin<Box<Sleep>>> = None;
    poll_fn(|context| {
        // This only leaves the task's waker, so that a waiting poll gets to see a stop.
        if !std::mem::replace(&mut is_watching, true) {
            let _ = stopped.as_mut().poll(context);
        }
        if stream.as_mut().poll(context).is_ready() {
            return Poll::Ready(());
        }
        let Some(since) = WAITING_SINCE.with(Cell::get) else {
            return Poll::Pending;
        };
        let deadline = since + stall_timeout;
        let timer = timer.get_or_insert_with(|| Box::pin(sleep_until(deadline)));
        timer.as_mut().reset(deadline);
        timer.as_mut().poll(context)
    })
    .await;
}

/// Makes a reply's body report its progress. `under_way` is held until the reply has been written.
pub fn watched(body: Body, under_way: TaskTrackerToken) -> Body {
    if body.is_end_stream() {
        return body;
    }
    Body::Streamed(Box::new(WatchedBody {
        body,
        rest: Bytes::new(),
        length: 0,
        under_way,
    }))
}

struct WatchedBody {
    body: Body,
    /// What has come from `body` and has not been handed over.
    rest: Bytes,
    /// How much has come from `body` so far.
    length: usize,
    under_way: TaskTrackerToken,
}

/// A byte that is dropped when it has been written.
struct LastByte {
    byte: [u8; 1],
    _under_way: TaskTrackerToken,
}

impl AsRef<[u8]> for LastByte {
    fn as_ref(&self) -> &[u8] {
        &self.byte
    }
}

impl WatchedBody {
    /// hyper queues a whole piece as soon as the client has room for one byte of it. A last byte on
    /// its own is therefore taken only when the client has room for all that came before.
    fn next_piece(&mut self) -> Bytes {
        if self.length <= SMALL_REPLY {
            return std::mem::take(&mut self.rest);
        }
        if self.rest.len() > 1 {
            return self.rest.split_to(PIECE.min(self.rest.len() - 1));
        }
        let byte = [std::mem::take(&mut self.rest)[0]];
        Bytes::from_owner(LastByte {
            byte,
            _under_way: self.under_way.clone(),
        })
    }
}

impl http_body::Body for WatchedBody {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let _ = WAITING_SINCE.try_with(|since| since.set(None));
        while self.rest.is_empty() {
            let Some(frame) = ready!(Pin::new(&mut self.body).poll_frame(context)) else {
                return Poll::Ready(None);
            };
            self.rest = frame?.into_data().unwrap_or_default();
            self.length = self.length.saturating_add(self.rest.len());
        }
        let _ = WAITING_SINCE.try_with(|since| since.set(Some(Instant::now())));
        Poll::Ready(Some(Ok(Frame::data(self.next_piece()))))
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_empty() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        match self.body.size_hint().exact() {
            Some(length) => SizeHint::with_exact(length + self.rest.len() as u64),
            None => SizeHint::default(),
        }
    }
}
