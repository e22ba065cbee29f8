//! Opens connections to Synapse, and waits while it is too busy to accept them.
//!
//! Synapse lets only 50 connections queue. Past that, a Unix socket refuses with `EAGAIN` and TCP
//! stays silent. Both are waited out. A server that is down refuses outright, which fails at once.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    path::Path,
    time::Duration,
};

use rustls::pki_types::CertificateDer;
use tokio::{
    net::{TcpStream, UnixStream, lookup_host},
    sync::Mutex,
    time::{sleep, timeout},
};
use tokio_rustls::TlsConnector;

use super::{origin::Origin, sources::Sources, stream::Stream, tls};

/// The same as nginx's default.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(60);
/// The kernel's own retries grow to half a minute apart, so a TCP attempt starts afresh after a
/// time in this range. It varies so that waiting requests do not all come back together.
const TCP_ATTEMPT_MS: std::ops::Range<u64> = 2000..4000;
const UNIX_RETRY_INTERVAL: Duration = Duration::from_millis(2);

/// Makes new connections to one server.
pub struct Connector {
    pub origin: Origin,
    tls: Option<TlsConnector>,
    sources: Sources,
    /// Requests that found a Unix socket full wait here in turn, so only one of them keeps trying.
    unix_queue: Mutex<()>,
}

impl Connector {
    /// Trusts `authorities` beside the system's, if the server is reached by TLS.
    pub fn new(
        origin: Origin,
        authorities: &[CertificateDer<'static>],
        sources: &[IpAddr],
    ) -> Self {
        let tls =
            matches!(origin, Origin::Tcp { tls: true, .. }).then(|| tls::connector(authorities));
        Self {
            origin,
            tls,
            sources: Sources::new(sources),
            unix_queue: Mutex::new(()),
        }
    }

    /// Connects, waiting up to a minute for a server that is running but does not accept.
    pub async fn connect(&self) -> io::Result<Stream> {
        let connecting = async {
            match &self.origin {
                Origin::Unix(path) => self.connect_unix(path).await.map(Stream::Unix),
                Origin::Tcp { host, port, .. } => {
                    let stream = Stream::Tcp(self.connect_tcp(host, *port).await?);
                    match &self.tls {
                        Some(connector) => tls::connect(connector, host, stream).await,
                        None => Ok(stream),
                    }
                }
            }
        };
        timeout(CONNECT_TIMEOUT, connecting).await?
    }

    async fn connect_unix(&self, path: &Path) -> io::Result<UnixStream> {
        let mut turn = None;
        loop {
            match UnixStream::connect(path).await {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                outcome => return outcome,
            }
            if turn.is_none() {
                turn = Some(self.unix_queue.lock().await);
            } else {
                sleep(UNIX_RETRY_INTERVAL).await;
            }
        }
    }

    async fn connect_tcp(&self, host: &str, port: u16) -> io::Result<TcpStream> {
        let mut addresses: Vec<SocketAddr> = lookup_host((host, port)).await?.collect();
        loop {
            let patience = Duration::from_millis(fastrand::u64(TCP_ATTEMPT_MS));
            if let Ok(outcome) = timeout(patience, self.connect_to_any(&addresses)).await {
                let stream = outcome?;
                stream.set_nodelay(true)?;
                return Ok(stream);
            }
            // One silent address must not keep the others from being tried.
            addresses.rotate_left(1);
        }
    }

    async fn connect_to_any(&self, addresses: &[SocketAddr]) -> io::Result<TcpStream> {
        let mut failure = None;
        for address in addresses {
            match self.sources.connect(*address).await {
                Ok(stream) => return Ok(stream),
                // On a machine without IPv6, `::1` fails in this way, which must not hide a refusal.
                Err(error)
                    if error.kind() == io::ErrorKind::AddrNotAvailable && failure.is_some() => {}
                Err(error) => failure = Some(error),
            }
        }
        Err(failure.unwrap_or_else(|| io::Error::other("its name has no address")))
    }
}
