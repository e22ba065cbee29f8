//! What happens to every request and reply at the edge, whichever route it is for.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use arc_swap::ArcSwap;
use http::{HeaderMap, HeaderValue, Method, StatusCode, Uri, Version, header, uri::Scheme};
use http_body::Body as _;
use ipnet::IpNet;
use tokio_util::task::{TaskTracker, task_tracker::TaskTrackerToken};
use tower::ServiceBuilder;

use super::{http1::Handler, http2, internal};
use crate::{
    config::Listen,
    console::Console,
    endpoint::may_reach_synapse_admin,
    matrix::{Error, Result},
    pipeline::Pipeline,
    wire::{
        self, Request, Response,
        headers::{X_FORWARDED_FOR, X_FORWARDED_PROTO, list, remove_hop_by_hop},
    },
};

/// What a listener is for. A reload replaces the settings of those that have any.
#[derive(Clone)]
pub enum Role {
    Public(Arc<ArcSwap<Listen>>),
    Console(Arc<ArcSwap<Listen>>, Arc<Console>),
    Internal,
}

/// The other end of one connection.
pub struct Peer {
    pipeline: Arc<Pipeline>,
    role: Role,
    /// `None` on a Unix socket.
    address: Option<IpAddr>,
    shown_as: HeaderValue,
    scheme: HeaderValue,
    /// How many requests have begun on the connection.
    pub requests: AtomicU64,
    /// The requests under way. It is set by the first request that comes over HTTP/2.
    pub http2_streams: OnceLock<TaskTracker>,
}

fn header_for(address: IpAddr) -> HeaderValue {
    HeaderValue::try_from(address.to_string()).unwrap_or(HeaderValue::from_static("127.0.0.1"))
}

/// The whole stack, outermost first. Headers are normalised before anything is judged, so that a
/// `Connection` header cannot take away from Synapse what a guard has seen.
pub fn service(peer: Arc<Peer>) -> impl Handler {
    ServiceBuilder::new()
        .map_request(Box::<Request>::new)
        .service_fn(move |mut request: Box<Request>| {
            peer.requests.fetch_add(1, Relaxed);
            let is_head = request.method() == Method::HEAD;
            let http2_stream = (request.version() == Version::HTTP_2)
                .then(|| peer.http2_streams.get_or_init(TaskTracker::new).token());
            let refusal = match &peer.role {
                Role::Public(policy) | Role::Console(policy, _) => peer
                    .normalise_request(&policy.load(), &mut request)
                    .err()
                    .map(Box::new),
                Role::Internal => None,
            };
            let peer = peer.clone();
            async move {
                let response = if let Some(error) = refusal {
                    peer.pipeline.context.metrics.error("caller");
                    wire::error_reply(*error)
                } else if let Role::Public(_) = peer.role {
                    peer.pipeline.clone().handle(request).await
                } else if let Role::Console(_, console) = &peer.role {
                    Box::pin(console.clone().handle(request)).await
                } else {
                    if is_head {
                        *request.method_mut() = Method::GET;
                    }
                    Box::pin(internal::handle(peer.pipeline.clone(), request))
                        .await
                        .unwrap_or_else(wire::error_reply)
                };
                let response = if is_head {
                    without_body(response)
                } else {
                    response
                };
                Ok(peer.adapt_response(response, http2_stream))
            }
        })
}

/// The reply to a `HEAD`. On HTTP/2, hyper would send the body if there were one.
fn without_body(mut response: Response) -> Response {
    let body = std::mem::take(response.body_mut());
    if let Some(length @ 1..) = body.size_hint().exact() {
        response
            .headers_mut()
            .insert(header::CONTENT_LENGTH, length.into());
    }
    response
}

impl Peer {
    /// `address` is `None` on a Unix socket.
    pub fn new(
        pipeline: Arc<Pipeline>,
        role: Role,
        address: Option<IpAddr>,
        scheme: Scheme,
    ) -> Arc<Self> {
        let shown_as = header_for(address.unwrap_or(Ipv4Addr::LOCALHOST.into()));
        let scheme = HeaderValue::from_static(if scheme == Scheme::HTTPS {
            "https"
        } else {
            "http"
        });
        Arc::new(Self {
            pipeline,
            role,
            address,
            shown_as,
            scheme,
            requests: AtomicU64::new(0),
            http2_streams: OnceLock::new(),
        })
    }

    /// Fits a reply to the connection that it goes out on.
    fn adapt_response(
        &self,
        mut response: Response,
        http2_stream: Option<TaskTrackerToken>,
    ) -> Response {
        if let Some(under_way) = http2_stream {
            return response.map(|body| http2::watched(body, under_way));
        }
        // The client then sends its next request on a new connection, and not into a closing one.
        if self.pipeline.tasks.is_closed() {
            response
                .headers_mut()
                .insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        response
    }

    /// Makes a request what Synapse will get: HTTP/1.1, with only its end-to-end headers.
    fn normalise_request(&self, listen: &Listen, request: &mut Request) -> Result<()> {
        if request.method() == Method::CONNECT {
            return Err(Error::unrecognized(StatusCode::METHOD_NOT_ALLOWED));
        }
        // Synapse closes the connection on `OPTIONS *`, which would look like a fault of its own.
        if !request.uri().path().starts_with('/') {
            return Err(Error::unrecognized(StatusCode::BAD_REQUEST));
        }
        if !listen.synapse_admin && may_reach_synapse_admin(request.uri().path()) {
            return Err(Error::forbidden(
                "Synapse's admin API is not served on this port.",
            ));
        }
        if let Some(authority) = request.uri().authority() {
            let host =
                HeaderValue::try_from(authority.as_str().rsplit('@').next().unwrap_or_default());
            let target = request
                .uri()
                .path_and_query()
                .cloned()
                .map_or_else(Uri::default, Uri::from);
            if let Ok(host) = host {
                request.headers_mut().insert(header::HOST, host);
            }
            *request.uri_mut() = target;
        }
        if std::mem::replace(request.version_mut(), Version::HTTP_11) == Version::HTTP_2 {
            join_cookies(request.headers_mut());
        }

        let headers = request.headers_mut();
        if headers.contains_key(header::TRANSFER_ENCODING)
            && (headers.contains_key(header::CONTENT_LENGTH)
                || list(headers, &header::TRANSFER_ENCODING).count() > 1)
        {
            return Err(Error::refused(
                StatusCode::BAD_REQUEST,
                "M_UNKNOWN",
                "Send either Content-Length or Transfer-Encoding: chunked.",
            ));
        }
        remove_hop_by_hop(headers);

        let is_trusted = self
            .address
            .is_none_or(|address| is_among(&listen.trusted_proxies, address));
        let client = if is_trusted {
            client_behind(&listen.trusted_proxies, headers)
        } else {
            None
        };
        headers.insert(
            X_FORWARDED_FOR,
            client.map_or_else(|| self.shown_as.clone(), header_for),
        );
        let claimed = if is_trusted {
            list(headers, &X_FORWARDED_PROTO).next()
        } else {
            None
        };
        let claimed = claimed.and_then(|claimed| {
            ["https", "http"]
                .into_iter()
                .find(|scheme| scheme.eq_ignore_ascii_case(claimed))
        });
        headers.insert(
            X_FORWARDED_PROTO,
            claimed.map_or_else(|| self.scheme.clone(), HeaderValue::from_static),
        );
        Ok(())
    }
}

/// HTTP/2 may split a `Cookie` header, and HTTP/1.1 may not.
fn join_cookies(headers: &mut HeaderMap) {
    let cookies: Vec<_> = headers
        .get_all(header::COOKIE)
        .iter()
        .map(HeaderValue::as_bytes)
        .collect();
    if cookies.len() > 1
        && let Ok(joined) = HeaderValue::from_bytes(&cookies.join(&b"; "[..]))
    {
        headers.insert(header::COOKIE, joined);
    }
}

fn is_among(networks: &[IpNet], address: IpAddr) -> bool {
    networks.iter().any(|network| network.contains(&address))
}

/// The last address that is not a trusted proxy's. What stands before it is the client's own claim.
fn client_behind(trusted: &[IpNet], headers: &HeaderMap) -> Option<IpAddr> {
    let parse = |entry: &str| {
        entry
            .parse::<IpAddr>()
            .or_else(|_| entry.parse::<SocketAddr>().map(|it| it.ip()))
            .ok()
    };
    let mut client = None;
    for address in list(headers, &X_FORWARDED_FOR)
        .rev()
        .map_while(parse)
        .map(|address| address.to_canonical())
    {
        client = Some(address);
        if !is_among(trusted, address) {
            break;
        }
    }
    client
}
