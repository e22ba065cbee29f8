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
use http_body::Body as _;
use parking_lot::Mutex;
use rustls::pki_types::CertificateDer;
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsConnector;

use super::{Body, Request, Response, Stream, describe, link::Link, tls};
use crate::matrix::{Error, Result};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// A link that stays idle from one sweep to the next is closed.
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

/// Idle links, in one stack for each thread so that no lock is contended.
pub struct Shelf(Box<[Mutex<Vec<Idle>>]>);

struct Idle {
    link: Box<Link>,
    swept: bool,
}

impl Shelf {
    fn own_index(&self) -> usize {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static THREAD: usize = THREADS.fetch_add(1, Relaxed));
        THREAD.with(|thread| thread % self.0.len())
    }

    pub fn put(&self, link: Box<Link>) {
        let mut stack = self.0[self.own_index()].lock();
        if stack.len() < MAX_IDLE_PER_THREAD {
            stack.push(Idle { link, swept: false });
        }
    }

    /// Tasks move between threads, so an empty stack borrows from the others.
    fn take(&self) -> Option<Box<Link>> {
        let (others, own) = self.0.split_at(self.own_index());
        own.iter().chain(others).find_map(|stack| {
            let mut links = std::iter::from_fn(|| stack.lock().pop());
            links.find_map(|mut idle| idle.link.is_usable().then_some(idle.link))
        })
    }

    fn sweep(&self) {
        for stack in &self.0 {
            stack
                .lock()
                .retain_mut(|idle| !std::mem::replace(&mut idle.swept, true) && idle.link.is_usable());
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

    async fn connect(&self) -> Result<Box<Link>> {
        let connecting = async {
            let (host, port) = match &self.origin {
                Origin::Unix(path) => {
                    return Link::open(Stream::Unix(UnixStream::connect(path).await?)).await;
                }
                Origin::Tcp { host, port, .. } => (host.as_str(), *port),
            };
            let stream = TcpStream::connect((host, port)).await?;
            stream.set_nodelay(true)?;
            match &self.tls {
                Some(connector) => {
                    Link::open(tls::connect(connector, host, Stream::Tcp(stream)).await?).await
                }
                None => Link::open(Stream::Tcp(stream)).await,
            }
        };
        let link = tokio::time::timeout(CONNECT_TIMEOUT, connecting)
            .await
            .unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()));
        link.map_err(|error| Error::Upstream(format!("cannot connect to {}: {error}", self.origin)))
    }

    fn failure(&self, error: hyper::Error) -> Error {
        Error::Upstream(format!("no reply from {}: {}", self.origin, describe(&error)))
    }

    /// Sends a request and waits for the reply's head, however long that takes.
    ///
    /// When a kept connection turns out to be dead, the request goes out once more on a new one,
    /// provided that it was never written or that its method changes nothing.
    pub async fn send(&self, mut request: Box<Request>) -> Result<Response> {
        if !request.headers().contains_key(HOST)
            && let Ok(host) = HeaderValue::try_from(self.origin.authority())
        {
            request.headers_mut().insert(HOST, host);
        }
        if let Some(link) = self.shelf.take() {
            let spare = copy_if_harmless(&request);
            match link.send(*request, Some(self.shelf.clone())).await {
                Ok(response) => return Ok(response),
                Err(mut failure) => match failure.take_message().map(Box::new).or(spare) {
                    Some(again) => request = again,
                    None => return Err(self.failure(failure.into_error())),
                },
            }
        }
        let link = Box::pin(self.connect()).await?;
        link.send(*request, Some(self.shelf.clone()))
            .await
            .map_err(|failure| self.failure(failure.into_error()))
    }
}

fn copy_if_harmless(request: &Request) -> Option<Box<Request>> {
    (request.method().is_safe() && request.body().is_end_stream()).then(|| {
        let mut copy = Request::new(Body::Empty);
        *copy.method_mut() = request.method().clone();
        *copy.uri_mut() = request.uri().clone();
        *copy.headers_mut() = request.headers().clone();
        Box::new(copy)
    })
}
