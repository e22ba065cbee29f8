//! The forward proxy of a host that has no direct way out, as the environment names it.

use std::io;

use bytes::BytesMut;
use http::{HeaderMap, HeaderValue, StatusCode};
use hyper_util::client::proxy::matcher::Matcher;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use url::Url;

use super::{
    framing::{self, Answering},
    origin::Origin,
    stream::Stream,
};

const MAX_HEAD: usize = 16 * 1024;

/// The values of `http_proxy`, `https_proxy` and `no_proxy`.
pub struct ProxySettings(Matcher);

/// The proxy for one request.
pub struct ForwardProxy {
    pub origin: Origin,
    /// The value for `Proxy-Authorization`, if the proxy's URL has a user name.
    pub authorization: Option<HeaderValue>,
}

impl ProxySettings {
    /// Reads each variable in lower case, or else in upper case, as Synapse does.
    pub fn from_environment() -> Self {
        let variable = |name: &str| {
            std::env::var(name)
                .or_else(|_| std::env::var(name.to_uppercase()))
                .unwrap_or_default()
        };
        let builder = Matcher::builder()
            .http(variable("http_proxy"))
            .https(variable("https_proxy"));
        Self(builder.no(variable("no_proxy")).build())
    }

    /// The proxy through which `destination` is reached, or `None` if it is reached directly.
    pub fn proxy_for(&self, destination: &Origin) -> io::Result<Option<ForwardProxy>> {
        let uri = destination.to_string().parse().map_err(io::Error::other)?;
        let Some(proxy) = self.0.intercept(&uri) else {
            return Ok(None);
        };
        let Some(origin) = Url::parse(&proxy.uri().to_string())
            .ok()
            .as_ref()
            .and_then(Origin::of)
        else {
            return Err(io::Error::other(
                "http_proxy and https_proxy must be http:// or https:// URLs",
            ));
        };
        Ok(Some(ForwardProxy {
            origin,
            authorization: proxy.basic_auth().cloned(),
        }))
    }
}

impl ForwardProxy {
    /// Asks the proxy at the other end of `stream` to turn it into a connection to this host.
    pub async fn open_tunnel(&self, stream: &mut Stream, host: &str, port: u16) -> io::Result<()> {
        let target = if host.contains(':') {
            format!("[{host}]:{port}")
        } else {
            format!("{host}:{port}")
        };
        let mut request = format!("CONNECT {target} HTTP/1.1\r\nhost: {target}\r\n").into_bytes();
        if let Some(authorization) = &self.authorization {
            request.extend([b"proxy-authorization: ", authorization.as_bytes(), b"\r\n"].concat());
        }
        request.extend(b"\r\n");
        stream.write_all(&request).await?;
        stream.flush().await?;

        let mut input = BytesMut::with_capacity(1024);
        loop {
            // Like the reply to a `HEAD`, the one that opens a tunnel has no body.
            if let Some(head) =
                framing::read_head(&mut input, Answering::Head, &mut HeaderMap::new())?
            {
                return if head.status.is_success() {
                    Ok(())
                } else {
                    Err(self.refusal(head.status))
                };
            }
            if input.len() > MAX_HEAD || stream.read_buf(&mut input).await? == 0 {
                return Err(io::Error::other(format!(
                    "the proxy {} gave no HTTP reply",
                    self.origin
                )));
            }
        }
    }

    /// The error for a request that the proxy itself has refused.
    pub fn refusal(&self, status: StatusCode) -> io::Error {
        io::Error::other(format!("the proxy {} answered {status}", self.origin))
    }
}
