//! A client's connection, with a bound on how long a write to it may wait, and a way to put back
//! what has been read.
//!
//! On TCP the kernel keeps that bound. A Unix socket has no such option, so it is kept here.

use std::{
    io::{self, IoSlice},
    mem::MaybeUninit,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::{Buf, Bytes};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::{Sleep, sleep},
};

use crate::wire::Stream;

/// The most that is kept of the requests behind one that waits.
const MAX_READ_AHEAD: usize = 16 << 10;

/// A stream whose writes fail once the peer has taken no data for too long.
pub struct ClientStream {
    stream: Stream,
    /// What the next read gives, before anything from the stream.
    unread: Bytes,
    has_dropped_input: bool,
    is_write_waiting: Arc<AtomicBool>,
    stall: Option<Box<StallTimer>>,
}

struct StallTimer {
    timeout: Duration,
    /// Runs from the first write that had to wait to the next that succeeds.
    running: Option<Pin<Box<Sleep>>>,
}

impl ClientStream {
    /// Without a `stall_timeout`, writes wait for as long as the kernel lets them.
    pub fn new(stream: Stream, stall_timeout: Option<Duration>) -> Self {
        Self {
            stream,
            unread: Bytes::new(),
            has_dropped_input: false,
            is_write_waiting: Arc::default(),
            stall: stall_timeout.map(|timeout| {
                Box::new(StallTimer {
                    timeout,
                    running: None,
                })
            }),
        }
    }

    /// A flag that is set while the latest write or flush has had to wait.
    pub fn is_write_waiting(&self) -> Arc<AtomicBool> {
        self.is_write_waiting.clone()
    }

    /// Makes these the next bytes that are read.
    pub fn put_back(&mut self, bytes: &[u8]) {
        if !bytes.is_empty() {
            self.unread = [bytes, &self.unread].concat().into();
        }
    }

    /// Ready once the client has closed the connection. What it sends meanwhile is kept for a later
    /// read. Past `MAX_READ_AHEAD` it is all dropped, since the close comes behind it.
    pub fn poll_hang_up(&mut self, context: &mut Context) -> Poll<()> {
        let mut bytes = [MaybeUninit::uninit(); 8 << 10];
        loop {
            let mut buffer = ReadBuf::uninit(&mut bytes);
            let read = ready!(Pin::new(&mut self.stream).poll_read(context, &mut buffer));
            if read.is_err() || buffer.filled().is_empty() {
                return Poll::Ready(());
            }
            self.has_dropped_input |= self.unread.len() + buffer.filled().len() > MAX_READ_AHEAD;
            self.unread = match self.has_dropped_input {
                true => Bytes::new(),
                false => [&self.unread, buffer.filled()].concat().into(),
            };
        }
    }

    /// Whether `poll_hang_up` has dropped anything. No later request can then be read.
    pub fn has_dropped_input(&self) -> bool {
        self.has_dropped_input
    }

    fn unless_stalled<T>(
        &mut self,
        context: &mut Context,
        outcome: Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        self.is_write_waiting.store(outcome.is_pending(), Relaxed);
        let (Poll::Pending, Some(stall)) = (&outcome, &mut self.stall) else {
            return outcome;
        };
        let timer = stall
            .running
            .get_or_insert_with(|| Box::pin(sleep(stall.timeout)));
        timer
            .as_mut()
            .poll(context)
            .map(|()| Err(io::ErrorKind::TimedOut.into()))
    }

    fn after_write(
        &mut self,
        context: &mut Context,
        outcome: Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        if let (Poll::Ready(_), Some(stall)) = (&outcome, &mut self.stall) {
            stall.running = None;
        }
        self.unless_stalled(context, outcome)
    }
}

impl AsyncRead for ClientStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        if self.unread.is_empty() {
            return Pin::new(&mut self.stream).poll_read(context, buffer);
        }
        let length = self.unread.len().min(buffer.remaining());
        buffer.put_slice(&self.unread[..length]);
        self.unread.advance(length);
        if self.unread.is_empty() {
            self.unread = Bytes::new();
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for ClientStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        let outcome = Pin::new(&mut self.stream).poll_write(context, data);
        self.after_write(context, outcome)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        data: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        let outcome = Pin::new(&mut self.stream).poll_write_vectored(context, data);
        self.after_write(context, outcome)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        let outcome = Pin::new(&mut self.stream).poll_flush(context);
        self.unless_stalled(context, outcome)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        let outcome = Pin::new(&mut self.stream).poll_shutdown(context);
        self.unless_stalled(context, outcome)
    }
}
