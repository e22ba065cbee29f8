//! Requests to addresses that users chose: push gateways and other servers' support files.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    sync::{LazyLock, OnceLock},
    time::Duration,
};

use bytes::Bytes;
use http::{Method, header};
use ipnet::IpNet;
use tokio::{net::TcpStream, sync::Semaphore};
use tokio_rustls::TlsConnector;
use url::{Position, Url};

use super::{
    budget::Budget,
    describe::describe,
    origin::Origin,
    stream::Stream,
    tls,
    upstream::{self, Outgoing},
};
use crate::matrix::{Error, Result};

const TIMEOUT: Duration = Duration::from_secs(20);
const MAX_REPLY: usize = 64 * 1024;
const MAX_IN_FLIGHT: usize = 1024;

/// Private, loopback, link-local and other special-purpose ranges.
static NOT_PUBLIC: LazyLock<Vec<IpNet>> = LazyLock::new(|| {
    let ranges = "0.0.0.0/8 10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 169.254.0.0/16 172.16.0.0/12 \
        192.0.0.0/24 192.0.2.0/24 192.88.99.0/24 192.168.0.0/16 198.18.0.0/15 198.51.100.0/24 \
        203.0.113.0/24 224.0.0.0/3 ::/3 4000::/2 8000::/1 2001::/23 2001:db8::/32 3fff::/20";
    ranges.split_whitespace().filter_map(|range| range.parse().ok()).collect()
});

/// Whether a connection to this address may be made on a user's word.
fn is_allowed(address: IpAddr, allow_networks: &[IpNet]) -> bool {
    // Mapped, NAT64 and 6to4 addresses lead to the IPv4 address inside them.
    let reached = match address {
        IpAddr::V6(v6) => match v6.segments() {
            [0, 0, 0, 0, 0, 0xffff, high, low]
            | [0x64, 0xff9b, 0, 0, 0, 0, high, low]
            | [0x2002, high, low, ..] => Ipv4Addr::from(u32::from(high) << 16 | u32::from(low)).into(),
            _ => address,
        },
        IpAddr::V4(_) => address,
    };
    let within = |networks: &[IpNet]| networks.iter().any(|network| network.contains(&reached));
    within(allow_networks) || !within(&NOT_PUBLIC)
}

pub struct Outbound {
    tls: OnceLock<TlsConnector>,
    in_flight: Semaphore,
}

impl Default for Outbound {
    fn default() -> Self {
        Self { tls: OnceLock::new(), in_flight: Semaphore::new(MAX_IN_FLIGHT) }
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
        let origin =
            Origin::of(url).ok_or_else(|| Error::invalid("Only http and https URLs can be reached."))?;
        let failed = |reason: String| Error::Upstream(format!("no reply from {origin}: {reason}"));
        let exchange = async {
            let stream = self.connect(&origin, allow_networks).await?;
            let request = http::Request::builder()
                .method(if json.is_some() { Method::POST } else { Method::GET })
                .uri(&url[Position::BeforePath..Position::AfterQuery])
                .header(header::HOST, origin.authority())
                .header(header::USER_AGENT, "Astrocyte")
                .header(header::CONTENT_TYPE, "application/json")
                .body(json.unwrap_or_default().into())
                .map_err(|error| failed(error.to_string()))?;
            let response = upstream::send(stream, Outgoing::new(request), None)
                .await
                .map_err(|error| failed(describe(&error)))?;
            let (head, body) = response.into_parts();
            let body = Budget::new(MAX_REPLY, MAX_REPLY)
                .collect(body)
                .await
                .map_err(|error| failed(error.to_string()))?;
            Ok(http::Response::from_parts(head, body))
        };
        tokio::time::timeout(TIMEOUT, exchange).await.unwrap_or_else(|_| Err(failed("timed out".into())))
    }

    /// Connects to the very addresses that passed the policy, so a second lookup cannot differ.
    async fn connect(&self, origin: &Origin, allow_networks: &[IpNet]) -> Result<Stream> {
        let refused =
            || Error::forbidden(format!("{origin} is not at a public address, nor in allow_networks."));
        let failed = |error: std::io::Error| Error::Upstream(format!("cannot connect to {origin}: {error}"));
        let Origin::Tcp { host, port, tls: secure } = origin else {
            return Err(refused());
        };
        let resolved = tokio::net::lookup_host((host.as_str(), *port)).await.map_err(failed)?;
        let addresses: Vec<SocketAddr> =
            resolved.filter(|address| is_allowed(address.ip(), allow_networks)).collect();
        if addresses.is_empty() {
            return Err(refused());
        }
        let mut stream = Stream::Tcp(TcpStream::connect(&*addresses).await.map_err(failed)?);
        if *secure {
            let connector = self.tls.get_or_init(|| tls::connector(&[]));
            stream = tls::connect(connector, host, stream).await.map_err(failed)?;
        }
        Ok(stream)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_public_addresses_pass_by_default() {
        assert_eq!(NOT_PUBLIC.len(), 20);
        let refused = "0.0.0.0 10.1.2.3 100.64.0.1 127.0.0.1 169.254.169.254 172.31.0.1 192.168.1.1 224.0.0.1 \
            255.255.255.255 :: ::1 fe80::1 fd00::1 ff02::1 ::ffff:127.0.0.1 ::127.0.0.1 64:ff9b::a00:1 2002:a9fe:a9fe:: 2001::1";
        for address in refused.split_whitespace() {
            assert!(!is_allowed(address.parse().unwrap(), &[]), "{address}");
        }
        for address in ["1.1.1.1", "172.32.0.1", "2606:4700::1", "::ffff:1.1.1.1", "64:ff9b::101:101"] {
            assert!(is_allowed(address.parse().unwrap(), &[]), "{address}");
        }
    }

    #[test]
    fn allow_networks_opens_its_ranges_and_no_others() {
        let allowed = ["127.0.0.0/8".parse().unwrap()];
        for (address, expected) in
            [("127.0.0.9", true), ("::ffff:127.0.0.9", true), ("::1", false), ("10.0.0.1", false)]
        {
            assert_eq!(is_allowed(address.parse().unwrap(), &allowed), expected, "{address}");
        }
    }
}
