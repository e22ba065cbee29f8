//! Accepts connections and serves HTTP/1.1 and HTTP/2 on them, within the limits.

use std::{
    net::IpAddr,
    pin::pin,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use arc_swap::ArcSwap;
use futures_util::FutureExt;
use hyper_util::{
    rt::{TokioExecutor, TokioIo, TokioTimer},
    server::conn::auto,
    service::TowerToHyperService,
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    sync::watch,
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;

use super::{
    edge::{self, Peer},
    listener::Listener,
};
use crate::{app::App, config::Listen, wire::Stream};

const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
const MAX_STREAMS: u32 = 256;
/// At a shutdown, how long a connection that has sent nothing yet gets to send its request.
const FIRST_REQUEST_GRACE: Duration = Duration::from_millis(500);

const OVERLOADED: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\ncontent-type: application/json\r\n\
    access-control-allow-origin: *\r\nretry-after: 1\r\nconnection: close\r\ncontent-length: 55\r\n\r\n\
    {\"errcode\":\"M_UNKNOWN\",\"error\":\"Too many connections.\"}";

#[derive(Clone)]
pub enum Role {
    Public(Arc<ArcSwap<Listen>>),
    Internal,
}

pub struct Acceptor {
    app: Arc<App>,
    role: Role,
    stopping: watch::Receiver<bool>,
    http: auto::Builder<TokioExecutor>,
    header_timeout: Duration,
    max_connections: i64,
}

impl Acceptor {
    pub fn new(app: Arc<App>, role: Role, stopping: watch::Receiver<bool>) -> Arc<Self> {
        let limits = app.context.config().limits.clone();
        let mut http = auto::Builder::new(TokioExecutor::new());
        http.http1()
            .timer(TokioTimer::new())
            .header_read_timeout(limits.header_timeout)
            .max_buf_size(limits.header_bytes);
        http.http2()
            .timer(TokioTimer::new())
            .max_header_list_size(limits.header_bytes as u32)
            .max_concurrent_streams(MAX_STREAMS)
            .keep_alive_interval(limits.header_timeout);
        // Health checks and pushes must get through when the public side is full.
        let max_connections =
            limits.connections as i64 + if matches!(role, Role::Internal) { 1024 } else { 0 };
        Arc::new(Self { app, role, stopping, http, header_timeout: limits.header_timeout, max_connections })
    }

    pub async fn run(self: Arc<Self>, listener: Listener) {
        let mut stopping = self.stopping.clone();
        loop {
            let accepted = tokio::select! {
                accepted = listener.accept() => accepted,
                _ = stopping.changed() => break,
            };
            match accepted {
                Ok((stream, address)) => self.take(stream, address),
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    sleep(ACCEPT_PAUSE).await;
                }
            }
        }
        // Closing the socket would reset the connections that the kernel has already accepted.
        for (stream, address) in std::iter::from_fn(|| listener.accept().now_or_never()?.ok()).take(4096) {
            self.take(stream, address);
        }
    }

    fn take(self: &Arc<Self>, stream: Stream, address: Option<IpAddr>) {
        let tls = match &self.role {
            Role::Public(policy) => {
                policy.load().tls.as_ref().map(|tls| TlsAcceptor::from(tls.server.clone()))
            }
            Role::Internal => None,
        };
        let metrics = &self.app.context.metrics;
        if metrics.connections.get() >= self.max_connections {
            metrics.connections_refused.inc();
            if tls.is_none() {
                tokio::spawn(timeout(Duration::from_secs(1), refuse(stream)));
            }
            return;
        }
        metrics.connections.inc();
        let acceptor = self.clone();
        let peer = Peer::new(self.app.clone(), self.role.clone(), address, tls.is_some());
        self.app.tasks.spawn(async move {
            let stream = match tls {
                None => Some(stream),
                Some(tls) => Box::pin(timeout(acceptor.header_timeout, tls.accept(stream)))
                    .await
                    .ok()
                    .and_then(Result::ok)
                    .map(|it| Stream::Tls(Box::new(it.into()))),
            };
            if let Some(stream) = stream {
                acceptor.serve(stream, peer).await;
            }
            acceptor.app.context.metrics.connections.dec();
        });
    }

    async fn serve(&self, stream: Stream, peer: Arc<Peer>) {
        let service = TowerToHyperService::new(edge::service(peer.clone()));
        let mut connection = pin!(self.http.serve_connection(TokioIo::new(stream), service));
        let requests = || peer.requests.load(Relaxed);
        let mut stopping = self.stopping.clone();
        let stopped = async {
            let _ = stopping.wait_for(|stopping| *stopping).await;
            if requests() == 0 {
                Box::pin(sleep(FIRST_REQUEST_GRACE)).await;
            }
        };
        // hyper times HTTP/1.1 headers. This covers the time before it knows the version, and HTTP/2.
        let idle = async {
            let mut seen = 0;
            loop {
                sleep(self.header_timeout).await;
                if std::mem::replace(&mut seen, requests()) == seen {
                    break;
                }
            }
        };
        tokio::select! {
            biased;
            _ = &mut connection => return,
            () = stopped => {}
            () = idle => {}
        }
        if requests() > 0 {
            // What is under way is finished, however long it takes.
            connection.as_mut().graceful_shutdown();
            let _ = connection.await;
        }
    }
}

async fn refuse(mut stream: Stream) -> std::io::Result<()> {
    stream.write_all(OVERLOADED).await?;
    stream.shutdown().await?;
    // Closing with the request unread would reset the connection and lose the reply.
    while stream.read(&mut [0; 1024]).await? > 0 {}
    Ok(())
}
