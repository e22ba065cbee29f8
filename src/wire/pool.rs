//! Kept-alive connections to one server.

use std::{
    io,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use http::{HeaderValue, header::HOST};
use parking_lot::Mutex;
use rustls::pki_types::CertificateDer;
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsConnector;

use super::{
    Request, Response, Stream, describe,
    link::{self, Outgoing},
    tls,
};
use crate::matrix::{Error, Result};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// A connection that stays idle from one sweep to the next is closed.
const SWEEP_INTERVAL: Duration = Duration::from_secs(10);
const MAX_IDLE_PER_THREAD: usize = 256;

/// Where a server listens.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Origin {
    Tcp { host: String, port: u16, tls: bool },
    Unix(PathBuf),
}

impl Origin {
    /// The scheme, host and port of an `http` or `https` URL.
    pub fn of(url: &url::Url) -> Option<Self> {
        let tls = match url.scheme() {
            "http" => false,
            "https" => true,
            _ => return None,
        };
        let host = url.host_str()?.trim_matches(['[', ']']).to_owned();
        Some(Self::Tcp { host, port: url.port_or_known_default()?, tls })
    }

    pub fn authority(&self) -> String {
        let Self::Tcp { host, port, tls } = self else {
            return "localhost".into();
        };
        let host = if host.contains(':') { format!("[{host}]") } else { host.clone() };
        if *port == if *tls { 443 } else { 80 } { host } else { format!("{host}:{port}") }
    }
}

impl std::fmt::Display for Origin {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::Tcp { tls, .. } => {
                write!(formatter, "http{}://{}", if *tls { "s" } else { "" }, self.authority())
            }
            Self::Unix(path) => write!(formatter, "unix:{}", path.display()),
        }
    }
}

/// Idle connections, in one stack for each thread so that no lock is contended.
pub struct Shelf(Box<[Mutex<Vec<Idle>>]>);

struct Idle {
    stream: Stream,
    swept: bool,
}

impl Shelf {
    fn own_index(&self) -> usize {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static THREAD: usize = THREADS.fetch_add(1, Relaxed));
        THREAD.with(|thread| thread % self.0.len())
    }

    pub fn put(&self, stream: Stream) {
        let mut stack = self.0[self.own_index()].lock();
        if stack.len() < MAX_IDLE_PER_THREAD {
            stack.push(Idle { stream, swept: false });
        }
    }

    /// Tasks move between threads, so an empty stack borrows from the others.
    fn take(&self) -> Option<Stream> {
        let (others, own) = self.0.split_at(self.own_index());
        own.iter().chain(others).find_map(|stack| {
            let mut idle_ones = std::iter::from_fn(|| stack.lock().pop());
            idle_ones.find_map(|mut idle| link::is_usable(&mut idle.stream).then_some(idle.stream))
        })
    }

    fn sweep(&self) {
        for stack in &self.0 {
            stack.lock().retain_mut(|idle| {
                !std::mem::replace(&mut idle.swept, true) && link::is_usable(&mut idle.stream)
            });
        }
    }
}

pub struct Pool {
    origin: Origin,
    tls: Option<TlsConnector>,
    shelf: Arc<Shelf>,
}

impl Pool {
    pub fn new(origin: Origin, authorities: &[CertificateDer<'static>]) -> Self {
        let threads = std::thread::available_parallelism().map_or(1, usize::from);
        let shelf = Arc::new(Shelf((0..threads).map(|_| Mutex::default()).collect()));
        let swept = Arc::downgrade(&shelf);
        tokio::spawn(async move {
            while swept.upgrade().map(|shelf| shelf.sweep()).is_some() {
                tokio::time::sleep(SWEEP_INTERVAL).await;
            }
        });
        let tls = matches!(origin, Origin::Tcp { tls: true, .. }).then(|| tls::connector(authorities));
        Self { origin, tls, shelf }
    }

    async fn connect(&self) -> Result<Stream> {
        let connecting = async {
            let (host, port) = match &self.origin {
                Origin::Unix(path) => return UnixStream::connect(path).await.map(Stream::Unix),
                Origin::Tcp { host, port, .. } => (host.as_str(), *port),
            };
            let stream = TcpStream::connect((host, port)).await?;
            stream.set_nodelay(true)?;
            match &self.tls {
                Some(connector) => tls::connect(connector, host, Stream::Tcp(stream)).await,
                None => Ok(Stream::Tcp(stream)),
            }
        };
        let stream = tokio::time::timeout(CONNECT_TIMEOUT, connecting)
            .await
            .unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()));
        stream.map_err(|error| Error::Upstream(format!("cannot connect to {}: {error}", self.origin)))
    }

    fn failure(&self, error: &io::Error) -> Error {
        Error::Upstream(format!("no reply from {}: {}", self.origin, describe(error)))
    }

    /// Sends a request and waits for the reply's head, however long that takes.
    ///
    /// A kept connection that the server has closed is passed over. If one dies after the request
    /// has been written, that goes out again only where its method changes nothing.
    pub async fn send(&self, mut request: Box<Request>) -> Result<Response> {
        if !request.headers().contains_key(HOST)
            && let Ok(host) = HeaderValue::try_from(self.origin.authority())
        {
            request.headers_mut().insert(HOST, host);
        }
        let request = Box::new(Outgoing::new(*request));
        let Some(stream) = self.shelf.take() else {
            return self.send_afresh(request).await;
        };
        let copy = request.harmless_copy();
        let again = Box::new(match link::send(stream, *request, Some(self.shelf.clone())).await {
            Ok(response) => return Ok(response),
            Err(error) => Outgoing::from_copy(copy.ok_or_else(|| self.failure(&error))?),
        });
        self.send_afresh(again).await
    }

    async fn send_afresh(&self, request: Box<Outgoing>) -> Result<Response> {
        let stream = Box::pin(self.connect()).await?;
        link::send(stream, *request, Some(self.shelf.clone())).await.map_err(|error| self.failure(&error))
    }
}
