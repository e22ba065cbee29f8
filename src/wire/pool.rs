//! Kept-alive connections to one server.

use std::{io, net::IpAddr, sync::Arc};

use http::{HeaderValue, header::HOST};
use nix::errno::Errno;
use rustls::pki_types::CertificateDer;

use super::{
    body::{Request, Response},
    connector::Connector,
    describe::describe,
    idle::IdleConnections,
    origin::Origin,
    upstream::{self, HeadSize, Outgoing, UploadCutShort},
};
use crate::matrix::{Error, Result};

/// The connections to one server.
pub struct Pool {
    connector: Connector,
    idle: Arc<IdleConnections>,
}

impl Pool {
    /// Makes no connection yet. With TLS, `authorities` are trusted beside the system's.
    /// `sources` are the local addresses to connect from, if the system is not to choose.
    pub fn new(
        origin: Origin,
        authorities: &[CertificateDer<'static>],
        sources: &[IpAddr],
    ) -> Self {
        let threads = std::thread::available_parallelism().map_or(1, usize::from);
        let idle = IdleConnections::new(threads);
        idle.start_sweeping();
        Self {
            connector: Connector::new(origin, authorities, sources),
            idle,
        }
    }

    /// Whose fault it is that a request got no reply.
    fn failure(&self, error: &io::Error, head_size: HeadSize) -> Error {
        if error
            .get_ref()
            .is_some_and(|cause| cause.is::<UploadCutShort>())
        {
            return Error::body_cut_short();
        }
        if head_size == HeadSize::OverSynapsesLimit {
            let status = http::StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE;
            return Error::refused(
                status,
                "M_TOO_LARGE",
                "The request's URL and headers are too long.",
            );
        }
        Error::Upstream(format!(
            "no reply from {}: {}",
            self.connector.origin,
            describe(error)
        ))
    }

    /// Says what to change where a limit of this machine is why no connection could be made.
    fn connect_failure(&self, error: &io::Error) -> Error {
        let origin = &self.connector.origin;
        let fix = if error.kind() == io::ErrorKind::AddrNotAvailable {
            "no usable local address has a free port; list more addresses of this machine in `homeserver.source_addresses`"
        } else if error.raw_os_error() == Some(Errno::EMFILE as i32) {
            "the limit on open files is reached; raise it, as with `LimitNOFILE`"
        } else {
            return Error::Upstream(format!("cannot connect to {origin}: {error}"));
        };
        Error::Upstream(format!("cannot connect to {origin}: {fix}"))
    }

    /// Sends a request and waits for the reply's head, however long that takes.
    ///
    /// A kept connection that the server has closed is passed over. If one dies after the request
    /// has been written, that goes out again only where its method changes nothing.
    pub async fn send(&self, mut request: Box<Request>) -> Result<Response> {
        if !request.headers().contains_key(HOST)
            && let Ok(host) = HeaderValue::try_from(self.connector.origin.authority())
        {
            request.headers_mut().insert(HOST, host);
        }
        let request = Box::new(Outgoing::new(*request));
        let Some(stream) = self.idle.take() else {
            return self.send_afresh(request).await;
        };
        let (copy, head_size) = (request.harmless_copy(), request.head_size());
        let again = Box::new(
            match upstream::send(stream, *request, Some(self.idle.clone())).await {
                Ok(response) => return Ok(response),
                Err(error) => {
                    Outgoing::from_copy(copy.ok_or_else(|| self.failure(&error, head_size))?)
                }
            },
        );
        self.send_afresh(again).await
    }

    async fn send_afresh(&self, request: Box<Outgoing>) -> Result<Response> {
        let head_size = request.head_size();
        let stream = Box::pin(self.connector.connect())
            .await
            .map_err(|error| self.connect_failure(&error))?;
        upstream::send(stream, *request, Some(self.idle.clone()))
            .await
            .map_err(|error| self.failure(&error, head_size))
    }
}
