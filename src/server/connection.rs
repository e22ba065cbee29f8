//! Accepts connections and serves HTTP/1.1 and HTTP/2 on them, within the limits.

use std::{
    future::poll_fn,
    net::IpAddr,
    pin::pin,
    sync::{Arc, atomic::Ordering::Relaxed},
    task::Poll,
    time::Duration,
};

use futures_util::FutureExt;
use hyper_util::{
    rt::{TokioExecutor, TokioIo, TokioTimer},
    server::conn::auto,
    service::TowerToHyperService,
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    sync::watch,
    task::unconstrained,
    time::{Instant, sleep, timeout},
};
use tokio_rustls::TlsAcceptor;

use super::{
    edge::{self, Peer, Role},
    listener::Listener,
};
use crate::{app::App, wire::Stream};

const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
const MAX_STREAMS: u32 = 256;
/// At a shutdown, how long a connection that has sent nothing yet gets to send its request.
const FIRST_REQUEST_GRACE: Duration = Duration::from_millis(500);

const OVERLOADED: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\ncontent-type: application/json\r\n\
    access-control-allow-origin: *\r\nretry-after: 1\r\nconnection: close\r\ncontent-length: 55\r\n\r\n\
    {\"errcode\":\"M_UNKNOWN\",\"error\":\"Too many connections.\"}";

#[derive(Clone, Copy)]
enum End {
    Closed,
    Stopping,
    Idle,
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
        http.http1().header_read_timeout(None).max_buf_size(limits.header_bytes);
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
        let mut stopped = pin!(stopping.wait_for(|stopping| *stopping));
        // One timer for the connection, where hyper would set one for each request. It ends a
        // connection on which no request has begun from one tick to the next.
        let mut tick = pin!(sleep(self.header_timeout));
        let (mut seen, mut is_watching) = (0, false);
        let end = poll_fn(|context| {
            if connection.as_mut().poll(context).is_ready() {
                return Poll::Ready(End::Closed);
            }
            // Both keep this task's waker, so they are polled again only once they have fired.
            let is_first = !std::mem::replace(&mut is_watching, true);
            if (is_first || self.stopping.has_changed().unwrap_or(true))
                && pin!(unconstrained(stopped.as_mut())).poll(context).is_ready()
            {
                return Poll::Ready(End::Stopping);
            }
            if is_first || tick.is_elapsed() {
                while pin!(unconstrained(tick.as_mut())).poll(context).is_ready() {
                    if std::mem::replace(&mut seen, requests()) == seen {
                        return Poll::Ready(End::Idle);
                    }
                    tick.as_mut().reset(Instant::now() + self.header_timeout);
                }
            }
            Poll::Pending
        });
        match end.await {
            End::Closed => return,
            End::Stopping
                if requests() == 0
                    && Box::pin(timeout(FIRST_REQUEST_GRACE, connection.as_mut())).await.is_ok() =>
            {
                return;
            }
            End::Stopping | End::Idle => {}
        }
        if requests() > 0 {
            // What is under way is finished, however long it takes.
            connection.as_mut().graceful_shutdown();
            let _ = connection.await;
        }
    }
}

async fn refuse(mut stream: Stream) -> std::io::Result<()> {
    // A client takes a reply that comes before its request for a fault of the connection.
    let _ = stream.read(&mut [0; 1024]).await?;
    stream.write_all(OVERLOADED).await?;
    stream.shutdown().await?;
    // Closing with the request unread would reset the connection and lose the reply.
    while stream.read(&mut [0; 1024]).await? > 0 {}
    Ok(())
}
