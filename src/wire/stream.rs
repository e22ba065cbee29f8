//! One type for TCP, Unix and TLS connections, so that the HTTP code above is compiled once.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll},
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::{TcpStream, UnixStream},
};
use tokio_rustls::TlsStream;

/// Up to this size, joining slices costs less than the kernel's longer path for `writev`.
const SMALL_WRITE: usize = 4096;

/// An open connection, to a client or to a server.
pub enum Stream {
    Tcp(TcpStream),
    Unix(UnixStream),
    Tls(Box<TlsStream<Stream>>),
    #[cfg(any(fuzzing, test))]
    Scripted(Box<super::scripted::ScriptedServer>),
}

impl Stream {
    /// `false` if a read would certainly wait, in which case the task is woken as by that read.
    pub fn may_have_input(&self, context: &mut Context) -> bool {
        match self {
            Self::Tcp(inner) => inner.poll_read_ready(context).is_ready(),
            Self::Unix(inner) => inner.poll_read_ready(context).is_ready(),
            Self::Tls(_) => true,
            #[cfg(any(fuzzing, test))]
            Self::Scripted(_) => true,
        }
    }
}

macro_rules! delegate {
    ($stream:ident.$method:ident($($argument:ident),*)) => {
        match $stream.get_mut() {
            Stream::Tcp(inner) => Pin::new(inner).$method($($argument),*),
            Stream::Unix(inner) => Pin::new(inner).$method($($argument),*),
            Stream::Tls(inner) => Pin::new(inner).$method($($argument),*),
            #[cfg(any(fuzzing, test))]
            Stream::Scripted(inner) => Pin::new(inner).$method($($argument),*),
        }
    };
}

impl AsyncRead for Stream {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        delegate!(self.poll_read(context, buffer))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        delegate!(self.poll_write(context, data))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context,
        data: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        let length: usize = data.iter().map(|slice| slice.len()).sum();
        if length > SMALL_WRITE {
            return delegate!(self.poll_write_vectored(context, data));
        }
        let (mut joined, mut end) = ([0; SMALL_WRITE], 0);
        for slice in data {
            joined[end..][..slice.len()].copy_from_slice(slice);
            end += slice.len();
        }
        self.poll_write(context, &joined[..end])
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        delegate!(self.poll_flush(context))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        delegate!(self.poll_shutdown(context))
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    #[tokio::test]
    async fn slices_arrive_whole_and_in_order_on_both_sides_of_the_small_size() {
        let (near, mut far) = UnixStream::pair().unwrap();
        let (mut near, mut rng) = (Stream::Unix(near), fastrand::Rng::with_seed(1));
        for length in [1, 100, SMALL_WRITE - 1, SMALL_WRITE, SMALL_WRITE + 1] {
            let sent: Vec<_> = (0..length).map(|_| rng.u8(..)).collect();
            let (head, body) = sent.split_at(rng.usize(..=length));
            let slices = [head, &[], body].map(IoSlice::new);
            assert_eq!(near.write_vectored(&slices).await.unwrap(), length);
            let mut received = vec![0; length];
            far.read_exact(&mut received).await.unwrap();
            assert_eq!(received, sent);
        }
    }
}
