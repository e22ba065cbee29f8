//! Kept-alive connections to one server.

use std::{io, sync::Arc, time::Duration};

use http::{HeaderValue, header::HOST};
use rustls::pki_types::CertificateDer;
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsConnector;

use super::{
    body::{Request, Response},
    describe::describe,
    idle::IdleConnections,
    origin::Origin,
    stream::Stream,
    tls,
    upstream::{self, Outgoing},
};
use crate::matrix::{Error, Result};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// The connections to one server.
pub struct Pool {
    origin: Origin,
    tls: Option<TlsConnector>,
    idle: Arc<IdleConnections>,
}

impl Pool {
    pub fn new(origin: Origin, authorities: &[CertificateDer<'static>]) -> Self {
        let threads = std::thread::available_parallelism().map_or(1, usize::from);
        let idle = IdleConnections::new(threads);
        idle.start_sweeping();
        let tls = matches!(origin, Origin::Tcp { tls: true, .. }).then(|| tls::connector(authorities));
        Self { origin, tls, idle }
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
        let Some(stream) = self.idle.take() else {
            return self.send_afresh(request).await;
        };
        let copy = request.harmless_copy();
        let again = Box::new(match upstream::send(stream, *request, Some(self.idle.clone())).await {
            Ok(response) => return Ok(response),
            Err(error) => Outgoing::from_copy(copy.ok_or_else(|| self.failure(&error))?),
        });
        self.send_afresh(again).await
    }

    async fn send_afresh(&self, request: Box<Outgoing>) -> Result<Response> {
        let stream = Box::pin(self.connect()).await?;
        upstream::send(stream, *request, Some(self.idle.clone())).await.map_err(|error| self.failure(&error))
    }
}
