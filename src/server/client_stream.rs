//! A client's connection, with a bound on how long a write to it may wait.
//!
//! On TCP the kernel keeps that bound. A Unix socket has no such option, so it is kept here.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::{Sleep, sleep},
};

use crate::wire::Stream;

/// A stream whose writes fail once the peer has taken no data for too long.
pub struct ClientStream {
    stream: Stream,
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
            stall: stall_timeout.map(|timeout| {
                Box::new(StallTimer {
                    timeout,
                    running: None,
                })
            }),
        }
    }

    fn unless_stalled<T>(
        &mut self,
        context: &mut Context,
        outcome: Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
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
        Pin::new(&mut self.stream).poll_read(context, buffer)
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
