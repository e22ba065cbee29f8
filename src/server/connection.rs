//! Accepts connections and serves HTTP/1.1 and HTTP/2 on them, within the limits.

use std::{
    future::{pending, poll_fn},
    net::IpAddr,
    pin::{Pin, pin},
    sync::{Arc, atomic::Ordering::Relaxed},
    task::Poll,
    time::Duration,
};

use futures_util::FutureExt;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    sync::watch,
    task::unconstrained,
    time::{Instant, sleep, timeout},
};
use tokio_rustls::TlsAcceptor;

use super::{
    client_stream::ClientStream,
    edge::{self, Peer, Role},
    http2::StreamExecutor,
    listener::{Listener, Owner},
    protocol::{HttpSettings, Protocol},
};
use crate::{pipeline::Pipeline, wire::Stream};

const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// At a shutdown, how long a connection that has sent nothing yet gets to send its request.
const FIRST_REQUEST_GRACE: Duration = Duration::from_millis(500);
/// At a shutdown, how long a kept HTTP/1.1 connection stays open for a request that is on its way.
const NEXT_REQUEST_GRACE: Duration = Duration::from_millis(250);
/// At a shutdown, how long an HTTP/2 client with no request under way gets to close.
const GOAWAY_GRACE: Duration = Duration::from_millis(500);

const OVERLOADED: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\ncontent-type: application/json\r\n\
    access-control-allow-origin: *\r\nretry-after: 1\r\nconnection: close\r\ncontent-length: 55\r\n\r\n\
    {\"errcode\":\"M_UNKNOWN\",\"error\":\"Too many connections.\"}";

#[derive(Clone, Copy)]
enum End {
    Closed,
    Stopping,
    Idle,
}

/// Serves the connections of one listener.
pub struct Acceptor {
    pipeline: Arc<Pipeline>,
    role: Role,
    stopping: watch::Receiver<bool>,
    http: HttpSettings,
    header_timeout: Duration,
    /// How long a client on HTTP/2 or a Unix socket may take no data.
    stall_timeout: Duration,
    max_connections: i64,
}

impl Acceptor {
    /// Prepares to serve one listener until `stopping` becomes true.
    pub fn new(pipeline: Arc<Pipeline>, role: Role, stopping: watch::Receiver<bool>) -> Arc<Self> {
        let limits = pipeline.context.config().limits.clone();
        let stall_timeout = 2 * limits.body_timeout;
        let streams = StreamExecutor::new(stopping.clone(), stall_timeout);
        let http = HttpSettings::new(&limits, streams);
        // Health checks and pushes must get through when the public side is full.
        let max_connections = limits.connections as i64
            + if matches!(role, Role::Internal) {
                1024
            } else {
                0
            };
        Arc::new(Self {
            pipeline,
            role,
            stopping,
            http,
            header_timeout: limits.header_timeout,
            stall_timeout,
            max_connections,
        })
    }

    /// Accepts connections until the server stops.
    pub async fn run(self: Arc<Self>, listener: Listener, owner: Owner) {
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
        if owner == Owner::Systemd {
            // The socket stays open, and what waits in it is served by the next process.
            return;
        }
        // Closing the socket would reset the connections that the kernel has already accepted.
        for (stream, address) in
            std::iter::from_fn(|| listener.accept().now_or_never()?.ok()).take(4096)
        {
            self.take(stream, address);
        }
    }

    fn take(self: &Arc<Self>, stream: Stream, address: Option<IpAddr>) {
        let tls = match &self.role {
            Role::Public(policy) | Role::Console(policy, _) => policy
                .load()
                .tls
                .as_ref()
                .map(|tls| TlsAcceptor::from(tls.server.clone())),
            Role::Internal => None,
        };
        let metrics = &self.pipeline.context.metrics;
        if metrics.connections.get() >= self.max_connections {
            metrics.connections_refused.inc();
            if tls.is_none() {
                tokio::spawn(timeout(Duration::from_secs(1), refuse(stream)));
            }
            return;
        }
        metrics.connections.inc();
        let acceptor = self.clone();
        let peer = Peer::new(
            self.pipeline.clone(),
            self.role.clone(),
            address,
            if tls.is_some() {
                http::uri::Scheme::HTTPS
            } else {
                http::uri::Scheme::HTTP
            },
        );
        let stall_timeout = address.is_none().then_some(self.stall_timeout);
        // Boxed, since the task would otherwise keep room for it for as long as it runs.
        let opening = Box::pin(self.clone().open(stream, tls, stall_timeout));
        self.pipeline.tasks.spawn(async move {
            if let Some((protocol, stream)) = opening.await {
                acceptor.serve(protocol, stream, peer).await;
            }
            acceptor.pipeline.context.metrics.connections.dec();
        });
    }

    /// Makes any TLS handshake, and waits for the first bytes. A connection that is at this stage
    /// at a stop gets as long as a first request does.
    async fn open(
        self: Arc<Self>,
        mut stream: Stream,
        tls: Option<TlsAcceptor>,
        stall_timeout: Option<Duration>,
    ) -> Option<(Protocol, Box<ClientStream>)> {
        let opened = async {
            if let Some(tls) = tls {
                stream = Stream::Tls(Box::new(tls.accept(stream).await.ok()?.into()));
            }
            let mut stream = Box::new(ClientStream::new(stream, stall_timeout));
            Some((Protocol::of(&mut stream).await.ok()?, stream))
        };
        let stopped = async {
            self.stopped().await;
            sleep(FIRST_REQUEST_GRACE).await;
        };
        tokio::select! {
            biased;
            opened = opened => opened,
            () = sleep(self.header_timeout) => None,
            () = stopped => None,
        }
    }

    async fn stopped(&self) {
        let _ = self.stopping.clone().wait_for(|stopping| *stopping).await;
    }

    async fn serve(&self, protocol: Protocol, stream: Box<ClientStream>, peer: Arc<Peer>) {
        let service = edge::service(peer.clone());
        let mut connection = pin!(self.http.serve(protocol, stream, service));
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
                && pin!(unconstrained(stopped.as_mut()))
                    .poll(context)
                    .is_ready()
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
            End::Stopping if peer.http2_streams.get().is_none() => {
                if Box::pin(closes_by_itself(connection.as_mut(), requests())).await {
                    return;
                }
            }
            End::Stopping | End::Idle => {}
        }
        if requests() > 0 {
            connection.graceful_shutdown();
            Box::pin(self.finish(connection, &peer)).await;
        }
    }

    /// Runs a closing connection until what is under way on it is finished, however long that takes.
    async fn finish(&self, connection: Pin<&mut impl Future>, peer: &Peer) {
        // hyper closes an HTTP/2 connection only when the client has answered its `GOAWAY`.
        let streams_ended = || async {
            let Some(streams) = peer.http2_streams.get() else {
                return pending().await;
            };
            streams.close();
            streams.wait().await;
        };
        let unanswered = async {
            streams_ended().await;
            sleep(self.stall_timeout).await;
            streams_ended().await;
        };
        // Waiting for the stop also wakes the connection then, for a poll that waits on it.
        let unanswered_at_stop = async {
            self.stopped().await;
            streams_ended().await;
            sleep(GOAWAY_GRACE).await;
            streams_ended().await;
        };
        tokio::select! {
            biased;
            _ = connection => {}
            () = unanswered => {}
            () = unanswered_at_stop => {}
        }
    }
}

/// HTTP/1.1 can announce a close only in a reply, so at a stop a connection gets a moment to bring
/// one more request. Otherwise a request that is already on its way would be lost.
async fn closes_by_itself(connection: Pin<&mut impl Future>, requests: u64) -> bool {
    let grace = if requests == 0 {
        FIRST_REQUEST_GRACE
    } else {
        NEXT_REQUEST_GRACE
    };
    timeout(grace, connection).await.is_ok()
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
