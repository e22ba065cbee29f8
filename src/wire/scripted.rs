//! A connection for tests and fuzzing, on which given bytes arrive in given pieces.

use std::{
    collections::VecDeque,
    io,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    task::{Context, Poll},
};

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// What the server does after its last piece.
#[derive(Clone, Copy, PartialEq)]
pub enum Afterwards {
    Close,
    StayOpen,
}

/// Answers once a request has been written, and makes the reader wait before each piece.
/// It wakes no task, so it must be polled in a loop.
pub struct ScriptedServer {
    pieces: VecDeque<Bytes>,
    afterwards: Afterwards,
    has_request: bool,
    has_paused: bool,
    /// How many bytes have been read. Its other owners can tell from it that this is still open.
    pub delivered: Arc<AtomicUsize>,
}

impl ScriptedServer {
    /// Empty pieces are left out, since an empty read means the end.
    pub fn new<'a>(pieces: impl IntoIterator<Item = &'a [u8]>, afterwards: Afterwards) -> Self {
        let pieces = pieces
            .into_iter()
            .filter(|piece| !piece.is_empty())
            .map(Bytes::copy_from_slice)
            .collect();
        Self {
            pieces,
            afterwards,
            has_request: false,
            has_paused: false,
            delivered: Arc::default(),
        }
    }
}

impl AsyncRead for ScriptedServer {
    fn poll_read(
        mut self: Pin<&mut Self>,
        _: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        if !self.has_request || !std::mem::replace(&mut self.has_paused, true) {
            return Poll::Pending;
        }
        self.has_paused = false;
        let Some(mut piece) = self.pieces.pop_front() else {
            return if self.afterwards == Afterwards::Close {
                Poll::Ready(Ok(()))
            } else {
                Poll::Pending
            };
        };
        let length = piece.len().min(buffer.remaining());
        buffer.put_slice(&piece.split_to(length));
        self.delivered.fetch_add(length, Relaxed);
        if !piece.is_empty() {
            self.pieces.push_front(piece);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for ScriptedServer {
    fn poll_write(
        mut self: Pin<&mut Self>,
        _: &mut Context,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.has_request = true;
        Poll::Ready(Ok(data.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
