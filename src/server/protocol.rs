//! Serves a connection as HTTP/1.1 or HTTP/2, whichever the client's first bytes show.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll},
};

use hyper::{
    body::Incoming,
    server::conn::{http1, http2},
};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::io::AsyncReadExt;
use tower::util::MapRequest;

use super::{
    client_stream::ClientStream,
    http1::{Handler, Http1Connection},
    http2::StreamExecutor,
};
use crate::{
    config::Limits,
    wire::{Body, Request},
};

/// What an HTTP/2 client sends first.
const HTTP2_PREFACE: &[u8; 24] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
const MAX_STREAMS: u32 = 256;

type Http2Service<H> = TowerToHyperService<MapRequest<H, fn(http::Request<Incoming>) -> Request>>;
type Http2Connection<H> =
    http2::Connection<TokioIo<Box<ClientStream>>, Http2Service<H>, StreamExecutor>;

/// The versions of HTTP that are served.
pub enum Protocol {
    Http1,
    Http2,
}

impl Protocol {
    /// Reads just enough to tell, and puts that back.
    pub async fn of(stream: &mut ClientStream) -> io::Result<Self> {
        let mut first = [0; HTTP2_PREFACE.len()];
        let mut length = 0;
        while length < first.len() && HTTP2_PREFACE.starts_with(&first[..length]) {
            match stream.read(&mut first[length..]).await? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                more => length += more,
            }
        }
        stream.put_back(&first[..length]);
        Ok(if first == *HTTP2_PREFACE {
            Self::Http2
        } else {
            Self::Http1
        })
    }
}

/// hyper's settings for both versions.
pub struct HttpSettings {
    http1: http1::Builder,
    http2: http2::Builder<StreamExecutor>,
}

impl HttpSettings {
    /// Settings that keep to these limits. `streams` runs the requests of HTTP/2 connections.
    pub fn new(limits: &Limits, streams: StreamExecutor) -> Self {
        let mut http1 = http1::Builder::new();
        http1
            .header_read_timeout(None)
            .max_buf_size(limits.header_bytes);
        let mut http2 = http2::Builder::new(streams);
        http2
            .timer(TokioTimer::new())
            .max_header_list_size(limits.header_bytes as u32)
            .max_concurrent_streams(MAX_STREAMS)
            .keep_alive_interval(limits.header_timeout);
        Self { http1, http2 }
    }

    /// Starts to serve a stream.
    pub fn serve<H: Handler>(
        &self,
        protocol: Protocol,
        stream: Box<ClientStream>,
        handler: H,
    ) -> Connection<'_, H> {
        match protocol {
            Protocol::Http1 => {
                Connection::Http1(Http1Connection::new(&self.http1, stream, handler))
            }
            Protocol::Http2 => {
                let with_body: fn(http::Request<Incoming>) -> Request =
                    |request| request.map(Body::FromClient);
                let service = TowerToHyperService::new(MapRequest::new(handler, with_body));
                let connection = self.http2.serve_connection(TokioIo::new(stream), service);
                Connection::Http2(Box::pin(connection))
            }
        }
    }
}

/// A connection of either version. As a future, it serves requests until it has closed.
pub enum Connection<'a, H: Handler> {
    Http1(Http1Connection<'a, H>),
    Http2(Pin<Box<Http2Connection<H>>>),
}

impl<H: Handler> Connection<'_, H> {
    /// Makes the connection close once the requests that are under way have their replies.
    pub fn graceful_shutdown(&mut self) {
        match self {
            Self::Http1(connection) => connection.graceful_shutdown(),
            Self::Http2(connection) => connection.as_mut().graceful_shutdown(),
        }
    }
}

impl<H: Handler> Future for Connection<'_, H> {
    type Output = ();

    fn poll(self: Pin<&mut Self>, context: &mut Context) -> Poll<()> {
        match self.get_mut() {
            Self::Http1(connection) => Pin::new(connection).poll(context),
            Self::Http2(connection) => connection.as_mut().poll(context).map(drop),
        }
    }
}
