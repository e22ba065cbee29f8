//! Requests to addresses that users chose: push gateways and other servers' support files.

use std::{io, net::SocketAddr, sync::OnceLock, time::Duration};

use bytes::Bytes;
use http::{Method, StatusCode, header};
use ipnet::IpNet;
use moka::sync::Cache;
use tokio::{
    net::{TcpStream, lookup_host},
    sync::Semaphore,
    time::timeout,
};
use tokio_rustls::TlsConnector;
use url::{Position, Url};

use super::{
    budget::Budget,
    describe::describe,
    forward_proxy::{ForwardProxy, ProxySettings},
    origin::Origin,
    public_address::{is_allowed, is_private_name},
    stream::Stream,
    tls,
    upstream::{self, Outgoing},
};
use crate::matrix::{Error, Result};

const TIMEOUT: Duration = Duration::from_secs(20);
const MAX_REPLY: usize = 64 * 1024;
const MAX_IN_FLIGHT: usize = 1024;
/// Behind a forward proxy, lookups of outside names may go unanswered.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_UNRESOLVED_NAMES: u64 = 1000;
const UNRESOLVED_FOR: Duration = Duration::from_secs(60);

/// Sends requests to other servers, directly or through the host's forward proxy.
pub struct Outbound {
    tls: OnceLock<TlsConnector>,
    in_flight: Semaphore,
    proxies: ProxySettings,
    /// Names that are left to the proxy for now. Each unanswered lookup would occupy a thread.
    unresolved: Cache<String, ()>,
}

impl Default for Outbound {
    fn default() -> Self {
        Self {
            tls: OnceLock::new(),
            in_flight: Semaphore::new(MAX_IN_FLIGHT),
            proxies: ProxySettings::from_environment(),
            unresolved: Cache::builder()
                .max_capacity(MAX_UNRESOLVED_NAMES)
                .time_to_live(UNRESOLVED_FOR)
                .build(),
        }
    }
}

impl Outbound {
    /// A `POST` of `json`, or else a `GET`. Redirects are returned, not followed.
    pub async fn fetch(
        &self,
        url: &Url,
        json: Option<Bytes>,
        allow_networks: &[IpNet],
    ) -> Result<http::Response<Bytes>> {
        let _permit = self
            .in_flight
            .try_acquire()
            .map_err(|_| Error::Busy("Too many requests to other servers are under way."))?;
        let origin = Origin::of(url)
            .ok_or_else(|| Error::invalid("Only http and https URLs can be reached."))?;
        let failed = |reason: String| Error::Upstream(format!("no reply from {origin}: {reason}"));
        let unreachable =
            |error: io::Error| Error::Upstream(format!("cannot connect to {origin}: {error}"));
        let exchange = async {
            let proxy = self.proxies.proxy_for(&origin).map_err(unreachable)?;
            let connected = match &proxy {
                Some(proxy) => self.connect_through(proxy, &origin, allow_networks).await,
                None => self.connect_directly(&origin, allow_networks).await,
            };
            let Some(stream) = connected.map_err(unreachable)? else {
                return Err(Error::forbidden(format!(
                    "{origin} is not at a public address, nor in allow_networks."
                )));
            };

            let mut request = http::Request::builder()
                .method(if json.is_some() {
                    Method::POST
                } else {
                    Method::GET
                })
                .header(header::HOST, origin.authority())
                .header(header::USER_AGENT, "Astrocyte")
                .header(header::CONTENT_TYPE, "application/json");
            let mut target = url[Position::BeforePath..Position::AfterQuery].to_owned();
            // An `https` request goes through a tunnel, where the proxy's password must not follow.
            let reading_proxy = proxy.filter(|_| url.scheme() == "http");
            if let Some(proxy) = &reading_proxy {
                target = format!("{origin}{target}");
                if let Some(authorization) = &proxy.authorization {
                    request = request.header(header::PROXY_AUTHORIZATION, authorization);
                }
            }
            let request = request.uri(target).body(json.unwrap_or_default().into());
            let request = request.map_err(|error| failed(error.to_string()))?;
            let request = if reading_proxy.is_some() {
                Outgoing::for_proxy(request)
            } else {
                Outgoing::new(request)
            };

            let response = upstream::send(stream, request, None)
                .await
                .map_err(|error| failed(describe(&error)))?;
            if let Some(proxy) = &reading_proxy
                && response.status() == StatusCode::PROXY_AUTHENTICATION_REQUIRED
            {
                return Err(unreachable(proxy.refusal(response.status())));
            }
            let (head, body) = response.into_parts();
            let body = Budget::new(MAX_REPLY, MAX_REPLY)
                .collect(body)
                .await
                .map_err(|error| failed(error.to_string()))?;
            Ok(http::Response::from_parts(head, body))
        };
        timeout(TIMEOUT, exchange)
            .await
            .unwrap_or_else(|_| Err(failed("timed out".into())))
    }

    /// Connects to the very addresses that are allowed, so a second lookup cannot differ.
    /// Gives `None` if there is no such address.
    async fn connect_directly(
        &self,
        origin: &Origin,
        allow_networks: &[IpNet],
    ) -> io::Result<Option<Stream>> {
        let Origin::Tcp { host, port, .. } = origin else {
            return Ok(None);
        };
        let resolved = lookup_host((host.as_str(), *port)).await?;
        let addresses: Vec<SocketAddr> = resolved
            .filter(|address| is_allowed(address.ip(), allow_networks))
            .collect();
        if addresses.is_empty() {
            return Ok(None);
        }
        let stream = Stream::Tcp(TcpStream::connect(&*addresses).await?);
        self.with_tls_if_needed(origin, stream).await.map(Some)
    }

    /// Connects to the proxy, and for `https` through it. Gives `None` for a refused destination.
    async fn connect_through(
        &self,
        proxy: &ForwardProxy,
        origin: &Origin,
        allow_networks: &[IpNet],
    ) -> io::Result<Option<Stream>> {
        let (
            Origin::Tcp { host, port, tls },
            Origin::Tcp {
                host: proxy_host,
                port: proxy_port,
                ..
            },
        ) = (origin, &proxy.origin)
        else {
            return Ok(None);
        };
        if !self.may_be_proxied(host, allow_networks).await {
            return Ok(None);
        }
        let stream = TcpStream::connect((proxy_host.as_str(), *proxy_port)).await;
        let stream = stream
            .map_err(|error| io::Error::other(format!("the proxy {}: {error}", proxy.origin)))?;
        let mut stream = self
            .with_tls_if_needed(&proxy.origin, Stream::Tcp(stream))
            .await?;
        if *tls {
            proxy.open_tunnel(&mut stream, host, *port).await?;
        }
        self.with_tls_if_needed(origin, stream).await.map(Some)
    }

    /// The proxy may pick any of a name's addresses, so all of them must be allowed. A name that
    /// this host cannot resolve is judged by its spelling.
    async fn may_be_proxied(&self, host: &str, allow_networks: &[IpNet]) -> bool {
        if !self.unresolved.contains_key(host) {
            if let Ok(Ok(mut addresses)) = timeout(LOOKUP_TIMEOUT, lookup_host((host, 0))).await {
                return addresses.all(|address| is_allowed(address.ip(), allow_networks));
            }
            self.unresolved.insert(host.to_owned(), ());
        }
        !is_private_name(host)
    }

    async fn with_tls_if_needed(&self, origin: &Origin, stream: Stream) -> io::Result<Stream> {
        let Origin::Tcp {
            host, tls: true, ..
        } = origin
        else {
            return Ok(stream);
        };
        tls::connect(self.tls.get_or_init(|| tls::connector(&[])), host, stream).await
    }
}
